"""The driver for workers: it obeys the supervisor through their connections."""

import asyncio
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.coordinator.assignment import Assignment
from netqdsg.drivers.coordinator.fallbacks import Fallbacks
from netqdsg.drivers.coordinator.gathering import Gathering
from netqdsg.drivers.coordinator.partition import Partition
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.drivers.coordinator.rounds import Rounds
from netqdsg.drivers.coordinator.stage_control import StageControl
from netqdsg.drivers.coordinator.timeline import TimelineCollector
from netqdsg.drivers.hooks import Hooks, Verdict
from netqdsg.engine import orders
from netqdsg.engine.orders import Interrupted, RecoverableFault, Saved, Update
from netqdsg.engine.outcome import Outcome
from netqdsg.engine.supervisor import Supervisor
from netqdsg.errors import InputError, RunError
from netqdsg.plan.job import Job
from netqdsg.plan.prediction import round_deadline
from netqdsg.plan.stage import Stage
from netqdsg.plan.start_point import StartPoint
from netqdsg.plan.training import mean_model
from netqdsg.protocol import messages as m
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.totals import Totals
from netqdsg.system import return_free_memory


class Coordinator:
    """Runs `job` from `start_point` on the workers that `assignment` lets into `pool`."""

    def __init__(
        self,
        job: Job,
        start_point: StartPoint,
        hooks: Hooks,
        pool: WorkerPool,
        assignment: Assignment,
    ) -> None:
        self._job, self._hooks, self._pool, self._assignment = job, hooks, pool, assignment
        self._gathering = Gathering(job, start_point, pool, assignment)
        self._holders: list[WorkerHandle] = []
        """The workers that were given nodes at the last gathering."""
        self._partition: Partition | None = None
        self._control: StageControl | None = None
        self._fallbacks = Fallbacks(job, pool, [])
        self._past = Totals.empty(len(job.entries), job.topology.size)
        """Of the epochs that are over, and the seconds of all stages that are."""
        self._first_round_at: float | None = None
        self._resumed_seconds = 0.0
        """Of the rounds before this process took the run up."""
        self._epoch, self._deadline, self._batched = 0, 0.0, False
        self._timeline: TimelineCollector | None = None
        self._verdict: Verdict | None = None
        """That of the model which the sites were given."""

    async def run(self, hops: float = 1.0) -> Outcome:
        """However the run ends, the workers are told to exit. See `Supervisor` for `hops`."""
        watch = asyncio.ensure_future(self._pool.check_heartbeats())
        bye = m.Bye(1, "The coordinator stopped the run.")
        try:
            outcome = self._completed(await self._supervised(hops))
            if outcome.status not in ("failed", "interrupted"):
                bye = _bye_at_the_end(self._verdict)
            elif outcome.failure:
                bye = m.Bye(1, outcome.failure)
            return outcome
        except (InputError, RunError) as error:
            bye = m.Bye(1, str(error))
            raise
        finally:
            watch.cancel()
            await self._pool.shut_down(bye)

    async def _supervised(self, hops: float) -> Outcome:
        supervisor = Supervisor(self._job, True, self._hooks.keep is not None, hops).run()
        try:
            order = next(supervisor)
            while True:
                try:
                    answer = await self._obey(order)
                except (RunError, RecoverableFault, Interrupted) as error:
                    order = supervisor.throw(error)
                else:
                    order = supervisor.send(answer)
        except StopIteration as stop:
            outcome: Outcome = stop.value
            return outcome

    async def _obey(self, order: orders.Order) -> Any:
        gathering = self._gathering
        match order:
            case orders.Run() | orders.Pause():
                return await self._steer(order)
            case orders.Compute(function):
                # In a thread, so that the barrier and the heartbeats go on.
                return await asyncio.to_thread(function)
            case orders.Gather(latest):
                gathered = await gathering.gather(latest)
                self._holders = list(self._pool.active)
                return gathered
            case orders.Survey(nodes):
                return await gathering.moments(nodes)
            case orders.Describe(formulation, nodes):
                return await gathering.traits(formulation, nodes)
            case orders.Begin():
                await self._begin(order)
            case orders.Keep(checkpoint):
                await self._keep(checkpoint)
            case orders.Abort(wait):
                return await self._abort(wait)
            case orders.Sleep(seconds):
                waited = AwakeTimer()
                while waited.elapsed() < seconds and not self._hooks.interrupt.is_set():
                    await self._pool.wait_for_change()
            case orders.Evaluate(outcome, present) if gathering.sites:
                evaluation = await gathering.sites.evaluate(
                    outcome.checkpoint, outcome.status, present
                )
                return replace(outcome, job=gathering.sites.job, sites=evaluation)
            case orders.ScoreMean(last, present) if task := self._job.extensions.training:
                mean = m.ScoreModel(*await asyncio.to_thread(mean_model, task, last, present))
                running = [worker for worker in self._pool.active if not worker.idle]
                answers = await self._pool.ask(lambda each: mean, m.ModelScores, running)
                return np.concatenate([each.scores for each in answers])
            case orders.Deliver(outcome) if gathering.sites:
                self._verdict = self._hooks.verdict(self._completed(outcome))
                await gathering.sites.deliver(self._verdict.converged)
        return None

    async def _steer(self, order: orders.Run | orders.Pause) -> Update:
        control, partition = self._control, self._partition
        assert control
        assert partition
        if isinstance(order, orders.Run):
            rounds = max(order.progress.rounds, control.done)
            self._hooks.progress(replace(order.progress, rounds=rounds))
            reports = await control.run(order)
        else:
            reports = await control.pause(order)
        if reports and isinstance(reports[-1], Saved):
            here = [nodes for each, nodes in partition.held.items() if not each.connection.lost]
            reports[-1] = replace(reports[-1], hosted=np.concatenate([np.zeros(0, int), *here]))
        interrupted, newcomer = self._hooks.interrupt.is_set(), self._assignment.has_newcomer()
        return Update(perf_counter(), reports, interrupted, newcomer)

    async def _begin(self, order: orders.Begin) -> None:
        stage, start, new_epoch = order.stage, order.start, order.new_epoch
        pool, job = self._pool, stage.job
        self._end_stage()
        if new_epoch:
            pool.active = [x for x in self._holders if not (x.idle and x.connection.lost)]
            self._partition, self._deadline = Partition(stage, pool.active), round_deadline(stage)
        assert self._partition
        partition, shares = self._partition, self._partition.shares(stage)
        for worker in pool.active:
            worker.idle &= worker not in shares and not new_epoch
            if worker.connection.lost and not worker.idle:
                raise RecoverableFault(pool.describe_loss(worker))
        # With no global barrier, only `Progress` tells of the rounds between reports.
        deadline = self._deadline + pool.progress_seconds * (job.settings.barrier != "global")
        if new_epoch:
            assert start
            self._resumed_seconds = start.totals.seconds
            await self._connect(stage, start, deadline, order.rounds_before)
        else:
            changing = [worker for worker in pool.active if not worker.idle]
            await pool.ask(lambda each: partition.restage(each, stage, start), m.Ready, changing)
        for worker in pool.active:
            worker.idle, worker.rounds = worker not in shares, 0
        if job.network and job.network.traces:
            pool.send(pool.active, m.TraceTime(self._resumed_seconds + self._past.seconds))
        kind: type[StageControl] = Rounds
        if job.no_barrier:
            from netqdsg.drivers.coordinator.no_barrier_rounds import NoBarrierRounds

            kind = NoBarrierRounds
        self._control = kind(stage, pool, shares, self._hooks, deadline)
        pool.on_message, self._batched = self._control.receive, self._batched or partition.batched
        self._first_round_at = self._first_round_at or self._control.began
        if self._timeline:
            self._timeline.first_round_at = self._first_round_at

    async def _connect(
        self, stage: Stage, start: Checkpoint, deadline: float, rounds_before: int
    ) -> None:
        pool, partition = self._pool, self._partition
        assert partition
        self._epoch += 1
        self._fallbacks = Fallbacks(stage.job, pool, pool.active)
        pool.on_link_message = self._fallbacks.receive
        pool.longest_absence = max(2 * deadline, stage.job.settings.join_timeout)
        if stage.job.settings.timeline and not self._timeline:
            self._timeline = TimelineCollector(stage.job, pool, start.totals)
        recorded = self._timeline.begin_epoch(rounds_before) if self._timeline else 0

        def first_message(worker: WorkerHandle) -> m.Start:
            message = partition.start(worker, self._epoch, stage, start, deadline)
            return replace(message, timeline=recorded)

        await pool.ask(first_message, m.Ready)
        if stage.long_vectors:
            return_free_memory()
        if not stage.job.among_peers:
            await pool.ask(lambda each: m.Connect(), m.Ready)
        if self._timeline:
            await self._timeline.read_clocks()

    def _end_stage(self) -> None:
        if self._control:
            seconds = self._past.seconds + perf_counter() - self._control.began
            self._past, self._control = replace(self._past, seconds=seconds), None
        self._pool.on_message = lambda worker, message: False

    async def _keep(self, checkpoint: Checkpoint) -> None:
        if checkpoint.on_disk and self._control:
            await self._control.written(checkpoint.round)
        if self._hooks.keep:
            await asyncio.to_thread(self._hooks.keep, self._with_totals(checkpoint, perf_counter()))
        if checkpoint.on_disk:
            return_free_memory()
        if self._job.sites or checkpoint.on_disk:
            self._pool.send(self._pool.active, m.Committed(checkpoint.round))

    async def _abort(self, wait: bool) -> orders.Aborted:
        pool, active = self._pool, self._pool.active
        self._end_stage()
        await pool.abort(wait)
        if self._partition:
            self._past = self._past.plus(self._partition.final_totals())
        for worker in active:
            worker.counters, worker.rounds, worker.link_bytes = None, 0, 0
        self._partition, pool.active, pool.fault = None, [], None
        running = [worker for worker in active if not worker.idle]
        lost = " ".join(pool.describe_loss(each) for each in running if each.connection.lost)
        replies = {worker: pool.reply(worker, m.Aborted) for worker in running}
        return replace(_held_up(replies), lost_workers=lost or None)

    def _with_totals(self, checkpoint: Checkpoint, now: float) -> Checkpoint:
        traffic, own = self._pool.traffic, self._past
        if self._partition:
            own = own.plus(self._partition.totals())
        control = Totals(
            0 * own.links,
            0 * own.nodes,
            traffic.parts(),
            traffic.kernel_counts(),
            now - self._control.began if self._control else 0.0,
            relayed=traffic.relayed,
            timeline=self._timeline.pieces if self._timeline else [],
            wire=traffic.wire(),
        )
        return replace(checkpoint, totals=checkpoint.totals.plus(own).plus(control))

    def _completed(self, outcome: Outcome) -> Outcome:
        """With what only the driver knows."""
        control, hosts = self._control, None
        if control and self._partition:
            hosts = np.full(len(self._partition.hosts), m.NO_HOST)
            hosts[control.stage.present] = self._partition.hosts[control.stage.present]
        return replace(
            outcome,
            checkpoint=self._with_totals(outcome.checkpoint, control.ended if control else 0.0),
            first_round_at=self._first_round_at or perf_counter(),
            batched=self._batched,
            hosts=hosts,
            indirect=frozenset(self._fallbacks.indirect),
        )


