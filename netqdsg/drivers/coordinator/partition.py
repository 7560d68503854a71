"""Cuts a run into each worker's part, and puts the workers' parts together again."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Ints
from netqdsg.drivers.coordinator.fallbacks import address_for
from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.methods.timetable import NEVER
from netqdsg.plan.job import Job
from netqdsg.plan.node_setup import entries_of, node_setup
from netqdsg.protocol import messages as m
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.totals import DELIVERY_COLUMNS, LINK_UNITS, NODE_UNITS, Totals


def hosts_of(groups: Sequence[Ints], size: int) -> Ints:
    """The worker of each node, or `NO_HOST`."""
    hosts = np.full(size, m.NO_HOST)
    for worker, nodes in enumerate(groups):
        hosts[nodes] = worker
    return hosts


class Partition:
    """One epoch's division of the nodes that are present among the `active` workers."""

    def __init__(self, job: Job, active: Sequence[WorkerHandle]) -> None:
        self._job, self._active = job, list(active)
        self.nodes = {each: each.nodes[np.isin(each.nodes, job.present)] for each in active}
        self.hosts = hosts_of(list(self.nodes.values()), job.topology.size)
        self._entry_hosts = self.hosts[job.laplacian.indices]
        if job.stage and job.timetable:
            self._entry_hosts[job.timetable.first == NEVER] = m.NO_HOST
        self._nonce = secrets.token_bytes(16)
        self.batched = False
        """Whether any worker was told to batch its nodes."""
        self.node_order = np.argsort(np.concatenate(list(self.nodes.values())))
        """Puts the workers' rows, one worker after another, into the order of the nodes."""

    def start(
        self, worker: WorkerHandle, epoch: int, checkpoint: Checkpoint, deadline: float
    ) -> m.Start:
        """The message that starts this worker's nodes from the checkpoint."""
        job, nodes = self._job, self.nodes[worker]
        setup = node_setup(job, nodes, checkpoint, may_batch=not job.settings.isolate)
        self.batched |= setup.batched
        hosts = self._entry_hosts[entries := entries_of(job, nodes)]
        others = np.setdiff1d(hosts, m.NO_HOST)
        peers = {host: address_for(worker, self._active[host]) for host in others}
        routes = m.Routes(
            hosts,
            int(self.hosts[nodes[0]]),
            {str(host): address for host, address in peers.items() if address},
            job.settings.multiplex or job.settings.runtime == "actors",
        )
        if job.settings.runtime == "udp":
            opposite = job.reverse_entries[entries[self._in_use[entries]]]
            routes.datagrams = m.DatagramRoutes(self._nonce, self._labels[opposite])
        emulation = None
        if network := job.network:
            links = job.entry_links[entries]
            emulation = m.Emulation(links, network.slow[nodes], network.coordinator)
        modes = job.long_vectors, job.asynchronous
        return m.Start(epoch, setup, routes, emulation, job.schedule, deadline, *modes)

    @cached_property
    def _in_use(self) -> NDArray[np.bool_]:
        """Whether each entry of L is a link that works."""
        is_link = self._job.entry_nodes != self._job.laplacian.indices
        return np.asarray(is_link & (self._entry_hosts != m.NO_HOST))

    @cached_property
    def _labels(self) -> Ints:
        """Each such entry's place among its worker's."""
        labels = np.zeros(len(self._in_use), int)
        for nodes in self.nodes.values():
            entries = entries_of(self._job, nodes)
            labels[entries] = np.cumsum(self._in_use[entries]) - 1
        return labels

    def totals(self) -> Totals:
        """From each worker's latest counters."""
        total = Totals.empty(len(self._job.entry_nodes), self._job.topology.size)
        kernels = []
        deliveries, rejected = None, 0
        for worker, nodes in self.nodes.items():
            if counters := worker.counters:
                entries, rejected = entries_of(self._job, nodes), rejected + counters.rejected
                total.links[entries] = counters.links / LINK_UNITS
                total.nodes[nodes] = counters.nodes / NODE_UNITS
                if counters.deliveries is not None:
                    if deliveries is None:
                        deliveries = np.zeros((len(total.links), len(DELIVERY_COLUMNS)))
                    deliveries[entries] = counters.deliveries
                total.control["tls"] += counters.tls
                total.control["setup"] += counters.overhead - counters.tls
                kernels.append(counters.kernel or [0, 0, 0])
        sums = [sum(counts) for counts in zip(*kernels, strict=True)]
        return replace(
            total, kernel=sums if any(sums) else None, deliveries=deliveries, rejected=rejected
        )
