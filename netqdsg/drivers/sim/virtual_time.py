"""`sim` with no barrier: the nodes' cores in virtual time, over links that lose and reorder."""

import heapq
import math
from dataclasses import astuple
from itertools import count

import numpy as np

from netqdsg.emulation.datagrams import DatagramModel
from netqdsg.emulation.settings import Link
from netqdsg.engine.node.no_barrier_nodes import NoBarrierNodes
from netqdsg.plan.job import Job
from netqdsg.plan.node_setup import node_setup
from netqdsg.store.checkpoint import Checkpoint

# At one moment, frames arrive before any node acts.
_ARRIVE, _ACT = 0, 1
# So that nodes which step at the same moment do not see each other's results.
_LEAST_DELAY = 1e-6


class VirtualTimeNetwork:
    """One stage, from time 0. Computing takes no time, and all chance follows the seed."""

    def __init__(self, job: Job, start: Checkpoint) -> None:
        present, entries = job.present, len(job.entry_nodes)
        slow = job.network.slow[present] if job.network else np.zeros(len(present))
        self.nodes = NoBarrierNodes(node_setup(job, present, start, False), job.extensions, slow)
        links = job.entry_links if job.network else np.tile(astuple(Link()), (entries, 1))
        seed = f"{job.spec.tuning.seed} {start.round}"
        self.model = DatagramModel(links, job.entry_nodes, job.laplacian.indices, seed)
        cores, real = self.nodes.cores, job.link_entries
        ends = zip(
            job.entry_nodes[real].tolist(), job.laplacian.indices[real].tolist(), strict=True
        )
        rows = dict(zip(ends, real.tolist(), strict=True))
        far_ends = {
            (core.neighbours[link], core.node): (place, link)
            for place, core in enumerate(cores)
            for link in core.working
        }
        self._routes = [
            {
                link: (rows[pair], *far_ends[pair])
                for link in core.working
                for pair in [(core.node, core.neighbours[link])]
            }
            for core in cores
        ]
        """By a node's place and link: the model's row, and the place and link at the far end."""
        self.now, self._order = 0.0, count()
        self._queue: list[tuple[float, int, int, int, int, bytes]] = []
        self._alarms = [math.inf] * len(cores)
        for place in range(len(cores)):
            self._set_alarm(place)

    def run(self, steps: int) -> None:
        """Goes on until the nodes have taken this many steps in all."""
        nodes, queue = self.nodes, self._queue
        while nodes.steps < steps:
            self.now, kind, _, place, link, frame = heapq.heappop(queue)
            if kind == _ARRIVE:
                nodes.cores[place].receive(link, frame, self.now)
            elif self._alarms[place] == self.now:
                self._alarms[place] = math.inf
                for link, frame in nodes.advance(place, self.now):
                    self._send(place, link, frame)
            else:
                continue
            self._set_alarm(place)

    def limit_pace(self, shortest_step: float) -> None:
        self.nodes.limit_pace(shortest_step)
        for place in range(len(self._alarms)):
            self._set_alarm(place)

    def _send(self, place: int, link: int, frame: bytes) -> None:
        core, model = self.nodes.cores[place], self.model
        row, far_place, far_link = self._routes[place][link]
        arrival = max(model.arrival(row, len(frame), self.now), self.now + _LEAST_DELAY)
        core.hold_back(link, model.link_free[row], model.radio_free[core.node])
        if not model.loses(row, len(frame)):
            self.deliver(arrival, far_place, far_link, frame)

    def deliver(self, moment: float, place: int, link: int, frame: bytes) -> None:
        heapq.heappush(self._queue, (moment, _ARRIVE, next(self._order), place, link, frame))

    def _set_alarm(self, place: int) -> None:
        moment = max(self.nodes.cores[place].deadline, self.now)
        if moment < self._alarms[place]:
            self._alarms[place] = moment
            heapq.heappush(self._queue, (moment, _ACT, next(self._order), place, 0, b""))
