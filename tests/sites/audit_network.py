"""Sites on a path, behind relays that count what each one's sockets send."""

import contextlib
import json
import select
import socket
import threading
from collections import Counter

from hosts_relay import Relay
from hosts_stage import wait_for


def read_log(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


class _CountingRelay(Relay):
    """It reads each direction to its end, even once the other end has gone."""

    def __init__(self, target):
        self.from_callers, self.from_listener, self.open = [], [], set()
        super().__init__(target)

    def _carry(self, source, sink):
        self.open.add(source)
        sizes = self.from_callers if source.getsockname()[1] == self.port else self.from_listener
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                sizes.append(len(data))
                with contextlib.suppress(OSError):
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
        self.open.remove(source)


class CountedSites:
    """Site n has site{n}.csv and logs to audit{n}.jsonl. If `blocked`, none can be dialled."""

    def __init__(self, stage, options="", blocked=False, size=3):
        self._stage, self._options = stage, options
        enter = stage.closing.enter_context
        self.ports = [stage.reserve_port() for _ in range(size)]
        self._control = [enter(_CountingRelay(stage.port)) for _ in range(size)]
        self._links = [enter(_CountingRelay(port)) for port in self.ports]
        self._advertised = [stage.reserve_port() if blocked else x.port for x in self._links]
        self._datagram_bytes, self._udp = [0] * size, []

    def lead(self, line):
        """Starts the coordinator. Until it listens, a relay would not read its callers."""
        leader = self._stage.coordinator(f"--sites --topology path:{len(self.ports)} {line}")
        leader.says("waits for workers")
        return leader

    def run(self, line):
        for command in [self.lead(line), *map(self.start, range(len(self.ports)))]:
            command.ends(0)

    def start(self, n):
        return self._stage.worker(
            f"--node {n} --data site{n}.csv --audit audit{n}.jsonl --state state{n} "
            f"--listen :{self.ports[n]} --advertise :{self._advertised[n]} {self._options}",
            port=self._control[n].port,
        )

    def carry_datagrams(self, lose_every):
        for port in self._advertised:
            self._udp.append(own := socket.socket(type=socket.SOCK_DGRAM))
            self._stage.closing.enter_context(own).bind(("127.0.0.1", port))
        threading.Thread(target=self._forward, args=(lose_every,), daemon=True).start()

    def _forward(self, lose_every):
        seen = 0
        with contextlib.suppress(OSError, ValueError):
            while True:
                for own in select.select(self._udp, [], [], 0.1)[0]:
                    # It stays in the queue until it is counted.
                    data, (_, port) = own.recvfrom(2048, socket.MSG_PEEK)
                    sender, seen = self.ports.index(port), seen + 1
                    self._datagram_bytes[sender] += len(data)
                    own.recv(2048)
                    if seen % lose_every:
                        to = "127.0.0.1", self.ports[self._udp.index(own)]
                        self._udp[sender].sendto(data, to)

    def log(self, n):
        return read_log(self._stage.folder / f"audit{n}.jsonl")

    def logged(self, n):
        """The bytes in its log, by the socket's other end. On a path the lower node dials."""
        totals, control = Counter(), f"127.0.0.1:{self._control[n].port}"
        unnamed = {"caller": f"node {n - 1}", "neighbour": f"node {n + 1}"}
        for line in self.log(n):
            to = unnamed.get(line["to"], line["to"])
            totals["coordinator" if line["address"] == control else to] += line["bytes"]
        return totals

    def counted(self, n, to_strangers=b""):
        """The same from the relays, once all sites have ended."""
        relays = self._control + self._links
        wait_for(lambda: not any(each.open for each in relays), "the relays to drain")
        totals = {"coordinator": sum(self._control[n].from_callers)}
        totals[f"node {n - 1}"] = sum(self._links[n].from_listener) + len(to_strangers)
        totals[f"node {n + 1}"] = sum(sum(x.from_callers) for x in self._links[n + 1 : n + 2])
        return {to: size for to, size in totals.items() if size}

    def datagram_bytes(self, n):
        wait_for(lambda: not select.select(self._udp, [], [], 0)[0], "the datagrams to be counted")
        return self._datagram_bytes[n]
