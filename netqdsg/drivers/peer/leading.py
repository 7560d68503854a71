"""The leading peer runs an ordinary coordinator, whose workers' connections lead to the tree."""

import asyncio
from functools import partial
from itertools import groupby

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.coordinator.assignment import Assignment
from netqdsg.drivers.coordinator.coordinator import Coordinator
from netqdsg.drivers.coordinator.pool import WorkerPool
from netqdsg.drivers.hooks import Hooks
from netqdsg.drivers.peer.session import Session
from netqdsg.drivers.transport.connection import Connection, memory_pair
from netqdsg.engine.outcome import Outcome
from netqdsg.engine.peers.merging import Answer
from netqdsg.errors import RunError
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import body_of
from netqdsg.protocol.liveness import progress_interval
from netqdsg.protocol.peers.messages import Part


def _mean_depth(parents: list[int]) -> float:
    hops, above = 0, [node for node in parents if node >= 0]
    while above:
        hops += len(above)
        above = [parents[node] for node in above if parents[node] >= 0]
    return hops / len(parents)


class _OneNodeEach(Assignment):
    """A lost peer ends the session, so no worker ever joins or leaves."""

    async def _check(self, join: m.Join) -> None:
        raise NotImplementedError

    def _assign(self, some_will_do: bool, some_unneeded: bool) -> Ints:
        if len(self._pool.workers) < self._job.topology.size:
            raise RunError("A peer broke the protocol: run the same netqdsg on every host.")
        for node, worker in enumerate(self._pool.workers):
            worker.nodes = np.array([node])
        return np.zeros(0, int)


class Leader:
    def __init__(self, session: Session) -> None:
        self._session, session.at_the_root = session, self._answer_all
        self._ends: list[Connection] = []
        """By node: the other end of the coordinator's connection to it."""
        self._written: list[tuple[int, bytes]] = []

    async def run(self, job: Job, start_point: StartPoint, hooks: Hooks) -> Outcome:
        pool = WorkerPool(job, hooks)
        for node in range(job.topology.size):
            coordinators_end, end = memory_pair()
            end.attach(partial(self._collect, node), lambda reason: None, m.FRAME_LIMIT)
            self._ends.append(end)
            pool.add(coordinators_end, m.Join([], "", 0, m.SiteInfo("", "", None), [], None))
        telling = asyncio.ensure_future(
            self._tell_progress(progress_interval(job.settings.heartbeat_timeout))
        )
        try:
            coordinator = Coordinator(job, start_point, hooks, pool, _OneNodeEach(job, pool))
            return await coordinator.run(_mean_depth(self._session.view.parents))
        finally:
            telling.cancel()

    def close(self) -> None:
        self._written = []
        for end in self._ends:
            end.close()

    async def _tell_progress(self, interval: float) -> None:
        """Reports can be minutes apart, and no node gets far ahead of the leader's own."""
        while True:
            await asyncio.sleep(interval)
            self._answer([(set(range(len(self._ends))), m.Progress(self._session.worker.progress))])

    def _answer_all(self, groups: list[list[Answer]]) -> None:
        for group in groups:
            self._answer(group)

    def _answer(self, group: list[Answer]) -> None:
        for nodes, message in group:
            whole = m.encode(message)
            for node in sorted(nodes):
                self._ends[node].write(whole)

    def _collect(self, node: int, whole: bytes) -> None:
        """All that the coordinator writes in one go is sent together."""
        kind = m.kind_of(body := body_of(whole))
        if kind is m.Bye:
            self._ends[node].close()
        elif kind is not m.Welcome:
            if not self._written:
                asyncio.get_running_loop().call_soon(self._send)
            self._written.append((node, body))

    def _send(self) -> None:
        written, self._written = self._written, []
        for kind, messages in groupby(written, lambda each: m.kind_of(each[1])):
            nodes_by_body: dict[bytes, list[int]] = {}
            for node, body in messages:
                nodes_by_body.setdefault(body, []).append(node)
            self._session.down([Part(nodes, body) for body, nodes in nodes_by_body.items()])
            if kind is m.Deliver:
                # A peer that misses the model gets it with the `Ending`.
                self._answer([(set(nodes), m.Ready()) for nodes in nodes_by_body.values()])
