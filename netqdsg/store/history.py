"""The record of a run's rounds, in bounded memory however long it goes on."""

from dataclasses import dataclass, field

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.graph.membership import Event
from netqdsg.methods.stopping import StoppingRule

TIMING_COLUMNS = ("compute", "neighbours", "barrier", "payload", "links")
"""For a round: seconds at the mean node, then bytes over all links."""
CURVE_COLUMNS = ("round", "worst", "mean", "link_bytes", "control_bytes", "seconds")
# More than a plot can show, and small enough to go into every checkpoint.
MOST_ROWS = 8192
MOST_CURVE_POINTS = 4096
# Few tables with more columns get a central solve, and their means would swell each checkpoint.
_LONGEST_MEAN = 2500
# Latencies are counted in bins 1% wide, from a microsecond to over a day.
_BIN_RATIO, _SHORTEST, _BINS = 1.01, 1e-6, 2560


@dataclass(eq=False)
class History:
    """Timings by round, the convergence curve, and the state of the stopping rule."""

    rule: StoppingRule
    rounds: int = 0
    width: int = 1
    """The rounds that each row of `table` adds up. It doubles whenever the table is full."""
    table: Floats = field(default_factory=lambda: np.zeros((MOST_ROWS, len(TIMING_COLUMNS))))
    latency_counts: Ints = field(default_factory=lambda: np.zeros(_BINS, int))
    curve: list[list[float]] = field(default_factory=list)
    reached_target: bool = False
    size_changes: list[int] = field(default_factory=list)
    """Where frames differ in size, as `FrameSizes` holds them. It grows with each new size."""
    training: list[list[float]] = field(default_factory=list)
    """For a neural network: at each point the round, the held-out accuracy, the disagreement, the
    held-out loss and each metric. Earlier releases stop at the disagreement."""
    events: list[list[int]] = field(default_factory=list)
    """Those that have happened, each as an `Event`'s numbers."""
    exchanges: int = 0
    """Since the last of them: the messages that have crossed even the least used link."""
    rho_share: float = 1.0
    """For a method whose ρ falls in stages: the share of ρ that the nodes' state is for."""
    simulated: list[list[float]] = field(default_factory=list)
    """For `sim` with no barrier: the round, virtual seconds and wire bytes at some points."""
    iterates: list[Floats] = field(default_factory=list)
    """For each sampled point of the curve: its round, the objective at the worst node's x, the
    consensus error, and the distance. Until the optimum is known, the mean x follows instead."""

    @property
    def happened(self) -> list[Event]:
        return [Event(*numbers) for numbers in self.events]

    def add_rounds(self, timings: Floats, exchanges: int | None = None) -> None:
        """Adds the next rounds, each a row of `TIMING_COLUMNS`, and by default one exchange."""
        self.exchanges += len(timings) if exchanges is None else exchanges
        first, self.rounds = self.rounds, self.rounds + len(timings)
        while self.rounds > self.width * MOST_ROWS:
            halved = self.table[0::2] + self.table[1::2]
            self.table, self.width = np.concatenate([halved, np.zeros_like(halved)]), 2 * self.width
        rows = slice(first // self.width, -(-self.rounds // self.width))
        starts = np.arange(rows.start, rows.stop) * self.width - first
        self.table[rows] += np.add.reduceat(timings, starts.clip(0))
        ratios = np.maximum(timings[:, :3].sum(axis=1) / _SHORTEST, 1)
        bins = np.rint(np.log(ratios) / np.log(_BIN_RATIO)).astype(int)
        np.add.at(self.latency_counts, np.minimum(bins, _BINS - 1), 1)

    @property
    def rows(self) -> Floats:
        return self.table[: -(-self.rounds // self.width)]

    @property
    def link_bytes(self) -> float:
        return float(self.rows[:, -1].sum())

    def add_point(self, worst: float, mean: float, control_bytes: int) -> None:
        """Adds the objective at the worst node, and its mean, to the curve at this round."""
        compute, neighbours, barrier, _, links = np.einsum("ij->j", self.rows).tolist()
        if self.curve and self.curve[-1][0] == self.rounds:
            self.curve.pop()
        if len(self.curve) >= MOST_CURVE_POINTS:
            # Early rounds are few and far apart on a logarithmic axis, so only later ones go.
            kept = MOST_CURVE_POINTS // 8
            self.curve[kept:] = self.curve[kept::2]
            rounds = {point[0] for point in self.curve}
            self.iterates = [each for each in self.iterates if each[0] in rounds]
        seconds = compute + neighbours + barrier
        self.curve.append([self.rounds, worst, mean, links, control_bytes, seconds])

    def add_training(self, numbers: list[float], control_bytes: int) -> None:
        """Adds a neural network's point: its training loss, and what `training` holds."""
        self.add_point(np.nan, numbers[0], control_bytes)
        earlier = {point[0] for point in self.curve[:-1]}
        kept = (each for each in self.training if each[0] in earlier)
        self.training = [*kept, [self.rounds, *numbers[1:]]]

    def add_iterates(self, x: Floats, worst: float, optimum: Floats | None) -> None:
        """Adds the nodes' last iterates, in the table's units, to the point at this round."""
        mean = x.mean(axis=0)
        consensus, distance = np.square(x - mean).sum() / len(x), np.nan
        if optimum is not None:
            distance = consensus + np.square(mean - optimum).sum()
        kept = mean if optimum is None and len(mean) <= _LONGEST_MEAN else ()
        if self.iterates and self.iterates[-1][0] == self.rounds:
            self.iterates.pop()
        self.iterates.append(np.concatenate([[self.rounds, worst, consensus, distance], kept]))

    def add_simulated(self, seconds: float, wire_bytes: float) -> None:
        if self.simulated and self.simulated[-1][0] == self.rounds:
            self.simulated.pop()
        if len(self.simulated) >= MOST_CURVE_POINTS:
            self.simulated = self.simulated[::2]
        self.simulated.append([self.rounds, seconds, wire_bytes])

    def forget_sizes_from(self, round_: int) -> None:
        """A checkpoint may hold sizes of later rounds, from workers that were ahead."""
        changes = np.array(self.size_changes, int).reshape(-1, 4)
        self.size_changes = changes[changes[:, 0] < round_].ravel().tolist()

    def latencies(self) -> tuple[Floats, Ints]:
        """The seconds at the middle of each bin in use, and the rounds that fell in it."""
        used = np.flatnonzero(self.latency_counts)
        return _SHORTEST * _BIN_RATIO**used, self.latency_counts[used]

    def latency_quantile(self, share: float) -> float:
        seconds, counts = self.latencies()
        if not len(counts):
            return float("nan")
        return float(seconds[np.searchsorted(counts.cumsum(), share * counts.sum())])
