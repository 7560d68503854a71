"""The coordinator with no barrier: it polls the workers, and saves them as they happen to stand."""

import asyncio
from collections.abc import Awaitable, Callable
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.coordinator.partition import Partition
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.drivers.coordinator.rounds import HALT_SECONDS, Overdue
from netqdsg.engine.async_monitor import AsyncMonitor
from netqdsg.engine.outcome import Hooks, Interrupted
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.job import Job
from netqdsg.protocol import messages as m
from netqdsg.store.checkpoint import Checkpoint

T = TypeVar("T")
_COUNTS_ONLY, _STOP = m.Poll(0, False), m.Pace(0, 0)


class NoBarrierRounds:
    """One epoch, with the interface of `Rounds`. Nodes never wait for a poll or a checkpoint."""

    def __init__(
        self, job: Job, pool: WorkerPool, partition: Partition, first: Checkpoint, hooks: Hooks
    ) -> None:
        self._job, self._pool, self._partition, self._hooks = job, pool, partition, hooks
        self._first = self._latest = first
        self.monitor = AsyncMonitor(job, deepcopy(first.history), hooks)
        self._workers = list(pool.active)
        self._answers = dict.fromkeys(self._workers, m.Polled(0, 0, 0, 0, 0, 0, None, None))
        self._poll_wanted, self._earlier_control = False, 0
        self.began = self.ended = perf_counter()

    @property
    def done(self) -> int:
        return self.monitor.history.rounds

    def receive(self, worker: WorkerHandle, message: Any) -> bool:
        if isinstance(message, m.Saved):
            worker.counters = message.counters
        if not isinstance(message, m.Reached):
            return False
        self._poll_wanted = True
        self._pool.changed.set()
        return True

    async def run(
        self, keep: Callable[[Checkpoint], Awaitable[None]], deadline: float, earlier_control: int
    ) -> Checkpoint:
        """Returns the last checkpoint, having handed the earlier ones to `keep`."""
        pool, monitor, interval = self._pool, self.monitor, self._job.settings.checkpoint_seconds
        self._earlier_control, save_due = earlier_control, self.began + min(interval, 1.0)
        stall, steps = AwakeTimer(), 0
        self._pace()
        while True:
            pool.raise_fault()
            if monitor.status or self._hooks.interrupt.is_set() or pool.has_newcomer():
                if last := await self._finish():
                    return last
                self._pace()
            elif self._poll_wanted:
                await self._poll(monitor.poll())
                self._pace()
            elif perf_counter() > save_due:
                await self._poll(_COUNTS_ONLY)
                await keep(await self._save(final=False))
                save_due = perf_counter() + interval
            else:
                await pool.wait_for_change()
            if (taken := sum(worker.rounds for worker in self._workers)) > steps:
                steps = taken
                stall.reset()
            elif stall.elapsed() > deadline:
                raise Overdue

    def _pace(self) -> None:
        """Shares out the steps until the next poll and until the end, by each worker's speed."""
        monitor, self._poll_wanted = self.monitor, False
        if monitor.status:
            return
        monitor.keep_pace(list(self._answers.values()), perf_counter() - self.began)
        steps = np.array([answer.steps for answer in self._answers.values()])
        nodes = np.array([len(each) for each in self._partition.nodes.values()])
        shares = (steps + nodes) / (steps + nodes).sum()
        tell_at, stop_at = (
            steps + np.ceil(shares * (monitor.steps_until(round_) - steps.sum())).astype(int)
            for round_ in (monitor.next_poll, self._job.spec.rounds)
        )
        # A round later, so that the other workers have most likely done their share too.
        tell_at = np.minimum(tell_at + nodes, stop_at)
        for worker, tell, stop in zip(
            self._workers, tell_at.tolist(), stop_at.tolist(), strict=True
        ):
            self._pool.send([worker], m.Pace(tell, stop, monitor.shortest_step))

    async def _poll(self, poll: m.Poll) -> None:
        self._answers = await self._ask(poll, m.Polled)
        for worker, answer in self._answers.items():
            worker.rounds, worker.link_bytes = max(worker.rounds, answer.steps), answer.link_bytes
        answers = list(self._answers.values())
        if self.monitor.count(answers, perf_counter() - self.began) and poll is not _COUNTS_ONLY:
            # In a thread, since the user's objectives may be slow.
            order = self._partition.node_order
            await asyncio.to_thread(self.monitor.judge, answers, order, self._control_bytes)

    @property
    def _control_bytes(self) -> int:
        return self._earlier_control + self._pool.traffic.total

    async def _finish(self) -> Checkpoint | None:
        """Stops the nodes. They have moved on since the last poll, and may have left the target."""
        self._pool.send(self._workers, _STOP)
        reached = self.monitor.status == "target"
        await self._poll(m.Poll(0, True) if reached else _COUNTS_ONLY)
        if reached:
            answers, order = list(self._answers.values()), self._partition.node_order
            self.monitor.judge(answers, order, self._control_bytes)
            if not self.monitor.status:
                return None
        return await self._save(final=True)

    async def salvage(self) -> Checkpoint | None:
        """After a fault: the state of the workers that are left, so that nothing is rolled back."""
        self._pool.send(self._workers, _STOP)
        self._answers |= await self._ask(_COUNTS_ONLY, m.Polled, after_fault=True)
        self.monitor.count(list(self._answers.values()), perf_counter() - self.began)
        saves = await self._ask(m.Save(self.done, True, True), m.Saved, True)
        return self._checkpoint(saves) if saves else None

    async def _save(self, final: bool) -> Checkpoint:
        request = m.Save(self.done, True, final)
        return self._checkpoint(await self._ask(request, m.Saved))

    def _checkpoint(self, saves: dict[WorkerHandle, m.Saved]) -> Checkpoint:
        nodes = np.concatenate([self._partition.nodes[worker] for worker in saves])
        snapshot = Snapshot.concatenate([saved.snapshot for saved in saves.values()])
        order, earlier = np.argsort(nodes), replace(self._latest, saturated=self._first.saturated)
        history, self.ended = deepcopy(self.monitor.history), perf_counter()
        self._latest = earlier.advanced(self.done, snapshot.take(order), history, nodes[order])
        return self._latest

    async def _ask(
        self, question: Any, kind: type[T], after_fault: bool = False
    ) -> dict[WorkerHandle, T]:
        """As `WorkerPool.ask`, but it allows a moment after Ctrl-C, in which to save the run."""
        pool, waited = self._pool, AwakeTimer()
        for worker in self._workers:
            worker.replies.clear()
        pool.send(self._workers, question)
        while not all(each.connection.lost or pool.reply(each, kind) for each in self._workers):
            if not after_fault:
                pool.raise_fault()
            if not self._hooks.interrupt.is_set():
                waited.reset()
            elif waited.elapsed() > HALT_SECONDS:
                raise Interrupted
            await pool.wait_for_change()
        if not after_fault:
            pool.raise_fault()
        return {each: reply for each in self._workers if (reply := pool.reply(each, kind))}
