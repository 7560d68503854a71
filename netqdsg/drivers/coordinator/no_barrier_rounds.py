"""The coordinator with no barrier: it polls the workers, and saves them as they happen to stand."""

from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.drivers.coordinator.stage_control import StageControl
from netqdsg.engine.orders import Pause, Report, Run, Saved
from netqdsg.engine.step_counter import COUNTS_ONLY, StepCounter
from netqdsg.methods.snapshot import Snapshot
from netqdsg.protocol import messages as m

T = TypeVar("T")


class NoBarrierRounds(StageControl):
    """Nodes never wait for a poll or a checkpoint."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._counter = StepCounter(self.stage)
        self._answers = dict.fromkeys(self._workers, m.Polled(0, 0, 0, 0, 0, 0, 0, None, None))
        self._earlier_bytes = {worker: worker.link_bytes for worker in self._workers}
        self._poll_wanted, self._paced = False, False

    @property
    def done(self) -> int:
        return self._counter.round

    @property
    def _activity(self) -> int:
        return sum(worker.rounds for worker in self._workers)

    def receive(self, worker: WorkerHandle, message: Any) -> bool:
        if isinstance(message, m.Saved):
            worker.counters = message.counters
        if not isinstance(message, m.Reached):
            return False
        self._poll_wanted = True
        self._pool.changed.set()
        return True

    async def run(self, order: Run) -> list[Report | Saved]:
        self._pool.raise_fault()
        self._check_deadline()
        if not self._paced:
            self._pace()
        if self._poll_wanted:
            self._paced = False
            return [await self._poll(self._counter.poll())]
        if order.save:
            return [await self._poll(COUNTS_ONLY), *await self._save(final=False)]
        await self._wait()
        return []

    async def pause(self, order: Pause) -> list[Report | Saved]:
        self._pool.send(self._workers, self._counter.pace())
        self._paced = False
        report = await self._poll(m.Poll(0, order.sample), True, order.after_fault)
        return [report, *(await self._save(True, order.after_fault) if order.save else ())]

    def _pace(self) -> None:
        """Shares out the steps until the next poll and until the end, by each worker's speed."""
        counter, self._poll_wanted, self._paced = self._counter, False, True
        counter.keep_pace(list(self._answers.values()), perf_counter() - self.began)
        steps = np.array([answer.steps for answer in self._answers.values()])
        nodes = np.array([len(each) for each in self._shares.values()])
        shares = (steps + nodes) / (steps + nodes).sum()
        tell_at, stop_at = (
            steps + np.ceil(shares * (counter.steps_until(round_) - steps.sum())).astype(int)
            for round_ in (counter.next_poll, self.stage.spec.rounds)
        )
        # A round later, so that the other workers have most likely done their share too.
        tell_at = np.minimum(tell_at + nodes, stop_at)
        for worker, tell, stop in zip(
            self._workers, tell_at.tolist(), stop_at.tolist(), strict=True
        ):
            self._pool.send([worker], counter.pace(tell, stop))

    async def _poll(self, poll: m.Poll, at_rest: bool = False, after_fault: bool = False) -> Report:
        # A lost worker's last counts still stand.
        counts = {x: replace(old, residuals=None, outputs=None) for x, old in self._answers.items()}
        self._answers = counts | await self._ask(poll, m.Polled, after_fault)
        for worker, answer in self._answers.items():
            worker.rounds = max(worker.rounds, answer.steps)
            worker.link_bytes = self._earlier_bytes[worker] + answer.link_bytes
        answers, seconds = list(self._answers.values()), perf_counter() - self.began
        report = self._counter.report(answers, self._order, seconds, at_rest)
        return replace(report, control_bytes=self._pool.traffic.total)

    async def _save(self, final: bool, after_fault: bool = False) -> list[Saved]:
        saves = await self._ask(m.Save(self.done, True, final), m.Saved, after_fault)
        if not saves:
            return []
        nodes = np.concatenate([self._shares[worker] for worker in saves])
        snapshot = Snapshot.concatenate([saved.snapshot for saved in saves.values()])
        order, self.ended = np.argsort(nodes), perf_counter()
        return [Saved(snapshot.take(order), nodes[order])]

    async def _ask(self, question: Any, kind: type[T], after_fault: bool) -> dict[WorkerHandle, T]:
        """The answers of the workers that are not lost. Unless `after_fault`, that is all."""
        pool = self._pool
        for worker in self._workers:
            worker.replies.clear()
        pool.send(self._workers, question)
        while not all(each.connection.lost or pool.reply(each, kind) for each in self._workers):
            if not after_fault:
                pool.raise_fault()
            await self._wait()
        if not after_fault:
            pool.raise_fault()
        return {each: reply for each in self._workers if (reply := pool.reply(each, kind))}
