"""The coordinator's connections to its workers: messages, replies and heartbeats."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.coordinator.control_traffic import ControlTraffic
from netqdsg.drivers.hooks import Hooks
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.heartbeats import Heartbeats
from netqdsg.engine.orders import Interrupted, RecoverableFault
from netqdsg.errors import InputError, RunError
from netqdsg.plan.job import Job
from netqdsg.protocol import messages as m
from netqdsg.protocol.liveness import progress_interval

T = TypeVar("T")

# How long a run that is ending waits for its workers: short enough for Ctrl-C to feel prompt.
_SHUTDOWN_SECONDS = 1.5
_HEARTBEAT_LIMIT = 64


@dataclass(eq=False)
class WorkerHandle:
    """The coordinator's record of one connected worker."""

    connection: Connection
    join: m.Join
    nodes: Ints = field(default_factory=lambda: np.zeros(0, int))
    replies: deque[Any] = field(default_factory=deque)
    absence: AwakeTimer = field(default_factory=AwakeTimer)
    """Since its event loop last sent anything. While it is busy, a thread sends its heartbeats."""
    heard: int = 0
    """The count of its messages so far."""
    rounds: int = 0
    link_bytes: int = 0
    """With no barrier: what it had sent by the last poll, which may be later than `counters`."""
    aborting: bool = False
    idle: bool = False
    """Whether none of its nodes is present, so that to lose it is no fault."""
    dealt: list[int] = field(default_factory=list)
    """The nodes whose rows it has."""
    counters: m.Counters | None = None


