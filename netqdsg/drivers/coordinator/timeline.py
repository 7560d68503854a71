"""Collects the workers' parts of `--timeline`, and puts them on the coordinator's clock."""

import asyncio
from collections import defaultdict
from time import perf_counter

from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.engine.clock_offset import ClockOffset
from netqdsg.plan.job import Job
from netqdsg.protocol import messages as m
from netqdsg.store.timeline import Piece, next_epoch, rounds_left
from netqdsg.store.totals import Totals

# Idle workers answer soonest, so the rounds wait for a few readings, unless those are slow.
_FIRST_READINGS, _FIRST_SECONDS = 8, 0.1
# Later ones follow the clocks' drift.
_SECONDS_BETWEEN_READINGS = 1.0


class TimelineCollector:
    """`earlier` has what the run had counted before this process took it up."""

    def __init__(self, job: Job, pool: WorkerPool, earlier: Totals) -> None:
        self._job, self._pool, self._earlier = job, pool, earlier.timeline
        self.pieces: list[Piece] = []
        self._resumed_at = max(
            [earlier.seconds, *(x.end for x in self._earlier if not x.predicted)]
        )
        self.first_round_at = perf_counter()
        """That of this process, once it is known."""
        self._epoch, self._rounds, self._rounds_before = next_epoch(self._earlier) - 1, 0, 0
        self._clocks: dict[WorkerHandle, ClockOffset] = defaultdict(ClockOffset)
        self._recording: set[WorkerHandle] = set()
        self._probed: set[WorkerHandle] = set()
        pool.on_timeline_message = self._receive

    def begin_epoch(self, rounds_before: int) -> int:
        """Returns how many of its rounds the workers are to record."""
        self._epoch, self._rounds_before = self._epoch + 1, rounds_before
        self._rounds = rounds_left(self._job.entries, [*self._earlier, *self.pieces])
        return self._rounds

    async def read_clocks(self) -> None:
        """Returns once each active worker's is known. It then goes on in the background."""
        self._recording = set(self._pool.active) if self._rounds else set()
        for worker in self._recording - self._probed:
            self._probe(worker)
        began = perf_counter()

        def known() -> bool:
            needed = 1 if perf_counter() > began + _FIRST_SECONDS else _FIRST_READINGS
            counts = (
                len(self._clocks[x].readings) for x in self._recording if not x.connection.lost
            )
            return min(counts, default=needed) >= needed

        await self._pool.until(known)

    def _probe(self, worker: WorkerHandle) -> None:
        self._probed.discard(worker)
        if worker in self._recording:
            self._probed.add(worker)
            self._pool.send([worker], m.AskClock(perf_counter()))

    def _receive(self, worker: WorkerHandle, message: m.Clock | m.TimelinePart) -> None:
        clock = self._clocks[worker]
        if isinstance(message, m.Clock):
            clock.add(message.asked, message.read, perf_counter())
            if len(clock.readings) < _FIRST_READINGS:
                self._probe(worker)
            else:
                asyncio.get_running_loop().call_later(
                    _SECONDS_BETWEEN_READINGS, self._probe, worker
                )
                self._pool.changed.set()
        elif clock.readings:
            here = worker.join.launch is not None and self._job.settings.launcher == "local"
            offset, error = clock.between(message.zero, message.end, here)
            shift = self._resumed_at - self.first_round_at - offset
            self.pieces.append(
                Piece(
                    epoch=self._epoch,
                    rounds=message.rounds,
                    rounds_before=self._rounds_before,
                    predicted=False,
                    zero=message.zero + shift,
                    end=message.end + shift,
                    clock_offset=offset,
                    clock_error=error,
                    tables=message.tables,
                )
            )
            if message.rounds >= self._rounds:
                self._recording.discard(worker)
