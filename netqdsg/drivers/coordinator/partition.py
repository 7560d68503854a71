"""Cuts a run into each worker's part, and puts the workers' parts together again."""

import secrets
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.coordinator.fallbacks import address_for
from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.plan.node_setup import node_setup
from netqdsg.plan.stage import Stage, links_to_make
from netqdsg.plan.turns import may_skip
from netqdsg.protocol import messages as m
from netqdsg.protocol.packets import udp_header
from netqdsg.protocol.relinking import difference
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.totals import (
    DELIVERY_COLUMNS,
    LINK_UNITS,
    NODE_UNITS,
    PACKETS_SENT,
    SENT,
    Totals,
)

# What the kernel's buffers take for certain while the receiver is computing.
_BUFFERED_BYTES = 1 << 16


def hosts_of(groups: Sequence[Ints], size: int) -> Ints:
    """The worker of each node, or `NO_HOST`."""
    hosts = np.full(size, m.NO_HOST)
    for worker, nodes in enumerate(groups):
        hosts[nodes] = worker
    return hosts


class Partition:
    """One epoch's division of the nodes among the `active` workers. `first` is its first stage."""

    def __init__(self, first: Stage, active: Sequence[WorkerHandle]) -> None:
        job, self._active = first.job, list(active)
        self._job, self.held = job, {each: np.sort(each.nodes) for each in active}
        self.hosts = hosts_of(list(self.held.values()), job.topology.size)
        self._made = links_to_make(first) & (self.hosts[job.entries.columns] != m.NO_HOST)
        self._nonce = secrets.token_bytes(16)
        self._setups: dict[WorkerHandle, m.NodeSetup] = {}
        """The last that each worker was given, without the state."""
        self.batched = False
        """Whether any worker was told to batch its nodes."""

    def shares(self, stage: Stage) -> dict[WorkerHandle, Ints]:
        """The nodes that are present, for each worker that has any."""
        own = {each: nodes[np.isin(nodes, stage.present)] for each, nodes in self.held.items()}
        return {worker: nodes for worker, nodes in own.items() if len(nodes)}

    def _setup(
        self, worker: WorkerHandle, stage: Stage, start: Checkpoint | None
    ) -> m.NodeSetup | None:
        nodes = self.held[worker][np.isin(self.held[worker], stage.present)]
        if not len(nodes):
            return None
        setup = node_setup(stage, nodes, start, may_batch=not self._job.settings.isolate)
        setup.skips = may_skip(stage, nodes)
        self._setups[worker] = replace(setup, state=NodeArrays(), references=NodeArrays())
        self.batched |= setup.batched
        return setup

    def restage(
        self, worker: WorkerHandle, stage: Stage, start: Checkpoint | None
    ) -> m.Restage | m.Relink:
        """The message for a later stage. With no checkpoint, it holds only what has changed."""
        earlier, setup = self._setups.get(worker), self._setup(worker, stage, start)
        return difference(earlier, setup) if earlier and setup and not start else m.Restage(setup)

    def start(
        self, worker: WorkerHandle, epoch: int, stage: Stage, start: Checkpoint, deadline: float
    ) -> m.Start:
        """The message that starts this worker's epoch from the checkpoint."""
        job, nodes = self._job, self.held[worker]
        entries, rows = job.entries.of(nodes), None
        if job.rows and nodes.tolist() != worker.dealt:
            rows, worker.dealt = job.rows.of(nodes), nodes.tolist()
        emulation = None
        if network := job.network:
            links = job.entry_settings[entries]
            traces = network.traces_of(links)
            emulation = m.Emulation(links, network.slow[nodes], network.coordinator, traces)
        longest, stalls = _longest_frame(stage)
        return m.Start(
            epoch,
            job.entries.take(nodes),
            rows,
            self._setup(worker, stage, start),
            self._routes(worker, entries),
            emulation,
            stage.spec.tuning.seed,
            stage.first_round,
            deadline,
            longest,
            deadline * stalls,
            stage.long_vectors,
            job.no_barrier,
        )

    def _routes(self, worker: WorkerHandle, entries: Ints) -> m.Routes:
        job, made = self._job, self._made[entries]
        hosts = np.where(made, self.hosts[job.entries.columns[entries]], m.NO_HOST)
        if job.among_peers:
            return m.Routes(hosts, self._active.index(worker), {}, False)
        peers = {host: address_for(worker, self._active[host]) for host in np.unique(hosts[made])}
        routes = m.Routes(
            hosts,
            self._active.index(worker),
            {str(host): address for host, address in peers.items() if address},
            job.settings.multiplex or job.settings.runtime == "actors",
        )
        if job.sites:
            neighbours = job.entries.columns[entries[made]].tolist()
            routes.names = {str(node): job.topology.names[node] for node in neighbours}
        if job.settings.runtime == "udp":
            opposite = job.entries.reverse[entries[made]]
            routes.datagrams = m.DatagramRoutes(self._nonce, self._labels[opposite])
        return routes

    @cached_property
    def _labels(self) -> Ints:
        """For each link that is made: its place among those of its worker."""
        labels = np.zeros(len(self._made), int)
        for nodes in self.held.values():
            entries = self._job.entries.of(nodes)
            labels[entries] = np.cumsum(self._made[entries]) - 1
        return labels

    def totals(self) -> Totals:
        """From each worker's latest counters."""
        return self._with_wire(self._counted())

    def _counted(self) -> Totals:
        total = Totals.empty(len(self._job.entries), self._job.topology.size)
        kernels = []
        deliveries, rejected = None, 0
        for worker, nodes in self.held.items():
            if counters := worker.counters:
                entries, rejected = self._job.entries.of(nodes), rejected + counters.rejected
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

    def final_totals(self) -> Totals:
        """The same for an epoch that is over, with what is known of any lost worker's links."""
        entries = self._job.entries
        totals = self._counted().with_lost_senders(entries.reverse)
        for worker, nodes in self.held.items():
            if worker.connection.lost and not worker.idle:
                totals = totals.with_lost_worker(
                    entries.of(nodes), entries.reverse, worker.link_bytes
                )
        return self._with_wire(totals)

    def _with_wire(self, totals: Totals) -> Totals:
        if self._job.settings.runtime == "udp" and totals.deliveries is not None:
            header = udp_header(self._active[0].connection.host("peername"))
            packets = totals.deliveries[:, PACKETS_SENT].sum()
            return replace(totals, wire=round(totals.links[:, SENT].sum() + header * packets))
        # Both ends count each way, so what a lost worker sent is known from its neighbours.
        ways: Counter[tuple[int, int]] = Counter()
        for own, worker in enumerate(self._active):
            if (wire := worker.counters.wire if worker.counters else []) is None:
                return replace(totals, wire=None)
            for other, sent, received in wire:
                for way, count in (((own, other), sent), ((other, own), received)):
                    ways[way] = max(ways[way], count)
        return replace(totals, wire=ways.total())


def _longest_frame(stage: Stage) -> tuple[int, bool]:
    """The limit on a neighbour's frames, and whether one could fill the kernel's buffers."""
    method, dimension = stage.method, stage.spec.formulation.dimension
    # A message in float64 and, on a new link, its reference.
    vectors = 16 * method.message_vectors * dimension + 64
    if issubclass(method, LinkMethod) and not stage.job.no_barrier:
        return m.FRAME_LIMIT, 8 * dimension * dimension > _BUFFERED_BYTES
    limit = m.FRAME_LIMIT if stage.job.extensions.has_plugin else vectors
    return limit, 8 * dimension > _BUFFERED_BYTES