class WorkerPool:
    """All connected `workers`. The `active` ones hold nodes, and the rest stand by."""

    def __init__(self, job: Job, hooks: Hooks) -> None:
        self._job, self._hooks = job, hooks
        self.workers: list[WorkerHandle] = []
        self.active: list[WorkerHandle] = []
        self.fault: Exception | None = None
        self.on_message: Callable[[WorkerHandle, Any], bool] = lambda worker, message: False
        """Takes the messages of the rounds. Those that it declines are replies."""
        self.on_link_message: Callable[[WorkerHandle, Any], None] = lambda worker, message: None
        self.on_timeline_message: Callable[[WorkerHandle, Any], None] = lambda worker, message: None
        self.longest_absence = job.settings.join_timeout
        """A busy worker is given up after this, so that one which hangs in set-up is noticed."""
        self.progress_seconds = progress_interval(job.heartbeat_timeout)
        self._heartbeats: dict[WorkerHandle, Heartbeats] = {}
        self.changed = asyncio.Event()
        self.traffic = ControlTraffic()

    def add(self, connection: Connection, join: m.Join) -> None:
        """Takes over the connection of a worker that was let in."""
        worker = WorkerHandle(connection, join)
        self.workers.append(worker)
        self.traffic.connections.append(connection)
        self.traffic.dialled += join.dialled
        self._heartbeats[worker] = Heartbeats(connection, self._job.heartbeat_timeout)
        connection.compress(m.worth_compressing)
        connection.attach(
            lambda frame: self._receive(worker, frame),
            lambda reason: self._lose(worker, reason),
            m.FRAME_LIMIT,
        )
        self.send([worker], m.Welcome(self._job.heartbeat_timeout))
        self.changed.set()

    def add_second(self, connection: Connection, token: int) -> None:
        """Takes the connection on which a busy worker's thread sends heartbeats."""
        worker = next((each for each in self.workers if each.join.token == token), None)
        if not worker:
            connection.close()
            return

        def heard(frame: bytes) -> None:
            self.traffic.by_kind[m.Heartbeat] += len(frame)
            if not worker.connection.lost:
                self._heartbeats[worker].heard_elsewhere()

        self.traffic.connections.append(connection)
        connection.attach(heard, lambda reason: None, _HEARTBEAT_LIMIT)

    def send(self, workers: Sequence[WorkerHandle], message: Any, more: bool = False) -> None:
        """With `more`, it shares a packet with a message that follows in this turn of the loop."""
        frame, kind = m.encode(message), type(message)
        for worker in workers:
            if not (connection := worker.connection).lost:
                if kind is not m.Heartbeat:
                    self._heartbeats[worker].sent()
                connection.hold(frame, 0) if more else connection.write(frame)
                self.traffic.by_kind[kind] += connection.last_sent

    def _receive(self, worker: WorkerHandle, frame: bytes) -> None:
        message = m.decode(frame)
        self.traffic.by_kind[type(message)] += worker.connection.last_received
        self._heartbeats[worker].heard(message)
        worker.heard += 1
        if isinstance(message, m.Heartbeat):
            pass
        elif isinstance(message, m.Progress):
            worker.rounds = max(worker.rounds, message.rounds)
        elif isinstance(message, m.Clock | m.TimelinePart):
            self.on_timeline_message(worker, message)
        elif worker.aborting and not isinstance(message, m.Aborted):
            pass
        elif isinstance(message, m.Relayed | m.Unreached):
            self.on_link_message(worker, message)
        elif isinstance(message, m.Fault):
            self.report(self._explain(worker, message))
        elif worker in self.active and not self.on_message(worker, message):
            worker.replies.append(message)
            self.changed.set()

    def _explain(self, worker: WorkerHandle, fault: m.Fault) -> Exception:
        if fault.kind in ("link", "silence"):
            ends = zip(fault.nodes[::2], fault.nodes[1::2], strict=False)
            reason = (
                f"The link between {self._job.name_nodes(fault.nodes[:2])} failed: {fault.reason}."
            )
            return RecoverableFault(
                reason, [(min(x), max(x)) for x in ends], fault.kind == "silence"
            )
        where = self._job.name_nodes(fault.nodes or worker.nodes)
        return (InputError if fault.kind == "input" else RunError)(f"At {where}: {fault.reason}")

    def _lose(self, worker: WorkerHandle, reason: str) -> None:
        self.workers.remove(worker)
        del self._heartbeats[worker]
        if worker in self.active and not worker.idle:
            self.report(RecoverableFault(self.describe_loss(worker)))
        self.changed.set()

    def describe_loss(self, worker: WorkerHandle) -> str:
        nodes = self._job.name_nodes(worker.nodes)
        return f"The worker of {nodes} was lost: {worker.connection.lost}."

    def report(self, fault: Exception) -> None:
        """Records a fault. The first one stands, unless one comes that cannot be recovered from."""
        if self.fault is None or (
            isinstance(self.fault, RecoverableFault) and not isinstance(fault, RecoverableFault)
        ):
            self.fault = fault
        self.changed.set()

    async def check_heartbeats(self) -> None:
        """Sends ours, and closes the connection of any worker that falls silent. Never returns."""
        received = dict[WorkerHandle, int]()
        while True:
            await asyncio.sleep(self.progress_seconds / 4)
            before, received = received, {each: each.connection.received for each in self.workers}
            for worker, count in received.items():
                if count != before.get(worker) or worker.connection.in_memory:
                    worker.absence.reset()
                if not worker.connection.lost:
                    self._look_at(worker, self._heartbeats[worker])

    def _look_at(self, worker: WorkerHandle, heartbeats: Heartbeats) -> None:
        due, silence = heartbeats.look(), heartbeats.liveness.allowed_silence
        if worker.absence.elapsed() > (longest := self.longest_absence + silence):
            worker.connection.close(f"it was busy for {longest:.3g} s (--round-timeout)")
        elif heartbeats.overdue:
            worker.connection.close(f"it was silent for {silence:.3g} s (--heartbeat-timeout)")
        elif due:
            self.send([worker], due)

    async def wait_for_change(self) -> None:
        """Returns when a message or worker arrives, or after 50 ms so that timeouts are seen."""
        self.changed.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.05):
                await self.changed.wait()

    def raise_fault(self) -> None:
        if self.fault:
            raise self.fault

    async def until(self, done: Callable[[], bool]) -> None:
        """Waits for `done`, unless a fault or an interrupt comes first, which it raises."""
        while True:
            self.raise_fault()
            if done():
                return
            if self._hooks.interrupt.is_set():
                raise Interrupted
            await self.wait_for_change()

    async def ask(
        self,
        question: Callable[[WorkerHandle], Any],
        answer: type[T],
        only: Sequence[WorkerHandle] | None = None,
    ) -> list[T]:
        """Sends each active worker, or `only` some, its `question`. Returns their answers."""
        asked = self.active if only is None else only
        for worker in asked:
            worker.replies.clear()
            self.send([worker], question(worker))

        def settled(worker: WorkerHandle) -> bool:
            gone = worker.idle and worker.connection.lost
            return bool(gone) or self.reply(worker, answer) is not None

        await self.until(lambda: all(map(settled, asked)))
        return [reply for each in asked if (reply := self.reply(each, answer)) is not None]

    async def abort(self, wait: bool) -> None:
        """Ends the epoch, and takes the last counters of each worker that answers in time.

        Without `wait`, slow workers get only a moment.
        """
        self.on_message = lambda worker, message: False
        self.on_link_message = lambda worker, message: None
        for worker in self.active:
            worker.aborting = True
            worker.replies.clear()
        self.send(self.active, m.Abort())
        waited, longest = AwakeTimer(), 3 * self._job.heartbeat_timeout
        while pending := [
            each
            for each in self.active
            if not (each.connection.lost or self.reply(each, m.Aborted))
        ]:
            hurried = not wait or self._hooks.interrupt.is_set()
            if hurried and waited.elapsed() > _SHUTDOWN_SECONDS:
                break
            if waited.elapsed() > longest:
                pending[0].connection.close("it did not stop when asked")
            await self.wait_for_change()
        for worker in self.active:
            worker.aborting = False
            if (reply := self.reply(worker, m.Aborted)) and reply.counters:
                worker.counters = reply.counters

    def dismiss(self, worker: WorkerHandle, reason: str) -> None:
        """Turns away an active worker whose input was refused. The run goes on without it."""
        self.active, self.fault = [each for each in self.active if each is not worker], None
        self.send([worker], m.Bye(2, reason))
        worker.connection.close()

    async def shut_down(self, bye: m.Bye) -> None:
        """Sends `bye`, and lets the workers close first: a reset from our end could discard it."""
        self.send(self.workers, bye)
        waited = AwakeTimer()
        try:
            while self.workers and waited.elapsed() < _SHUTDOWN_SECONDS:
                await self.wait_for_change()
        finally:
            for connection in self.traffic.connections:
                connection.close()

    @staticmethod
    def reply(worker: WorkerHandle, kind: type[T]) -> T | None:
        return next((reply for reply in worker.replies if isinstance(reply, kind)), None)
