"""How two workers reach each other: by either one dialling, or else through the coordinator."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.drivers.transport.address import Address, is_loopback
from netqdsg.engine.orders import RecoverableFault
from netqdsg.plan.job import Job
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError

log = logging.getLogger("netqdsg")

_REMEDY = (
    "A firewall or NAT is the likely cause: open a port for one of them with --listen, and give "
    "--advertise if it is mapped"
)


def address_for(caller: WorkerHandle, owner: WorkerHandle) -> Address | None:
    """What `caller` may dial to reach `owner`. A loopback address never goes to another host."""
    join = owner.join
    if not is_loopback(join.host):
        return join.host, join.port
    origins = [each.connection.host("peername") for each in (caller, owner)]
    if origins[0] == origins[1] or all(map(is_loopback, origins)):
        return join.host, join.port
    on_our_host = is_loopback(origins[1]) or origins[1] == owner.connection.host("sockname")
    return ("", join.port) if join.everywhere and on_our_host else None


class Fallbacks:
    """One epoch's fallbacks. Workers go by their place among the `active` ones."""

    def __init__(self, job: Job, pool: WorkerPool, active: Sequence[WorkerHandle]) -> None:
        self._job, self._pool, self._active = job, pool, list(active)
        self._numbers = {worker: number for number, worker in enumerate(active)}
        self._failures: dict[tuple[int, int], str] = {}
        self.indirect: set[tuple[int, int]] = set()
        """Pairs of workers, both ways, that have links without a socket."""

    def receive(self, worker: WorkerHandle, message: m.Unreached | m.Relayed) -> None:
        sender, peer = self._numbers.get(worker), message.peer
        if sender is None or not 0 <= peer < len(self._active):
            raise ProtocolError("it named a worker that the run does not have")
        if isinstance(message, m.Unreached):
            self._fall_back(sender, peer, message.reason)
        elif (sender, peer) in self.indirect:
            self._pool.traffic.relayed += len(message.data)
            self._pool.send([self._active[peer]], replace(message, peer=sender))

    def _fall_back(self, sender: int, peer: int, reason: str) -> None:
        self._failures[sender, peer] = reason
        ends = self._active[sender], self._active[peer]
        if (peer, sender) not in self._failures:
            self._pool.send(ends[1:], m.DialBack(sender))
            return
        if sender != peer:
            names = " and of ".join(
                self._job.name_nodes(each.nodes)
                for each in sorted(ends, key=self._numbers.__getitem__)
            )
            reasons = f"{self._failures[peer, sender]}; {reason}"
            trouble = f"The workers of {names} cannot dial each other ({reasons}). {_REMEDY}"
            if self._job.settings.no_relay or not all(each.join.allows_relay for each in ends):
                self._pool.report(
                    RecoverableFault(f"{trouble}, or leave out --no-relay.", self._between(*ends))
                )
                return
            log.warning("%s. Their messages are relayed through the coordinator.", trouble)
        self.indirect |= {(sender, peer), (peer, sender)}
        for one, other in {(sender, peer), (peer, sender)}:
            self._pool.send([self._active[one]], m.Relay(other))

    def _between(self, one: WorkerHandle, other: WorkerHandle) -> list[tuple[int, int]]:
        edges = self._job.topology.edges
        joins = np.isin(edges, one.nodes).any(axis=1) & np.isin(edges, other.nodes).any(axis=1)
        return [(low, high) for low, high in edges[joins].tolist()]
