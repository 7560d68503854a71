"""How a run and its caller reach each other while it lasts, and what it gives back."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from netqdsg.arrays import Floats, Ints
from netqdsg.store.checkpoint import Checkpoint


class Interrupted(Exception):
    """The user asked to stop, and there is nothing newer than the last checkpoint to save."""


@dataclass(frozen=True)
class Progress:
    """The rounds done, the most that may be done, and the stopping rule's last estimate."""

    rounds: int
    limit: int
    residual: float
    detail: str = ""
    """For a neural network: how it is doing, in place of a residual."""


@dataclass
class Hooks:
    """The caller's part in a run."""

    interrupt: threading.Event = field(default_factory=threading.Event)
    """Set it to ask for an orderly stop."""
    progress: Callable[[Progress], None] = lambda progress: None
    keep: Callable[[Checkpoint], None] | None = None
    """Writes a checkpoint safely, or raises `RunError`."""
    state_folder: Path | None = None
    """Where the workers that the run starts keep the state of long vectors, if it is saved."""
    converged: Callable[["Outcome"], bool] = lambda outcome: False
    """The verdict that the result will carry, which sites get with their model."""


@dataclass(frozen=True, eq=False)
class SiteEvaluation:
    """The final outputs, evaluated by sites on their own rows and added up."""

    objectives: Floats
    """The whole objective at each output that was evaluated."""
    fitted: Floats
    """For the answer: each site's sums of `problem.scores`."""
    held_out: Floats | None
    """The same, on the rows that were held out."""
    rows_read: Ints
    warnings: list[str]
    class_sides: Ints | None
    """See `problem.separation`."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What every runtime returns, and `results.assemble` turns into a `Result`."""

    checkpoint: Checkpoint
    status: str
    """converged, target, stalled, split, finished, diverged, interrupted or failed."""
    first_round_at: float
    """On `perf_counter`'s scale."""
    batched: bool
    """Whether any nodes shared their arithmetic."""
    failure: str | None = None
    hosts: Ints | None = None
    """The worker of each node."""
    indirect: frozenset[tuple[int, int]] = frozenset()
    """Pairs of workers whose links were relayed or, within one worker, went through memory."""
    sites: SiteEvaluation | None = None
    summation: Checkpoint | None = None
    """The end of the exchange for `--standard-errors`. `checkpoint`'s totals include its bytes."""
