"""Gets an epoch ready: waits for the workers, and learns about their nodes what tuning needs."""

import asyncio
from dataclasses import replace

from netqdsg.arrays import Ints
from netqdsg.drivers.coordinator.assignment import Assignment
from netqdsg.drivers.coordinator.pool import WorkerPool
from netqdsg.engine.orders import Gathered
from netqdsg.errors import InputError, RunError
from netqdsg.plan.job import Job
from netqdsg.plan.stage import away
from netqdsg.plan.start_point import StartPoint
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.scaling import Moments
from netqdsg.problem.traits import Traits
from netqdsg.store.checkpoint import Checkpoint


class Gathering:
    def __init__(
        self, job: Job, start_point: StartPoint, pool: WorkerPool, assignment: Assignment
    ) -> None:
        self._job, self._start_point = job, start_point
        self._pool, self._assignment = pool, assignment
        self._statistics = PooledStatistics(job)
        self._first: Checkpoint | None = None
        self.sites = None
        if job.sites:
            from netqdsg.drivers.coordinator.sites import Sites

            self.sites = Sites(job, pool)

    async def gather(self, latest: Checkpoint | None) -> Gathered:
        """Makes the workers that have nodes the pool's active ones."""
        job, start_point = self._job, self._start_point
        if not (self.sites or latest or self._first):
            # In a thread, so that workers can join while a large graph's spectrum is found.
            self._first = await asyncio.to_thread(start_point.checkpoint, job, self._statistics)
            self._statistics.release()
        earlier = latest or self._first or start_point.saved
        # A new run's sites must all be there to agree on the columns.
        unneeded = away(job, earlier.history) if earlier else set[int]()
        if self.sites and earlier and earlier.site_tables:
            self._assignment.recall_sites(earlier.site_tables)
        for worker in self._pool.workers:
            worker.idle = False
        await self._assignment.gather(unneeded)
        if self.sites:
            earlier = await self._survey(latest, earlier, unneeded)
            job = self.sites.job
        assert earlier
        self._first, lacking = None, set[int]()
        if job.settings.on_loss == "continue":
            held = (each.nodes.tolist() for each in self._pool.active)
            lacking = set(range(job.topology.size)).difference(*held)
        return Gathered(job, earlier, lacking)

    async def _survey(
        self, latest: Checkpoint | None, earlier: Checkpoint | None, unneeded: set[int]
    ) -> Checkpoint:
        sites = self.sites
        assert sites
        try:
            while not await sites.survey(earlier):
                await self._assignment.gather(unneeded)
        except InputError as error:
            # In mid-run it is a failure, which keeps the checkpoint to resume from.
            raise (RunError(str(error)) if latest else error) from None
        if not latest:
            spec = earlier.spec if earlier else await sites.make_spec()
            latest = self._start_point.at_sites(sites.job, spec, sites.fingerprint)
        return replace(latest, site_hashes=sites.hashes, site_tables=self._assignment.site_tables())

    async def moments(self, nodes: Ints) -> Moments | None:
        if self.sites:
            return await self.sites.statistics.moments(nodes)
        return await asyncio.to_thread(self._statistics.moments, nodes)

    async def traits(self, formulation: Formulation, nodes: Ints) -> Traits:
        if self.sites:
            return await self.sites.statistics.traits(formulation, nodes)
        traits = await asyncio.to_thread(self._statistics.traits, formulation, nodes)
        self._statistics.release()
        return traits
