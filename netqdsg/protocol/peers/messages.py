"""The frames between two peers. A body's first byte says what the rest is."""

from dataclasses import dataclass
from typing import Any

from netqdsg.protocol import codec
from netqdsg.protocol.compression import Deflater, Inflater
from netqdsg.protocol.framing import ProtocolError, body_of, frame
from netqdsg.protocol.peers.directory import Announcement
from netqdsg.protocol.peers.factoring import expanded, factored

_ROUND, _PLAIN, _DEFLATED = b"\0", b"\1", b"\2"


@dataclass
class Greeting:
    """The first message each way."""

    name: str
    started: int
    host: str
    port: int
    """Where it listens. The host is empty if it listens on all of its addresses."""
    options: bytes
    """A hash of those that all peers must share."""


@dataclass
class Options:
    """Sent if the hashes differ, so that both ends can say how."""

    by_flag: dict[str, str]


@dataclass
class Announcements:
    news: list[Announcement]


@dataclass
class Begin:
    """From the leader, down the tree: the peers of this view start to fit."""

    view: bytes
    run: str
    totals_only: bool
    """Whether the method needs no single node's statistics, so that they may be added up."""


@dataclass
class Mark:
    """What follows on this link belongs to this view, and to this epoch of its fit."""

    view: bytes
    epoch: int


@dataclass
class Part:
    """The body of a control message, for these nodes or from them."""

    nodes: list[int]
    """Empty for the whole subtree below the link."""
    body: bytes


@dataclass
class Bundle:
    """Control messages of one kind, on their way down the tree or up."""

    parts: list[Part]
    sent: list[int]
    """Now and then on the way up: the subtree's bytes so far. See `drivers.peer.traffic`."""


@dataclass
class _FactoredBundle:
    nodes: list[list[int]]
    bodies: bytes
    sent: list[int]

    def expanded(self, limit: int) -> Bundle:
        bodies = expanded(self.bodies, len(self.nodes), limit)
        return Bundle(list(map(Part, self.nodes, bodies)), self.sent)


@dataclass
class Round:
    """A round message, as a link between workers would carry it."""

    frame: bytes


@dataclass
class Heartbeat:
    pause: float
    """See `protocol.liveness`."""


@dataclass
class Ending:
    """How the run ended. Each peer passes it on before it exits."""

    status: int
    reason: str
    result: bytes = b""
    model: bytes = b""
    """Left out for a peer that has it from the fit."""


@dataclass
class Done:
    """The sender has the `Ending`."""


# Append only: a message's place here is its tag on the wire.
_KINDS: tuple[type, ...] = (
    *(Greeting, Options, Announcements, Begin, Mark, Bundle, Heartbeat, Ending, Done),
    _FactoredBundle,
)
_FEWEST_TO_FACTOR = 3
_TOO_SHORT_TO_DEFLATE = (Greeting, Mark, Heartbeat, Done)


class LinkCodec:
    """For one end of one connection, since compression remembers the earlier messages."""

    def __init__(self) -> None:
        self._deflater, self._inflater = Deflater(), Inflater()

    def encode(self, message: Any) -> bytes:
        if isinstance(message, Round):
            return frame(_ROUND + body_of(message.frame))
        if isinstance(message, Bundle) and len(message.parts) >= _FEWEST_TO_FACTOR:
            nodes, bodies = zip(*((each.nodes, each.body) for each in message.parts), strict=True)
            message = _FactoredBundle(list(nodes), factored(bodies), message.sent)
        body = codec.dumps([_KINDS.index(type(message)), *vars(message).values()])
        if isinstance(message, _TOO_SHORT_TO_DEFLATE):
            return frame(_PLAIN + body)
        return frame(_DEFLATED + self._deflater.pack(body))

    def decode(self, whole: bytes, limit: int) -> Any:
        body = body_of(whole)
        form, body = body[:1], body[1:]
        if form == _ROUND:
            return Round(frame(body))
        if form in (_PLAIN, _DEFLATED):
            match codec.loads(body if form == _PLAIN else self._inflater.unpack(body, limit)):
                case [int(tag), *fields] if 0 <= tag < len(_KINDS):
                    message: Any = codec.build(_KINDS[tag], fields)
                    return (
                        message.expanded(limit) if isinstance(message, _FactoredBundle) else message
                    )
        raise ProtocolError("it is no peer")
