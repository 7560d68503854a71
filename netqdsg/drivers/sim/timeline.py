"""`--timeline` in `sim`: the frames that were really made, at the times that the model predicts."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Ints
from netqdsg.drivers.sim.network import LockstepNetwork, SimulatedNetwork
from netqdsg.drivers.sim.virtual_time import VirtualTimeNetwork
from netqdsg.emulation.model import PlayedRound
from netqdsg.engine.recorder import Recorder, packed
from netqdsg.plan.job import Job
from netqdsg.plan.prediction import play_from
from netqdsg.protocol.timeline import TABLES
from netqdsg.store.timeline import Piece, next_epoch, rounds_left


class PredictedTimeline:
    """Each stage is an epoch. `earlier` has what was recorded before the run was resumed."""

    def __init__(self, job: Job, earlier: list[Piece]) -> None:
        self._job, self._earlier = job, earlier
        self.pieces: list[Piece] = []
        self._end = max((piece.end for piece in earlier if piece.predicted), default=0.0)
        self._epoch, self._began, self._rounds_before, self._played = 0, 0.0, 0, 0
        self._sizes: deque[Ints] = deque()
        self._rounds: Iterator[PlayedRound] | None = None
        """It goes on from stage to stage, with the links as busy as they were."""

    def begin(self, network: SimulatedNetwork, rounds_before: int) -> None:
        """Has the network record its stage."""
        stage, so_far = network.stage, [*self._earlier, *self.pieces]
        rounds = rounds_left(self._job.entries, so_far)
        if isinstance(network, VirtualTimeNetwork):
            network.recorder = Recorder(stage.first_round, rounds, network.now)
        elif isinstance(network, LockstepNetwork):
            network.record(rounds)
            if not self._rounds or rounds_before:
                self._rounds = play_from(stage, self._next_sizes(), self._end)
        self._epoch, self._began, self._played = next_epoch(so_far), self._end, 0
        self._rounds_before = rounds_before

    def _next_sizes(self) -> Iterator[Ints]:
        while True:
            yield self._sizes.popleft()

    def collect(self, network: SimulatedNetwork) -> None:
        """Adds what it has recorded since the last call to `pieces`."""
        if isinstance(network, VirtualTimeNetwork) and network.recorder:
            if part := network.recorder.take(network.now):
                self._add(part.rounds, self._began + part.zero, self._began + part.end, part.tables)
        elif isinstance(network, LockstepNetwork) and len(sizes := network.take_frame_sizes()):
            self._play(network, sizes)

    def _add(self, rounds: int, zero: float, end: float, tables: list[bytes]) -> None:
        before, self._end = self._rounds_before, end
        self.pieces.append(Piece(self._epoch, rounds, before, True, zero, end, 0.0, 0.0, tables))

    def _play(self, network: LockstepNetwork, sent_sizes: Ints) -> None:
        stage, entries, count = network.stage, self._job.entries, len(sent_sizes)
        # The model's link (i, j) is the way from j to i.
        sizes, (receivers, senders) = np.zeros((count, len(entries.links)), int), entries.ends.T
        sizes[:, entries.reverse_links[entries.links.searchsorted(network.links)]] = sent_sizes
        self._sizes.extend(sizes)
        assert self._rounds
        played = ((x.sent, x.arrivals, x.released) for x in islice(self._rounds, count))
        sent, arrivals, released = map(np.array, zip(*played, strict=True))
        first, self._played = stage.first_round + self._played, self._played + count

        row, link = np.nonzero(sizes)
        sender, receiver, size = senders[link], receivers[link], sizes[row, link]
        left, arrived, heard = sent[row, sender], arrivals[row, link], sent.copy()
        np.maximum.at(heard, (row, receiver), arrived)
        rows: dict[str, tuple[NDArray[Any], ...]] = {
            "sends": (sender, receiver, first + row, first + row, size, left, left),
            "receipts": (receiver, sender, first + row, size, arrived),
        }
        row, node = np.repeat(np.arange(count), len(stage.present)), np.tile(stage.present, count)
        slow = self._job.network.slow[node] if self._job.network else np.zeros(len(node))
        out, in_, done = sent[row, node], heard[row, node], released[row, node]
        rows["steps"] = node, first + row, slow, out - slow, out, in_, done, done
        rows["instant"] = node[:0], node[:0]
        tables = [packed(name, rows[name], 0.0) for name in TABLES]
        self._add(self._played, 0.0, float(done.max()), tables)
