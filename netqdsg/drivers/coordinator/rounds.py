"""The coordinator during the rounds: the barrier, reports, checkpoints, and the agreed stop."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.coordinator.partition import Partition
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.engine.monitor import Monitor
from netqdsg.engine.outcome import Hooks, Interrupted
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.job import Job
from netqdsg.protocol import messages as m
from netqdsg.protocol.barrier import Barrier
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import TIMING_COLUMNS
from netqdsg.system import return_free_memory

# After Ctrl-C, how long nodes get to reach a common round before the last checkpoint is used.
HALT_SECONDS = 5.0
_WIDTH = len(TIMING_COLUMNS)
Observation = tuple[int, Floats | None, Floats | None, int]
"""The arguments of `Monitor.observe`."""


class Overdue(Exception):
    """A round is past its deadline."""


class Rounds:
    """One epoch. The checkpoints that it makes still lack their totals."""

    def __init__(
        self,
        job: Job,
        pool: WorkerPool,
        partition: Partition,
        first: Checkpoint,
        hooks: Hooks,
    ):
        self._job, self._pool, self._partition, self._hooks = job, pool, partition, hooks
        self._first, self._earlier_control = first, 0
        self._workers = {worker: number for number, worker in enumerate(pool.active)}
        self._barrier = Barrier(len(self._workers), first.round)
        self.monitor = Monitor(job, deepcopy(first.history), hooks)
        self._timings: dict[WorkerHandle, list[int]] = {worker: [] for worker in self._workers}
        self._reports: dict[int, dict[WorkerHandle, m.Report]] = defaultdict(dict)
        self._allowed, self._present = first.round, len(job.present)
        self._final: int | None = None
        self._halting: dict[WorkerHandle, int] | None = None
        self._save_at: int | None = None
        self._saves: dict[WorkerHandle, list[Snapshot]] = {}
        self._parts: dict[WorkerHandle, list[Snapshot]] = defaultdict(list)
        self._lead = 1
        """How many rounds ahead of the workers the next checkpoint is asked for."""
        self._fresh: tuple[Checkpoint, bool] | None = None
        """A checkpoint that is not yet kept, and whether it is the last."""
        self._written: dict[WorkerHandle, int] = {}
        """The round of each worker's latest files."""
        self._whole = True
        self._unjudged: Observation | None = None
        self._held_back: deque[tuple[WorkerHandle, Any]] = deque()
        """Messages that came after it, and must not reach the history before it."""
        self.began = self.ended = perf_counter()

    async def run(
        self, keep: Callable[[Checkpoint], Awaitable[None]], deadline: float, earlier_control: int
    ) -> Checkpoint:
        """Returns the last checkpoint, having handed the earlier ones to `keep`."""
        pool, interval = self._pool, self._job.settings.checkpoint_seconds
        self._earlier_control = earlier_control
        self._allow_or_stop(self._first.round)
        save_due = self.began + min(interval, 1.0)
        stall, halt, done = AwakeTimer(), AwakeTimer(), self.done
        while True:
            if self._is_fresh_and_safe():
                assert self._fresh
                (fresh, final), self._fresh = self._fresh, None
                if final:
                    return fresh
                await keep(fresh)
                save_due = perf_counter() + interval
                continue
            pool.raise_fault()
            if self._unjudged:
                await self._judge(self._unjudged)
                stall.reset()
            if not self._hooks.interrupt.is_set():
                halt.reset()
            elif halt.elapsed() > HALT_SECONDS:
                raise Interrupted
            else:
                self._halt()
            if pool.has_newcomer():
                self._halt()
            if self.done > done:
                done = self.done
                stall.reset()
                self.monitor.show_progress(done)
            elif stall.elapsed() > deadline:
                raise Overdue
            idle = self._save_at is None and self._halting is None and not self._fresh
            if idle and perf_counter() > save_due:
                self._save(max(done, *(worker.rounds for worker in self._workers)) + self._lead)
            if not (self._unjudged or self._is_fresh_and_safe()):
                await pool.wait_for_change()

    def _is_fresh_and_safe(self) -> bool:
        if not self._fresh:
            return False
        fresh = self._fresh[0]
        return not fresh.on_disk or all(
            self._written.get(each) == fresh.round for each in self._workers
        )

    @property
    def done(self) -> int:
        """The rounds that every worker is known to have reached."""
        return max(self._barrier.round, min(worker.rounds for worker in self._workers))

    def receive(self, worker: WorkerHandle, message: Any) -> bool:
        """Handles a message that belongs to the rounds, and says whether this was one."""
        if self._unjudged and not isinstance(message, m.Arrived):
            self._held_back.append((worker, message))
            return True
        match message:
            case m.Arrived(round_):
                if self._barrier.arrive(self._workers[worker], round_):
                    self._pool.send(self._pool.active, m.Release(round_))
            case m.Report():
                self._add_timings(worker, message.round, message.timings)
                self._on_report(worker, message)
            case m.FrameSizes(changes):
                self.monitor.history.size_changes += changes
            case m.Saved():
                self._add_timings(worker, message.round, message.timings)
                self._on_saved(worker, message)
            case m.SavedPart(snapshot):
                self._parts[worker].append(snapshot)
            case m.Written(round_):
                self._written[worker] = round_
                self._pool.changed.set()
            case m.Missed(round_, reached) if round_ == self._save_at:
                # Without a barrier, nodes run on while a request travels: ask further ahead.
                self._lead = 2 * (self._lead + reached - round_)
                worker.rounds, self._save_at = reached, None
            case m.Reached(rounds) if self._halting is not None:
                self._halting[worker] = rounds
                if len(self._halting) == len(self._workers):
                    self._finish_at(max(self._halting.values()))
            case _:
                return isinstance(message, m.Missed)
        return True

    def _add_timings(self, worker: WorkerHandle, round_: int, timings: list[int]) -> None:
        worker.rounds = max(worker.rounds, round_)
        self._timings[worker] += timings
        if ready := min(map(len, self._timings.values())) // _WIDTH * _WIDTH:
            sums = np.sum([each[:ready] for each in self._timings.values()], axis=0, dtype=float)
            rows = sums.reshape(-1, _WIDTH)
            rows[:, :3] /= 1e6 * self._present
            self.monitor.history.add_rounds(rows)
            for each in self._timings.values():
                del each[:ready]

    def _on_report(self, worker: WorkerHandle, report: m.Report) -> None:
        reports = self._reports[report.round]
        reports[worker] = report
        if len(reports) < len(self._workers):
            return
        del self._reports[report.round]
        order = self._partition.node_order
        residuals, outputs = (
            None
            if getattr(report, name) is None
            else np.concatenate([getattr(reports[each], name) for each in self._workers])[order]
            for name in ("residuals", "outputs")
        )
        control = self._earlier_control + self._pool.traffic.total
        observation = report.round, residuals, outputs, control
        if outputs is not None and self._job.extensions.factory:
            self._unjudged = observation
            self._pool.changed.set()
        else:
            self.monitor.observe(*observation)
            self._allow_or_stop(report.round)

    async def _judge(self, observation: Observation) -> None:
        """The user's objectives may be slow, so they run in a thread while heartbeats go on."""
        await asyncio.to_thread(self.monitor.observe, *observation)
        self._unjudged = None
        self._allow_or_stop(observation[0])
        while self._held_back and not self._unjudged:
            self.receive(*self._held_back.popleft())

    def _allow_or_stop(self, observed: int) -> None:
        if self._halting is not None or (self._final is not None and observed >= self._final):
            return
        if self.monitor.status == "diverged":
            self._halt()
        elif self.monitor.status:
            self._finish_at(observed)
        elif (allowed := self.monitor.allowed(observed)) > self._allowed:
            self._allowed = allowed
            self._pool.send(self._pool.active, m.Allow(allowed))

    def _halt(self) -> None:
        if self._halting is None and self._final is None:
            self._halting = {}
            self._pool.send(self._pool.active, m.Halt())

    def _finish_at(self, round_: int) -> None:
        self._final = round_
        self._save(round_)
        self._pool.send(self._pool.active, m.Allow(round_))

    def _save(self, round_: int) -> None:
        self._save_at, self._saves = (
            min(round_, max(self._job.spec.rounds, self._first.round)),
            {},
        )
        # Where workers are still to be asked about the outputs, a fault then would need the state.
        asked_again = self._job.at_sites or self._job.settings.standard_errors
        goes_on = self._final is None or self._job.stage is not None
        self._whole = goes_on or self._hooks.keep is not None or asked_again
        self._pool.send(
            self._pool.active, m.Save(self._save_at, self._whole, self._final is not None)
        )

    def _on_saved(self, worker: WorkerHandle, saved: m.Saved) -> None:
        worker.counters, own = saved.counters, [*self._parts.pop(worker, ()), saved.snapshot]
        if (saved.round, saved.final) != (self._save_at, self._final is not None):
            return
        self._saves[worker] = own
        if len(self._saves) < len(self._workers):
            return
        if self._job.long_vectors:
            return_free_memory()
        order, history = self._partition.node_order, deepcopy(self.monitor.history)
        snapshot = Snapshot.concatenate(
            [x for each in self._workers for x in self._saves.pop(each)]
        )
        if (np.diff(order) < 0).any():
            snapshot = snapshot.take(order)
        if saved.final and not snapshot.outputs.size:
            snapshot = replace(snapshot, outputs=snapshot.state.arrays["x"])
        fresh = self._first.advanced(saved.round, snapshot, history, self._job.present)
        self._fresh = replace(fresh, on_disk=self._job.long_vectors and self._whole), saved.final
        self._save_at, self._lead, self.ended = None, max(self._lead // 2, 1), perf_counter()
        self._pool.changed.set()
