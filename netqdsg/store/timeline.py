"""What `--timeline` has recorded, packed as it came. `results/timeline/` joins the pieces."""

from collections.abc import Sequence
from dataclasses import dataclass

from netqdsg.graph.entries import Entries
from netqdsg.protocol import timeline


@dataclass(frozen=True, eq=False)
class Piece:
    """Some nodes' records between two checkpoints."""

    epoch: int
    """No message outlives its epoch. They are numbered on across a resume."""
    rounds: int
    """How many of its epoch's rounds are recorded by its end."""
    rounds_before: int
    """The run's, where the epoch counts its own from 0, as for `--standard-errors`."""
    predicted: bool
    zero: float
    """The seconds from the first round to the tables' time 0."""
    end: float
    clock_offset: float
    """The seconds by which its worker's clock is ahead of the coordinator's."""
    clock_error: float
    tables: list[bytes]
    """Those of `protocol.timeline.TABLES`, in order."""


def most_rounds(entries: Entries) -> int:
    """As many as fit if every link is used in each. The entries are the nodes and the links."""
    return timeline.MOST_ROWS // len(entries)


def rounds_left(entries: Entries, pieces: Sequence[Piece]) -> int:
    """Those that a new epoch may record."""
    by_epoch: dict[int, int] = {}
    for piece in pieces:
        by_epoch[piece.epoch] = max(by_epoch.get(piece.epoch, 0), piece.rounds)
    return max(most_rounds(entries) - sum(by_epoch.values()), 0)


def next_epoch(pieces: Sequence[Piece]) -> int:
    return max((piece.epoch + 1 for piece in pieces), default=0)
