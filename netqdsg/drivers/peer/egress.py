"""A site's one way out, for a peer. It also logs what the peer passes on for others."""

from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.connection import Egress, Recipient, Traffic
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.egress import KINDS, SiteEgress
from netqdsg.protocol import codec
from netqdsg.protocol import messages as m
from netqdsg.protocol.peers import messages as peers

PEER_KINDS: dict[type | str, str] = {
    **dict.fromkeys((peers.Greeting, peers.Options), "greeting"),
    peers.Announcements: "announcement",
    **dict.fromkeys((peers.Mark, peers.Done), "status"),
    peers.Heartbeat: "heartbeat",
    peers.Round: "link-message",
    peers.Ending: "result",
    **dict.fromkeys(m.SITE_QUESTIONS, "question"),
    m.Deliver: "result",
    **dict.fromkeys((peers.Begin, m.Start, m.Restage, m.Relink, m.Allow, m.Release), "order"),
    **dict.fromkeys((m.Pace, m.Poll, m.Save, m.Committed, m.Halt, m.Abort), "order"),
}
"""What a peer may send beside a site's own kinds."""


class PeerEgress(SiteEgress):
    kinds = KINDS | PEER_KINDS

    def __init__(self, config: WorkerConfig) -> None:
        assert config.site
        super().__init__(
            config.site, config.credentials, config.audit, config.extensions.has_plugin
        )

    def of_link(self) -> Egress:
        return _LinkEgress(self)


class _LinkEgress:
    """Decodes the bytes that leave, as the neighbour will."""

    def __init__(self, egress: PeerEgress) -> None:
        self._egress, self._codec = egress, peers.LinkCodec()

    def permits(
        self, traffic: Traffic, plain: bytes, size: int, to: Recipient, address: Address
    ) -> bool:
        if not plain:
            return self._egress.permits(traffic, plain, size, to, address)
        message = self._codec.decode(plain, m.FRAME_LIMIT)
        kind, bodies = type(message), []
        if isinstance(message, peers.Bundle):
            bodies = [part.body for part in message.parts]
            kind = m.kind_of(bodies[0])
        elif isinstance(message, peers.Ending):
            bodies = list(
                filter(None, (codec.dumps(message.reason), message.result, message.model))
            )
        elif not isinstance(message, peers.Round):
            bodies = [codec.dumps(message)]
        return self._egress.permits_kind(kind, bodies, size, to, address)
