"""A worker: it joins a coordinator, and runs the nodes that it is assigned."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.clock import Timer
from netqdsg.drivers.transport.address import ALL_ADDRESSES, Address, format_address, is_loopback
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.emulator import Emulator
from netqdsg.drivers.transport.heartbeats import Heartbeats
from netqdsg.drivers.transport.listener import HANDSHAKE_SECONDS, Listener, cause_of
from netqdsg.drivers.transport.mesh import Mesh
from netqdsg.drivers.transport.udp import DatagramSocket
from netqdsg.drivers.worker.busy import BusyHeartbeat, look_interval
from netqdsg.drivers.worker.channels import Access, StreamChannels
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.epoch import Epoch, fault_of
from netqdsg.drivers.worker.round_runner import DISK_THREAD
from netqdsg.emulation.model import coordinator_model
from netqdsg.emulation.replay import TraceClock, Traces
from netqdsg.errors import RunError, Shareable
from netqdsg.methods.spec import STANDARD_ERRORS
from netqdsg.problem.rows import Rows
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.liveness import progress_interval
from netqdsg.store.node_files import NodeFiles
from netqdsg.system import expect_acknowledgements

if TYPE_CHECKING:
    from netqdsg.drivers.worker.egress import SiteEgress

_OWN_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1"}
# One for all connections, so that a site takes its questions in order.
_SITE_THREAD = ThreadPoolExecutor(1)


class Worker:
    """Follows the coordinator's messages for as long as one connection to it lasts."""

    def __init__(
        self, config: WorkerConfig, connection: Connection, egress: "SiteEgress | None" = None
    ) -> None:
        self._config, self.connection, self._egress = config, connection, egress
        self._epoch: Epoch | None = None
        self._bye: m.Bye | None = None
        self._answering: asyncio.Task[None] | None = None
        self._ended = asyncio.Event()
        self._timeout = max(config.join_timeout, HANDSHAKE_SECONDS)
        """Until the coordinator's `Welcome` says otherwise."""
        self._heartbeats = Heartbeats(connection, self._timeout)
        self._reported, self._progress = 0.0, 0
        """When it last told of its rounds, and what `Progress` last said."""
        self._busy = BusyHeartbeat(lambda: [config.coordinator], config.credentials, self._timeout)
        self._files = NodeFiles(config.state_folder, config.credentials.run)
        self._private = egress.private_files if egress else None
        self._rows: Rows | None = None
        """Those last dealt, which later epochs use again."""
        self._timer, self._trace_clock = Timer(), TraceClock(perf_counter)
        self._bound: Address = ("", 0)
        self._socket: DatagramSocket | None = None
        self._write: Callable[[bytes], None] = connection.write
        self._read: Callable[[bytes], None] = self._handle
        self._delayed = False
        """Whether those two go through an emulated link."""

    async def run(self, listening: bool, dialled: int = 0) -> m.Bye | None:
        """Returns the coordinator's `Bye`, or None if the connection was lost first.

        Without `listening` it opens no port, so all of its links must be in this process.
        `dialled` is for `Join`.
        """
        config, listener = self._config, Listener(self._config.credentials, self._admit)
        host, port = config.listen or (self._default_host(), 0)
        everywhere = host in ALL_ADDRESSES
        try:
            if listening:
                port = await listener.listen((host, port))
                self._bound = listener.host, port
                self._busy.start()
            if config.advertise:
                host, port = config.advertise[0], config.advertise[1] or port
            elif everywhere:
                host = self.connection.host("sockname")
            info = config.site.info if config.site else None
            self.connection.attach(self._receive, lambda why: self._ended.set(), m.FRAME_LIMIT)
            join = m.Join(config.claims, host, port, info, config.extensions.names(), config.launch)
            join.everywhere, join.allows_relay = everywhere, config.allows_relay
            join.token, join.on_disk, join.dialled = self._busy.token, self._files.nodes(), dialled
            self._send(join)
            self.connection.compress(m.worth_compressing)
            watchdog = asyncio.ensure_future(self._check_heartbeats())
            if config.links:
                watchdog.cancel()
            await self._ended.wait()
            watchdog.cancel()
            # Before the connection closes, after which a launcher ends this process.
            await asyncio.wrap_future(DISK_THREAD.submit(lambda: None))
        finally:
            self._busy.stop()
            self._end_epoch()
            self._timer.cancel()
            listener.close()
            if self._socket:
                self._socket.close()
            self.connection.close()
        return self._bye

    @property
    def progress(self) -> int:
        return self._epoch.runner.progress if self._epoch and self._epoch.runner else 0

    def estimate(self) -> Floats | None:
        """Its first node's coefficients as they stand, if it has got anywhere."""
        if not (self._epoch and (runner := self._epoch.runner) and runner.progress):
            return None
        spec = runner.group.setup.spec
        if spec.method == STANDARD_ERRORS:
            return None
        found = spec.formulation.scaling.coefficients(runner.steppers[0].output()[:1])
        return found if np.isfinite(found).all() else None

    def _default_host(self) -> str:
        """Where it reaches the coordinator from.

        Debian maps a host's own name to loopback. Whoever dials that name means the host as others
        see it, so the worker then listens on every address.
        """
        host = self.connection.host("sockname")
        dialled = self._config.coordinator[0]
        if is_loopback(host) and not (is_loopback(dialled) or dialled in ALL_ADDRESSES):
            return ALL_ADDRESSES[":" in host]
        return host

    async def _check_heartbeats(self) -> None:
        heartbeats = self._heartbeats
        while not heartbeats.overdue:
            await asyncio.sleep(look_interval(self._timeout))
            self._busy.tick(self._timeout)
            self._tell_progress()
            if due := heartbeats.look():
                self._write(m.encode(due))
        self.connection.close(f"it was silent for {heartbeats.liveness.allowed_silence:.3g} s")

    def _tell_progress(self) -> None:
        runner, now = self._epoch and self._epoch.runner, perf_counter()
        if not runner or runner.group.setup.barrier or runner.progress == self._progress:
            return
        if now - self._reported >= progress_interval(self._timeout):
            self._reported, self._progress = now, runner.progress
            self._send(m.Progress(runner.progress))

    async def _admit(self, connection: Connection, route: list[int]) -> None:
        if not route:
            connection.write(m.encode(m.Bye(2, "That is a worker's port: check --coordinator.")))
        if len(route) != 3 or not self._epoch or route[0] != self._epoch.start.epoch:
            raise ProtocolError("this is a worker's port, and it expects no such link")
        self._mesh().attach((route[2], route[1]), connection)
        expect_acknowledgements(
            connection.socket, max(self._timeout, self._epoch.start.longest_stall)
        )

    def _send(self, message: Any) -> None:
        frame = m.encode(self._egress.public_part(message) if self._egress else message)
        self._heartbeats.sent()
        kind, runner = type(message), self._epoch and self._epoch.runner
        if kind is m.Report:
            self._reported = perf_counter()
        # A report follows the sizes at once, and may follow the arrival of a worker that skips.
        leads = kind is m.FrameSizes or (kind is m.Arrived and runner and runner.group.setup.skips)
        self.connection.hold(frame, 0) if leads and not self._delayed else self._write(frame)

    def _receive(self, frame: bytes) -> None:
        # The connection closes right behind a goodbye, which must not wait on an emulated link.
        (self._read if self._delayed and not m.is_bye(frame) else self._handle)(frame)

    def _handle(self, frame: bytes) -> None:
        message = m.decode(frame)
        self._heartbeats.heard(message)
        try:
            if self._egress and isinstance(message, m.Start | m.Restage):
                self._egress.begin_stage(message)
            if not (self._epoch and self._handle_in_epoch(self._epoch, message)):
                self._handle_any_time(message)
        except ProtocolError:
            raise
        except Exception as error:
            self._send(fault_of(error, []))

    def _handle_in_epoch(self, epoch: Epoch, message: Any) -> bool:
        if epoch.runner and epoch.runner.handle(message):
            return True
        match message:
            case m.Connect():
                epoch.connect()
            case m.Restage() | m.Relink():
                epoch.restage(message)
            case m.Committed(round_) if epoch.runner:
                for files in filter(None, (self._private, self._files)):
                    DISK_THREAD.submit(files.forget_before, epoch.runner.group.setup.nodes, round_)
            case m.ScoreModel() if epoch.runner:
                self._send(epoch.runner.score(message))
            case m.Relayed():
                self._mesh().take_relayed(message)
            case m.DialBack(peer):
                self._mesh().dial_back(peer)
            case m.Relay(peer):
                self._mesh().relay(peer, self._send)
            case _:
                return False
        return True

    def _mesh(self) -> Mesh:
        if not (self._epoch and isinstance(self._epoch.channels, StreamChannels)):
            raise ProtocolError("this run has no links over TCP")
        return self._epoch.channels.mesh

    def _handle_any_time(self, message: Any) -> None:
        site, epoch = self._config.site, self._epoch
        match message:
            case m.Welcome(timeout):
                self._timeout = self._heartbeats.liveness.timeout = timeout
                self._heartbeats.heard(message)
                self._busy.tick(timeout)
            case m.Ping():
                self._send(m.Progress(0))
            case m.Start():
                self._begin_epoch(message)
            case m.AskClock(asked):
                self._send(m.Clock(asked, perf_counter()))
            case m.TraceTime(seconds):
                self._trace_clock.set(seconds)
            case m.Abort():
                reply = epoch.aborted() if epoch else m.Aborted(None, [], {})
                self._end_epoch()
                self._send(reply)
            case m.Bye():
                self._bye = message
                self._end_epoch()
                self._ended.set()
            case _ if site and isinstance(message, m.SITE_QUESTIONS):
                self._answering = asyncio.ensure_future(self._answer(site.answer, message))

    async def _answer(self, answer: Callable[[Any], Any], question: Any) -> None:
        """In a thread, so that heartbeats go on while a large table is read."""
        try:
            reply = await asyncio.wrap_future(_SITE_THREAD.submit(answer, question))
        except Exception as error:
            reply = fault_of(error, [])
            reply.reason = Shareable(reply.reason)  # The site has worded it to leave.
        self._send(reply)

    def _begin_epoch(self, start: m.Start) -> None:
        self._end_epoch()
        config = self._config
        self._rows = config.site.rows if config.site else start.rows or self._rows
        socket = self._datagram_socket() if start.routes.datagrams else None
        access = Access(
            self._config.credentials, self.connection.host("peername"), socket, config.links
        )
        files = self._files, self._private
        traces = Traces(start.emulation.traces if start.emulation else (), self._trace_clock)
        extensions = config.extensions
        self._epoch = Epoch(start, self._rows, extensions, self._send, access, *files, traces)
        if config.links:
            self._epoch.connect()
        else:
            self._send(m.Ready())
        if start.emulation and start.emulation.coordinator is not None and not self._delayed:
            link, self._delayed = start.emulation.coordinator, True
            model = coordinator_model(link, start.seed, traces, start.routes.worker)
            emulator = Emulator(model, self._timer)
            self._write = emulator.delayed(0, self.connection.write, count())
            self._read = emulator.delayed(1, self._handle, count())

    def _datagram_socket(self) -> tuple[DatagramSocket, Address]:
        """It has the number of the TCP port, so that one --listen or --advertise serves both."""
        host, port = self._bound
        try:
            self._socket = self._socket or DatagramSocket(self._bound)
        except OSError as error:
            raise RunError(
                f"Cannot use UDP on {format_address(self._bound)} ({cause_of(error)}): choose "
                "another port with --listen."
            ) from None
        return self._socket, (_OWN_HOST.get(host, host), port)

    def _end_epoch(self) -> None:
        if self._answering:
            self._answering.cancel()
        if self._epoch:
            self._epoch.close()
            self._epoch = None
