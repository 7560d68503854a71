"""Leads a run from start to end, and starts a new epoch after each fault."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.coordinator.assignment import Assignment
from netqdsg.drivers.coordinator.fallbacks import Fallbacks
from netqdsg.drivers.coordinator.no_barrier_rounds import NoBarrierRounds
from netqdsg.drivers.coordinator.partition import Partition
from netqdsg.drivers.coordinator.pool import RecoverableFault, WorkerPool
from netqdsg.drivers.coordinator.rounds import Overdue, Rounds
from netqdsg.drivers.coordinator.sites import Sites
from netqdsg.engine.outcome import Hooks, Interrupted, Outcome
from netqdsg.errors import InputError, RunError
from netqdsg.plan.job import Job
from netqdsg.plan.node_setup import entries_of
from netqdsg.plan.prediction import round_deadline
from netqdsg.plan.rescaling import needs_rescaling, rescaled, rescaled_from_rows
from netqdsg.plan.stages import away, goes_on, newly_present, next_stage
from netqdsg.plan.start_point import StartPoint
from netqdsg.plan.summation import summation_of
from netqdsg.protocol import messages as m
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.totals import Totals
from netqdsg.system import return_free_memory

log = logging.getLogger("netqdsg")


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
        self._job, self._start_point, self._hooks = job, start_point, hooks
        self._pool, self._assignment = pool, assignment
        pool.has_newcomer = assignment.has_newcomer
        self._sites = Sites(job, pool) if job.at_sites else None
        self._latest: Checkpoint | None = None
        self._past: Totals | None = None
        """Of the epochs that are over, and of the run before it was resumed."""
        self._partition: Partition | None = None
        self._links = Fallbacks(job, pool, [])
        self._rounds: Rounds | NoBarrierRounds | None = None
        self._first_round_at: float | None = None
        self._batched = False
        self._epoch = self._faults_in_a_row = 0

    async def run(self) -> Outcome:
        """However the run ends, the workers are told to exit."""
        watch = asyncio.ensure_future(self._pool.check_heartbeats())
        bye = m.Bye(1, "The coordinator stopped the run.")
        try:
            outcome = await self._run_with_recovery()
            if outcome.status not in ("failed", "interrupted"):
                bye = m.Bye(0, "")
            elif outcome.failure:
                bye = m.Bye(1, outcome.failure)
            return outcome
        except (InputError, RunError) as error:
            bye = m.Bye(1, str(error))
            raise
        finally:
            watch.cancel()
            await self._pool.shut_down(bye)

    async def _run_with_recovery(self) -> Outcome:
        while True:
            try:
                try:
                    if outcome := await self._run_epoch():
                        return outcome
                except RecoverableFault as fault:
                    if failure := await self._recover(fault):
                        return self._stopped_early(failure)
            except Overdue:
                return self._stopped_early(await self._describe_overdue())
            except RunError as error:
                await self._abort(wait=False)
                return self._stopped_early(str(error))
            except Interrupted:
                await self._abort(wait=False)
                return self._stopped_early(None)

    async def _recover(self, fault: RecoverableFault) -> str | None:
        """Ends the epoch. Returns why the run cannot go on, if it cannot."""
        settings = self._job.settings
        goes_without = settings.on_loss == "continue" and bool(self._pool.active)
        if goes_without and isinstance(self._rounds, NoBarrierRounds):
            self._latest = await self._rounds.salvage() or self._latest
        self._faults_in_a_row += 1
        final = self._faults_in_a_row > settings.restarts
        lost_workers = await self._abort(wait=goes_without or not final)
        reason = lost_workers or str(fault)
        if goes_without and lost_workers:
            self._faults_in_a_row = 0
        elif final:
            return f"{reason} No recovery is left (--restarts)."
        log.warning("%s Going on from round %d.", reason, self._latest.round if self._latest else 0)
        if self._past:
            self._past = replace(self._past, recoveries=self._past.recoveries + 1)
        if not lost_workers:
            await self._back_off()
        return None

    async def _back_off(self) -> None:
        """A link that is down refuses at once, which would use up every try in a moment."""
        seconds, waited = min(2 ** min(self._faults_in_a_row - 1, 8) - 1, 60) / 2, AwakeTimer()
        while waited.elapsed() < seconds and not self._hooks.interrupt.is_set():
            await self._pool.wait_for_change()

    async def _run_epoch(self) -> Outcome | None:
        """Returns None if the run goes on in another stage."""
        pool, start = self._pool, await self._gather_workers()
        holders = pool.active
        lacking = set[int]()
        if self._job.settings.on_loss == "continue":
            lacking = set(range(self._job.topology.size)).difference(
                *(each.nodes.tolist() for each in holders)
            )
        job, start = next_stage(self._job, await self._rescaled(start, lacking), lacking)
        pool.active = [each for each in holders if np.isin(each.nodes, job.present).any()]
        last = self._latest = await self._run_rounds(job, start, self._hooks, self._keep)
        assert self._rounds
        more = job.stage and goes_on(self._job, last, self._rounds.monitor.status)
        if more and not self._hooks.interrupt.is_set():
            await self._keep(last)
            self._faults_in_a_row = 0
            await self._abort(wait=True)
            return None
        if last.on_disk:
            # Now, while the workers are still there to delete their older files.
            await self._keep(last)
        assert self._partition
        assert self._first_round_at
        status = "interrupted" if more else self._rounds.monitor.status or "interrupted"
        hosts = self._partition.hosts
        outcome = Outcome(last, status, self._first_round_at, self._batched, None, hosts)
        outcome = replace(outcome, indirect=frozenset(self._links.indirect))
        sites = self._sites if status != "interrupted" else None
        if sites:
            # A site that has left by `--events` still gets the model.
            pool.active = [
                each for each in holders if each in pool.active or not each.connection.lost
            ]
            outcome = replace(outcome, sites=await sites.evaluate(last, status, job.present))
        if summation := summation_of(self._job, outcome.checkpoint, outcome.status):
            outcome = replace(outcome, summation=await self._sum_hessians(*summation))
        if sites:
            await sites.deliver(self._hooks.converged(outcome))
        return replace(outcome, checkpoint=replace(last, totals=self._totals(self._rounds.ended)))

    async def _rescaled(self, start: Checkpoint, without_worker: set[int]) -> Checkpoint:
        job, sites = self._job, self._sites
        present = newly_present(job, start, without_worker)
        if present is None or not sites:
            return await asyncio.to_thread(rescaled_from_rows, job, start, present)
        if formulation := needs_rescaling(job, start, sites.moments(present)):
            return rescaled(
                job, start, present, formulation, await sites.traits(formulation, present)
            )
        return start

    async def _run_rounds(
        self,
        job: Job,
        start: Checkpoint,
        hooks: Hooks,
        keep: Callable[[Checkpoint], Awaitable[None]],
    ) -> Checkpoint:
        pool = self._pool
        self._epoch += 1
        partition = self._partition = Partition(job, pool.active)
        links = self._links = Fallbacks(job, pool, pool.active)
        pool.on_link_message = links.receive
        deadline = round_deadline(job) + pool.heartbeat_seconds * (job.settings.barrier != "global")
        pool.longest_absence = max(2 * deadline, job.settings.join_timeout)
        await pool.ask(
            lambda worker: partition.start(worker, self._epoch, start, deadline), m.Ready
        )
        if job.long_vectors:
            return_free_memory()
        self._batched |= partition.batched
        await pool.ask(lambda worker: m.Connect(), m.Ready)
        kind = NoBarrierRounds if job.asynchronous else Rounds
        rounds = self._rounds = kind(job, pool, partition, start, hooks)
        pool.on_message = rounds.receive
        self._first_round_at = self._first_round_at or rounds.began
        assert self._past
        return await rounds.run(keep, deadline, sum(self._past.control.values()))

    async def _sum_hessians(self, job: Job, start: Checkpoint) -> Checkpoint:
        """In an epoch of its own. After a fault in it, the finished run leads here again."""

        async def discard(_: Checkpoint) -> None:
            pass

        active = self._pool.active
        if lost_workers := await self._abort(wait=True):
            raise RecoverableFault(lost_workers)
        self._pool.active = active
        last = await self._run_rounds(job, start, Hooks(self._hooks.interrupt), discard)
        if last.round < job.spec.rounds:
            raise Interrupted
        return last

    async def _gather_workers(self) -> Checkpoint:
        """Waits for the workers, and returns the checkpoint that they are to start from."""
        start_point, sites = self._start_point, self._sites
        if not sites and not self._latest:
            # In a thread, so that workers can join while a large graph's spectrum is found.
            self._adopt(await asyncio.to_thread(start_point.checkpoint, self._job))
            self._job.release_local()
        earlier = self._latest or start_point.saved
        # A new run's sites must all be there to agree on the columns.
        unneeded = away(self._job, earlier) if earlier else set[int]()
        if sites and earlier and earlier.site_tables:
            self._assignment.recall_sites(earlier.site_tables)
        await self._assignment.gather(unneeded)
        if sites:
            try:
                while not await sites.survey(earlier):
                    await self._assignment.gather(unneeded)
            except InputError as error:
                # In mid-run it is a failure, which keeps the checkpoint to resume from.
                raise (RunError(str(error)) if self._latest else error) from None
            if not self._latest:
                self._job.spec = await sites.make_spec()
                self._adopt(start_point.checkpoint(self._job, sites.fingerprint))
            assert self._latest
            tables = (
                self._assignment.site_tables() if self._job.running_method.tolerates_loss else None
            )
            self._latest = replace(self._latest, site_hashes=sites.hashes, site_tables=tables)
        assert self._latest
        return self._latest

    def _adopt(self, start: Checkpoint) -> None:
        self._latest, self._past = start, start.totals

    async def _keep(self, fresh: Checkpoint) -> None:
        fresh = replace(fresh, totals=self._totals(perf_counter()))
        if self._hooks.keep:
            await asyncio.to_thread(self._hooks.keep, fresh)
        assert self._latest
        if fresh.round > self._latest.round:
            self._faults_in_a_row = 0
        self._latest = fresh
        if fresh.on_disk:
            return_free_memory()
        if self._sites or fresh.on_disk:
            self._pool.send(self._pool.active, m.Committed(fresh.round))

    def _epoch_totals(self, now: float) -> Totals:
        assert self._partition
        seconds = now - self._rounds.began if self._rounds else 0.0
        return replace(self._partition.totals(), seconds=seconds)

    def _totals(self, now: float) -> Totals:
        assert self._past
        own = Totals.empty(*map(len, (self._past.links, self._past.nodes)))
        traffic = self._pool.traffic
        own = replace(
            own, control=traffic.parts(), kernel=traffic.kernel_counts(), relayed=traffic.relayed
        )
        total = self._past.plus(own)
        return total.plus(self._epoch_totals(now)) if self._partition else total

    async def _abort(self, wait: bool) -> str | None:
        """Ends the epoch on every worker, and returns a sentence on any that were lost."""
        pool, now = self._pool, perf_counter()
        active = pool.active
        await pool.abort(wait)
        if self._past and self._partition:
            reverse = self._job.reverse_entries
            totals = self._epoch_totals(now).with_lost_senders(reverse)
            for worker, nodes in self._partition.nodes.items():
                if worker.connection.lost:
                    rows = entries_of(self._job, nodes)
                    totals = totals.with_lost_worker(rows, reverse, worker.link_bytes)
            self._past = self._past.plus(totals)
        for worker in active:
            worker.counters, worker.rounds, worker.link_bytes = None, 0, 0
        self._partition = self._rounds = None
        pool.active, pool.fault = [], None
        return " ".join(pool.describe_loss(each) for each in active if each.connection.lost) or None

    async def _describe_overdue(self) -> str:
        assert self._rounds
        pool, active, round_ = self._pool, self._pool.active, self._rounds.done
        await self._abort(wait=False)
        replies = [(worker, pool.reply(worker, m.Aborted)) for worker in active]
        silent = [node for worker, reply in replies if not reply for node in worker.nodes]
        awaited = {node for _, reply in replies if reply for node in reply.waiting_for}
        late = sorted(silent or awaited) or [node for worker in active for node in worker.nodes]
        return (
            f"Round {round_} is past its deadline of {round_deadline(self._job):.3g} s "
            f"(--round-timeout), waiting for {self._job.name_nodes(late)}."
        )

    def _stopped_early(self, failure: str | None) -> Outcome:
        if failure and self._latest and self._latest.on_disk and self._hooks.keep:
            failure += (
                f" Round {self._latest.round:,} is saved, and `netqdsg resume` goes on from it."
            )
        if not self._latest or not self._latest.state.arrays:
            raise RunError(failure) if failure else Interrupted
        last = replace(self._latest, totals=self._totals(perf_counter()))
        status = "failed" if failure else "interrupted"
        return Outcome(last, status, self._first_round_at or perf_counter(), self._batched, failure)
