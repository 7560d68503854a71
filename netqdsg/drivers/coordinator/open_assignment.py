"""Assigns nodes to workers that others start."""

import asyncio
import logging
from operator import attrgetter

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.coordinator.assignment import Assignment
from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.errors import InputError
from netqdsg.graph.placement import place
from netqdsg.protocol import messages as m

log = logging.getLogger("netqdsg")


class OpenAssignment(Assignment):
    """Some workers claim nodes, the rest share what is left or stand by."""

    def _claims(self, join: m.Join) -> set[int]:
        return {self._job.topology.number(name) for name in join.claims}

    async def _check(self, join: m.Join) -> None:
        job, pool = self._job, self._pool
        if bool(job.sites) != (join.site is not None):
            raise InputError(
                "The sites of this run keep their own rows: start the worker with --data."
                if job.sites
                else "The coordinator deals its own rows: start it with --sites, or drop --data."
            )
        if join.extensions != job.extensions.names():
            wanted = " and ".join(job.extensions.names()) or "no code of your own"
            raise InputError(f"Start the worker as the coordinator was started, with {wanted}.")
        claims = self._claims(join)
        if join.site and join.site.trouble and not (job.sites and job.sites.options):
            # The run goes on waiting, since the site may well be started again.
            where = f" for {job.name_nodes(sorted(claims))}" if claims else ""
            self._gave_up = f" The site{where} could not read its table: {join.site.trouble}"
            raise InputError(self._gave_up.strip())
        if join.site and len(claims) > 1:
            raise InputError("A site's table belongs to one node: give --node once.")
        # A worker that restarts may be back before its death is noticed, so ask the holders first.
        asked: dict[WorkerHandle, int] = {}
        while holders := self._holders(join, claims):
            for holder in holders:
                if holder not in asked:
                    asked[holder] = holder.heard
                    pool.send([holder], m.Ping())
            if all(holder.heard > asked[holder] for holder in holders):
                held = claims & {node for holder in holders for node in self._held(holder)}
                what = job.name_nodes(sorted(held)) if held else "every node"
                raise InputError(f"Another worker already holds {what}.")
            await asyncio.sleep(0.02)
        log.info("A worker joined from %s.", join.host)

    def _held(self, worker: WorkerHandle) -> set[int]:
        return (
            set(worker.nodes.tolist()) if worker in self._pool.active else self._claims(worker.join)
        )

    def _holders(self, join: m.Join, claims: set[int]) -> list[WorkerHandle]:
        workers = self._pool.workers
        claiming = [worker for worker in workers if claims & self._held(worker)]
        return claiming or (
            list(workers) if join.site and len(workers) >= self._job.topology.size else []
        )

    def _assign(self, some_will_do: bool, some_unneeded: bool) -> Ints:
        job, workers = self._job, self._pool.workers
        for worker in workers:
            if worker.join.claims and not len(worker.nodes):
                worker.nodes = np.array(sorted(self._claims(worker.join)), int)
        claimed = [node for worker in workers if worker.join.claims for node in worker.nodes]
        free = np.setdiff1d(np.arange(job.topology.size), claimed)
        flexible = [worker for worker in workers if not worker.join.claims]
        wanted = len(free)
        if job.settings.workers and not job.sites:
            wanted = min(wanted, max(job.settings.workers - (len(workers) - len(flexible)), 1))
        if self._site_tables or ((some_will_do or some_unneeded) and wanted > len(flexible)):
            return self._fill(flexible, place(job.laplacian, free, wanted, False) if wanted else [])
        if wanted > len(flexible):
            # Workers that outlived a fault still have their nodes, so only the others are named.
            left = np.setdiff1d(free, [node for worker in flexible for node in worker.nodes])
            return left if len(left) else free
        # By their tables, so that a site gets the same node whenever it joins.
        flexible.sort(
            key=lambda each: (site.fingerprint, site.file) if (site := each.join.site) else ()
        )
        groups = place(job.laplacian, free, wanted, job.settings.multiplex) if wanted else []
        if not job.sites and any(each.join.on_disk or len(each.nodes) for each in flexible):
            flexible = _by_their_files(flexible, groups)
        for number, worker in enumerate(flexible):
            worker.nodes = groups[number] if number < wanted else free[:0]
        return free[:0]

    def _fill(self, flexible: list[WorkerHandle], groups: list[Ints]) -> Ints:
        """With too few workers: each keeps its nodes, and a site that returns gets its own back."""
        groups, spare = _around(flexible, groups), sorted(flexible, key=lambda x: not len(x.nodes))
        for has_had in (self._has_had, self._has_same_file):
            for worker in list(spare):
                own = [number for number, each in enumerate(groups) if has_had(worker, each)]
                worker.nodes = groups.pop(own[0]) if own else worker.nodes[:0]
                if own:
                    spare.remove(worker)
        # A new site takes a node that has never had one, if there is any.
        groups.sort(key=lambda nodes: int(nodes[0]) in self._site_tables)
        for worker in spare[: len(groups)]:
            worker.nodes = groups.pop(0)
        return np.concatenate([np.zeros(0, int), *groups])

    def _has_had(self, worker: WorkerHandle, nodes: Ints) -> bool:
        if (site := worker.join.site) and not len(worker.nodes):
            return self._site_tables.get(int(nodes[0])) == _table_name(site)
        return bool(np.array_equal(nodes, worker.nodes))

    def _has_same_file(self, worker: WorkerHandle, nodes: Ints) -> bool:
        """For a site whose table has gained rows, and with them another fingerprint."""
        site, known = worker.join.site, self._site_tables.get(int(nodes[0]), "")
        return site is not None and known.partition(" ")[2] == site.file

    def site_tables(self) -> list[str]:
        for worker in self._pool.active:
            if site := worker.join.site:
                self._site_tables[int(worker.nodes[0])] = _table_name(site)
        return super().site_tables()


def _table_name(site: m.SiteInfo) -> str:
    return f"{site.fingerprint} {site.file}"


def _around(workers: list[WorkerHandle], groups: list[Ints]) -> list[Ints]:
    """The groups, or where they would part a worker from its nodes: the workers' own, and the rest.

    That happens once a worker that claimed its nodes is lost.
    """
    free = np.concatenate([np.zeros(0, int), *groups])
    held = [x.nodes for x in workers if len(x.nodes) and np.isin(x.nodes, free).all()]
    if all(any(np.array_equal(nodes, group) for group in groups) for nodes in held):
        return list(groups)
    rest = np.setdiff1d(free, np.concatenate(held))
    return [*held, rest] if len(rest) else held


def _by_their_files(workers: list[WorkerHandle], groups: list[Ints]) -> list[WorkerHandle]:
    """The workers in the order of the groups of nodes whose state they have, then any others."""
    spare, holders = list(workers), {}
    for held in (attrgetter("nodes"), attrgetter("join.on_disk")):
        for number, group in enumerate(groups):
            holder = next((each for each in spare if np.isin(group, held(each)).all()), None)
            if holder and number not in holders:
                holders[number] = holder
                spare.remove(holder)
    return [holders.get(number) or spare.pop(0) for number in range(len(groups))] + spare
