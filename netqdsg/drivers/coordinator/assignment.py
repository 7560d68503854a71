"""Who may join, and which nodes each worker gets."""

import asyncio
import logging
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.drivers.launch.base import Launcher
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.listener import HANDSHAKE_SECONDS
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.engine.orders import RecoverableFault
from netqdsg.errors import InputError, RunError
from netqdsg.graph.placement import place
from netqdsg.plan.job import Job
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError
from netqdsg.system import usable_cores

log = logging.getLogger("netqdsg")

# A site's `Join` lists its columns, and this leaves room for a million long names.
_JOIN_LIMIT = 1 << 26
# A cap on memory, not a measured optimum: each worker loads its own numpy and scipy.
_MOST_DEFAULT_WORKERS = 8
_FIRST_REMINDER_SECONDS = 10.0


def worker_groups(job: Job) -> list[Ints]:
    """The nodes of each worker that a launcher starts."""
    settings, size = job.settings, job.topology.size
    count = settings.workers or min(max(usable_cores(), 2), _MOST_DEFAULT_WORKERS)
    count = 1 if settings.runtime == "actors" else min(count, size)
    return place(job.laplacian, np.arange(size), count, settings.multiplex)


class Assignment(ABC):
    """Lets workers into the pool, and shares the nodes among them."""

    def __init__(self, job: Job, pool: WorkerPool) -> None:
        self._job, self._pool = job, pool
        self._gave_up = ""
        """A sentence on the last site that came, and could not take part."""
        self._may_lack_workers = job.settings.on_loss == "continue"
        self._gathered: set[WorkerHandle] | None = None
        """The workers that were there when the nodes were last shared out."""
        self._lacking = False
        self._site_tables: dict[int, str] = {}

    async def admit(self, connection: Connection, route: list[int]) -> None:
        """Reads a new connection's `Join`, and adds the worker to the pool or turns it away."""
        if len(route) == 1:
            self._pool.add_second(connection, route[0])
            return
        if route:
            raise ProtocolError("this is the coordinator's port, not a worker's")
        connection.decoder.limit = _JOIN_LIMIT
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            join = m.decode(await connection.next_frame())
        if not isinstance(join, m.Join):
            raise ProtocolError("it did not ask to join")
        try:
            await self._check(join)
        except InputError as error:
            log.warning("Refused a worker from %s: %s", connection.host("peername"), error)
            connection.write(m.encode(m.Bye(2, str(error))))
            connection.close()
        else:
            self._pool.add(connection, join)

    async def gather(self, unneeded: set[int]) -> None:
        """Waits until all nodes but the `unneeded` have a worker, and makes those workers active.

        Under `--on-loss continue` some will do, once the run has begun or the wait is over.
        """
        pool, timer, timeout = self._pool, AwakeTimer(), self._job.settings.join_timeout
        reminder, name = _FIRST_REMINDER_SECONDS, self._job.name_nodes

        def complete() -> bool:
            nonlocal reminder
            late = timer.elapsed() > timeout
            some_will_do = self._may_lack_workers and (late or self._gathered is not None)
            missing = self._assign(some_will_do, bool(unneeded))
            self._lacking = self._may_lack_workers and len(missing) > 0
            if not len(missing := np.setdiff1d(missing, list(unneeded))):
                return True
            if some_will_do and len(missing) + len(unneeded) < self._job.topology.size:
                if self._gathered is None:
                    log.warning("Starting without %s, for which no worker has come.", name(missing))
                return True
            if late:
                raise RunError(
                    f"No worker came for {name(missing)} in {timeout:g} s (--join-timeout)."
                    + self._gave_up
                )
            if timer.elapsed() > reminder:
                reminder *= 3
                log.info("Still waiting for workers for %s.", name(missing))
            return False

        await pool.until(complete)
        pool.active = [worker for worker in pool.workers if len(worker.nodes)]
        pool.active.sort(key=lambda worker: int(worker.nodes[0]))
        self._gathered = set(pool.workers)

    def site_tables(self) -> list[str]:
        """For each node: how its site's table is known, if it has had one."""
        return [self._site_tables.get(node, "") for node in range(self._job.topology.size)]

    def recall_sites(self, tables: list[str]) -> None:
        """Lets sites that claim no node have those that they had, by `site_tables`."""
        self._site_tables = {node: table for node, table in enumerate(tables) if table}

    def has_newcomer(self) -> bool:
        """Whether a worker has come since then, while some nodes have none."""
        return self._lacking and not (self._gathered or set()).issuperset(self._pool.workers)

    @abstractmethod
    async def _check(self, join: m.Join) -> None:
        """Raises `InputError` to turn the worker away."""

    @abstractmethod
    def _assign(self, some_will_do: bool, some_unneeded: bool) -> Ints:
        """Gives workers their nodes, and returns the nodes that are left without."""


class LaunchedAssignment(Assignment):
    """Workers that we start, and start again."""

    def __init__(
        self,
        job: Job,
        pool: WorkerPool,
        launcher: Launcher,
        config: WorkerConfig,
        groups: list[Ints],
    ):
        super().__init__(job, pool)
        self._launcher, self._config, self._groups = launcher, config, groups
        self._awaited: set[int] = set()

    async def _check(self, join: m.Join) -> None:
        if join.launch not in self._awaited:
            raise InputError("This run starts its own workers.")
        self._awaited.remove(join.launch)

    async def gather(self, unneeded: set[int]) -> None:
        """Workers that are on their way are awaited in any case."""
        await super().gather(set())

    def launch(self) -> None:
        """Starts each worker that is neither here nor on its way."""
        present = {worker.join.launch for worker in self._pool.workers}
        for number in range(len(self._groups)):
            if number not in present and number not in self._awaited:
                self._awaited.add(number)
                self._launcher.start(replace(self._config, launch=number))

    def _assign(self, some_will_do: bool, some_unneeded: bool) -> Ints:
        for number in sorted(self._awaited):
            if exit_reason := self._launcher.exit_reason(number):
                self._awaited.remove(number)
                nodes = self._job.name_nodes(self._groups[number])
                raise RecoverableFault(
                    f"The worker of {nodes} was lost before it joined: {exit_reason}."
                )
        if not some_will_do:
            self.launch()
        for worker in self._pool.workers:
            worker.nodes = self._groups[worker.join.launch or 0]
        here = {worker.join.launch for worker in self._pool.workers}
        missing = [nodes for number, nodes in enumerate(self._groups) if number not in here]
        if some_will_do and not here and not self._awaited:
            raise RunError("Every worker was lost.")
        return np.concatenate([np.zeros(0, int), *missing])
