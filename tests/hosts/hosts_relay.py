"""A stretch of network between two loopback ports, which a test can cut, slow down or read."""

import contextlib
import socket
import threading
import time
import zlib

from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError, frame, split_frame


def inflated(stream):
    """One direction of a connection, with each compressed frame replaced by what it holds."""
    plain, rest, inflater = b"", bytes(stream), zlib.decompressobj(-15)
    if not _is_control(rest):
        return rest
    with contextlib.suppress(ProtocolError):
        while rest:
            body, rest = split_frame(rest)
            packed = body.startswith(b"\xc1")
            plain += frame(inflater.decompress(body[1:] + b"\0\0\xff\xff") if packed else body)
    return plain + rest


def _is_control(stream):
    """After two frames of the handshake comes `Join` or `Welcome`."""
    with contextlib.suppress(ProtocolError):
        for _ in range(3):
            body, stream = split_frame(stream)
        return m.kind_of(body) in (m.Join, m.Welcome)
    return False


class Relay:
    def __init__(self, target, bytes_per_second=None):
        self._streams = []
        self.down = self.silent = False
        """Down, it refuses connections. Silent, it keeps them open and passes nothing on."""
        self._target, self._rate = target, bytes_per_second
        self._sockets = []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def streams(self):
        """All that went one way on each connection, as one who knows the protocol would read it."""
        return list(map(inflated, self._streams))

    def cut(self):
        """Returns how many live connections it broke."""
        sockets, self._sockets = self._sockets, []
        live = sum(each.fileno() >= 0 for each in sockets)
        for each in sockets:
            _hang_up(each)
        return live // 2

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        _hang_up(self._server)
        self._server.close()
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                caller, _ = self._server.accept()
                threading.Thread(target=self._join, args=(caller,), daemon=True).start()

    def _join(self, caller):
        with contextlib.suppress(OSError), caller, socket.socket() as listener:
            if self.down:
                return
            listener.connect(("127.0.0.1", self._target))
            self._sockets += [caller, listener]
            back = threading.Thread(target=self._carry, args=(listener, caller), daemon=True)
            back.start()
            self._carry(caller, listener)
            back.join()

    def _carry(self, source, sink):
        self._streams.append(stream := bytearray())
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(4096):
                if self.silent:
                    continue
                stream += data
                sink.sendall(data)
                if self._rate:
                    time.sleep(len(data) / self._rate)
        _hang_up(source)
        _hang_up(sink)


def _hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def relayed_worker(stage, line=""):
    """A way to start it, and the relays to its coordinator and from its neighbours."""
    port = stage.reserve_port()
    control = stage.closing.enter_context(Relay(stage.port))
    links = stage.closing.enter_context(Relay(port))
    line += f" --listen 127.0.0.1:{port} --advertise 127.0.0.1:{links.port}"
    return lambda: stage.worker(line, port=control.port), control, links