def _bye_at_the_end(verdict: Verdict | None) -> m.Bye:
    """A site sees no result, so this is all that it learns of how the run went."""
    if not verdict or verdict.converged:
        return m.Bye(0, "")
    advice = "The coordinator's warnings say more."
    if verdict.no_answer:
        return m.Bye(1, f"{verdict.no_answer}, so the model is no answer: do not use it. {advice}")
    return m.Bye(0, f"The fit did not converge, and the model is marked so. {advice}")


def _held_up(replies: dict[WorkerHandle, m.Aborted | None]) -> orders.Aborted:
    """What the nodes were waiting for, from each worker's answer to `Abort` if it gave one."""
    given = [reply for reply in replies.values() if reply]
    waits = [each for reply in given for each in reply.waiting_for]
    sent = {int(node): rounds for reply in given for node, rounds in reply.sent_rounds.items()}
    mute = [
        node for worker, reply in replies.items() if not reply for node in worker.nodes.tolist()
    ]
    silent = {
        (min(node, sender), max(node, sender))
        for node, sender, round_ in waits
        if sender not in mute and sent.get(sender, 0) > round_
    }
    first = min((round_ for _, _, round_ in waits), default=0)
    late = mute or {sender for _, sender, round_ in waits if round_ == first}
    return orders.Aborted(None, silent, sorted(late or (x for each in replies for x in each.nodes)))
