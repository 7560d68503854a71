"""The coordinator in a stage's rounds: the barrier, reports, checkpoints and the agreed stop."""

from collections import defaultdict
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.drivers.coordinator.stage_control import StageControl
from netqdsg.engine.orders import Pause, Report, Run, Saved
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.turns import may_skip, turns
from netqdsg.protocol import messages as m
from netqdsg.protocol.barrier import SOON, Barrier, Orders
from netqdsg.store.history import TIMING_COLUMNS
from netqdsg.system import return_free_memory

_WIDTH = len(TIMING_COLUMNS)


class Rounds(StageControl):
    """The barrier goes on in `receive`, whatever the supervisor is busy with."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        first, workers = self.stage.first_round, self._workers
        self._numbers = {worker: number for number, worker in enumerate(workers)}
        shares = enumerate(self._shares.values())
        self._skipping = {number: nodes for number, nodes in shares if may_skip(self.stage, nodes)}
        self._barrier = Barrier(len(workers), first)
        if self._skipping:
            self._turn = turns(self.stage, self._skipping)
            self._barrier = Barrier(len(workers), first, self._skipping, self._turn)
        self._lengths: list[float] = []
        """If any worker skips: the seconds of each round that is complete, and not yet reported."""
        self._completed_at = perf_counter()
        self._allowed = self._reported = first
        self._ready: list[Report | Saved] = []
        self._timings: dict[WorkerHandle, list[int]] = {worker: [] for worker in workers}
        self._sizes: list[int] = []
        self._reports: dict[int, dict[WorkerHandle, m.Report]] = defaultdict(dict)
        self._reached: dict[WorkerHandle, int] = {}
        self._request: m.Save | None = None
        self._saves: dict[WorkerHandle, list[Snapshot]] = {}
        self._parts: dict[WorkerHandle, list[Snapshot]] = defaultdict(list)
        self._lead = 1
        """How many rounds ahead of the workers the next checkpoint is asked for."""
        self._written: dict[WorkerHandle, int] = {}
        """The round of each worker's latest files."""

    @property
    def done(self) -> int:
        return max(self._barrier.round, min(worker.rounds for worker in self._workers))

    async def run(self, order: Run) -> list[Report | Saved]:
        if order.until > self._allowed:
            self._allow(order.until)
        if order.save and not self._request and not any(isinstance(x, Saved) for x in self._ready):
            furthest = max(self.done, *(worker.rounds for worker in self._workers))
            round_ = furthest + self._lead
            if self._skipping and round_ < self._allowed <= furthest + SOON:
                round_ = self._allowed  # An idle worker may have run as far already.
            self._save(m.Save(min(round_, self.stage.spec.rounds), True, False))
        if not self._ready:
            self._pool.raise_fault()
            self._check_deadline()
            await self._wait()
        return self._take_ready()

    async def pause(self, order: Pause) -> list[Report | Saved]:
        last = self._reported
        if self._allowed > last:
            self._reached = {}
            self._barrier.halt()
            self._pool.send(self._workers, m.Halt())
            await self._until(lambda: len(self._reached) == len(self._workers), lambda: True)
            last = max(self._reached.values())
        last = max(last, order.not_before)
        if order.save:
            # Where workers are still to be asked about the outputs, a fault would need the state.
            job, kept = self.stage.job, self._hooks.keep is not None
            asked_again = job.sites or job.settings.standard_errors or job.settings.may_change
            # Among peers a fault starts a new session, from an earlier checkpoint.
            whole = bool(kept or asked_again) and not job.among_peers
            self._save(m.Save(last, whole or not order.for_result_only, True))
        if last > self._reported:
            self._allow(last, at_once=True)
        await self._until(lambda: not self._request, lambda: self.done < last)
        return self._take_ready()

    async def written(self, round_: int) -> None:
        await self._until(lambda: all(self._written.get(x) == round_ for x in self._workers))

    def _take_ready(self) -> list[Report | Saved]:
        ready, self._ready = self._ready, []
        return ready

    def _allow(self, rounds: int, at_once: bool = False) -> None:
        if self._allowed <= self._reported:
            self._stalled.reset()  # The nodes were waiting for us.
        self._allowed = rounds
        self._obey(self._barrier.allow(rounds, at_once))

    def _obey(self, orders: Orders) -> None:
        for numbers, messages in orders:
            workers = [self._workers[number] for number in numbers]
            for message in messages:
                self._pool.send(workers, message, more=message is not messages[-1])
        if self._skipping:
            while self._reported + len(self._lengths) < self._barrier.round:
                before, self._completed_at = self._completed_at, perf_counter()
                self._lengths.append(self._completed_at - before)

    def _save(self, request: m.Save) -> None:
        self._request, self._saves, self._written = request, {}, {}
        self._pool.send(self._workers, request)

    def receive(self, worker: WorkerHandle, message: Any) -> bool:
        match message:
            case m.Arrived(round_):
                if orders := self._barrier.arrive(self._numbers[worker], round_):
                    self._obey(orders)
                return True
            case m.FrameSizes(changes):
                self._sizes += changes
                return True
            case m.Report():
                self._on_report(worker, message)
            case m.Saved():
                self._on_saved(worker, message)
            case m.SavedPart(snapshot):
                self._parts[worker].append(snapshot)
            case m.Written(round_):
                self._written[worker] = round_
            case m.Missed(round_, reached):
                if self._request and round_ == self._request.round and not self._request.final:
                    # Under a local barrier, nodes run on while a request travels.
                    self._lead = 2 * (self._lead + reached - round_)
                    worker.rounds, self._request = reached, None
            case m.Reached(rounds):
                self._reached[worker] = rounds
            case _:
                return False
        self._pool.changed.set()
        return True

    def _add_timings(self, worker: WorkerHandle, message: m.Report | m.Saved) -> None:
        worker.rounds = max(worker.rounds, message.round)
        self._timings[worker] += message.timings
        if self._skipping:
            self._obey(self._barrier.reported(message.round))

    def _report(self, residuals: Floats | None = None, outputs: Floats | None = None) -> None:
        """Passes on the rounds that every worker has told of."""
        count = min(map(len, self._timings.values()))
        sums = np.sum([each[:count] for each in self._timings.values()], axis=0, dtype=float)
        rows = sums.reshape(-1, _WIDTH)
        rows[:, :3] /= 1e6 * len(self.stage.present)
        if self._skipping:
            self._add_waits(rows)
        for each in self._timings.values():
            del each[:count]
        self._ready.append(Report(rows, residuals, outputs, self._sizes, self._pool.traffic.total))
        self._reported, self._sizes = self._reported + len(rows), []

    def _add_waits(self, rows: Floats) -> None:
        """Those of the workers that skip, from the rounds' lengths at the barrier.

        One that is due a frame counts as waiting for neighbours, and the others for the barrier.
        """
        for round_, (row, length) in enumerate(zip(rows, self._lengths, strict=False)):
            receivers = len(self._turn(self._reported + round_).receivers)
            rest = max(length - row[:3].sum(), 0.0)
            row[1:3] += (
                rest * np.array([receivers, len(self._skipping) - receivers]) / len(self._skipping)
            )
        del self._lengths[: len(rows)]

    def _on_report(self, worker: WorkerHandle, report: m.Report) -> None:
        self._add_timings(worker, report)
        reports = self._reports[report.round]
        reports[worker] = report
        if len(reports) < len(self._workers):
            return
        del self._reports[report.round]
        residuals, outputs = (
            None
            if getattr(report, name) is None
            else np.concatenate([getattr(reports[x], name) for x in self._workers])[self._order]
            for name in ("residuals", "outputs")
        )
        self._report(residuals, outputs)

    def _on_saved(self, worker: WorkerHandle, saved: m.Saved) -> None:
        self._add_timings(worker, saved)
        worker.counters, own = saved.counters, [*self._parts.pop(worker, ()), saved.snapshot]
        request, long_vectors = self._request, self.stage.long_vectors
        if not request or (saved.round, saved.final) != (request.round, request.final):
            return
        self._saves[worker] = own
        if len(self._saves) < len(self._workers):
            return
        if long_vectors:
            return_free_memory()
        snapshot = Snapshot.concatenate(
            [x for each in self._workers for x in self._saves.pop(each)]
        )
        if (np.diff(self._order) < 0).any():
            snapshot = snapshot.take(self._order)
        if saved.final and not snapshot.outputs.size:
            snapshot = replace(snapshot, outputs=snapshot.state.arrays["x"])
        self._report()
        self._ready.append(Saved(snapshot, self.stage.present, long_vectors and request.whole))
        self._request, self._lead, self.ended = None, max(self._lead // 2, 1), perf_counter()
