"""What the simulator needs from the nodes of a stage, and how those behind a barrier provide it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from time import perf_counter

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.engine.orders import Report
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.stage import Stage
from netqdsg.store.history import TIMING_COLUMNS
from netqdsg.store.totals import Totals

# Between looks at Ctrl-C and the progress bar: short enough to feel prompt.
SLICE_SECONDS = 0.2


class SimulatedNetwork(ABC):
    """All nodes that are present in a stage. Arrays have a row for each, in order."""

    def __init__(self, stage: Stage) -> None:
        self.stage, entries = stage, stage.job.entries
        self.links = entries.links
        """The entries of L that are links of these nodes, whether they work or not."""
        if len(stage.present) < len(entries.nodes):
            self.links = self.links[np.isin(entries.ends[:, 0], stage.present)]

    @property
    @abstractmethod
    def round(self) -> int:
        """The rounds that are done."""

    @abstractmethod
    def advance(self) -> Report:
        """Runs until the next report is due, or for about `SLICE_SECONDS`."""

    def settle(self) -> list[Report]:
        """Reports any rounds that `advance` has run and left unreported, before a pause."""
        return []

    @abstractmethod
    def snapshot(self, final: bool) -> Snapshot: ...

    @abstractmethod
    def count_into(self, totals: Totals) -> Totals:
        """Fills empty totals with the counts since the stage began."""


class LockstepNetwork(SimulatedNetwork):
    """Every node sends before any updates, which is all that a barrier would ensure."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._seconds, self._rounds_to_record = 0.0, 0
        self._sent_by_round: list[Sequence[float] | Floats] = []

    @abstractmethod
    def step(self) -> tuple[int, int]:
        """Runs one round. Returns its bytes of payload and of whole frames, over all links."""

    @abstractmethod
    def residuals(self) -> Floats: ...

    @abstractmethod
    def outputs(self) -> Floats: ...

    @abstractmethod
    def link_bytes(self) -> Floats:
        """The first four of `LINK_COLUMNS`, for each of `links`."""

    @abstractmethod
    def bytes_sent(self) -> Sequence[float] | Floats:
        """The first of those columns alone, which is quicker."""

    def record(self, rounds: int) -> None:
        """Keeps the sizes of the frames in the stage's first so many rounds."""
        self._rounds_to_record, self._sent_by_round = rounds, [self.bytes_sent()]

    def take_frame_sizes(self) -> Ints:
        """A row for each round that was recorded since the last call, by `links`."""
        totals, self._sent_by_round = self._sent_by_round, self._sent_by_round[-1:]
        return np.diff(np.array(totals, int), axis=0)

    def size_changes(self) -> list[int]:
        """As `FrameSizes` holds them, since the last call."""
        return []

    def advance(self) -> Report:
        schedule, timings = self.stage.schedule, list[float]()
        first = now = perf_counter()
        for _ in range(self.round, schedule.next_report(self.round)):
            payload, framed = self.step()
            if self._rounds_to_record:
                self._rounds_to_record -= 1
                self._sent_by_round.append(self.bytes_sent())
            began, now = now, perf_counter()
            timings += now - began, 0.0, 0.0, payload, framed
            if now > first + SLICE_SECONDS:
                break
        self._seconds += now - first
        residuals = self.residuals() if schedule.checks_at(self.round) else None
        outputs = self.outputs() if schedule.samples_at(self.round) else None
        return Report(
            np.array(timings).reshape(-1, len(TIMING_COLUMNS)),
            residuals,
            outputs,
            self.size_changes(),
        )

    def count_into(self, totals: Totals) -> Totals:
        totals.links[self.links, :4] = self.link_bytes()
        totals.nodes[self.stage.present, :2] = self.round - self.stage.first_round, self._seconds
        return totals
