"""The bytes between the coordinator and its workers, by what they were for."""

from collections import Counter

from netqdsg.drivers.transport.connection import Connection
from netqdsg.protocol import messages as m

_KINDS_BY_PART: dict[str, tuple[type, ...]] = {
    "barrier": (m.Arrived, m.Release),
    "monitoring": (
        m.Report,
        m.FrameSizes,
        m.Allow,
        m.Pace,
        m.Poll,
        m.Polled,
        m.Reached,
        m.Heartbeat,
        m.Ping,
        m.Progress,
        m.Evaluate,
        m.Evaluated,
        m.Deliver,
    ),
    "checkpoints": (m.Save, m.Saved, m.SavedPart, m.Written, m.Missed, m.Committed),
    "timeline": (m.AskClock, m.Clock, m.TimelinePart),
}


def part_of(kind: type) -> str:
    return next((part for part, kinds in _KINDS_BY_PART.items() if kind in kinds), "setup")


class ControlTraffic:
    """Counts both directions, at the coordinator's sockets."""

    def __init__(self) -> None:
        self.connections: list[Connection] = []
        """Lost ones too."""
        self.by_kind: Counter[type] = Counter()
        self.relayed = 0
        """Link frames that passed through. They count once as link bytes, and not here."""
        self.dialled = 0
        """On the wire, by workers that came before the coordinator."""

    @property
    def total(self) -> int:
        return sum(each.sent + each.received for each in self.connections) - self.relayed

    def parts(self) -> dict[str, int]:
        parts = {
            part: sum(self.by_kind[kind] for kind in kinds)
            for part, kinds in _KINDS_BY_PART.items()
        }
        parts["relay"] = self.by_kind[m.Relayed] - self.relayed
        parts["tls"] = sum(each.tls_sent + each.tls_received for each in self.connections)
        return {"setup": self.total - sum(parts.values()), **parts}

    def wire(self) -> int | None:
        """With headers, and with any relayed frames. None where the system does not say."""
        total = self.dialled
        for each in self.connections:
            if not each.in_memory:
                sent, received = each.wire_sent(), each.wire_received(fresh=False)
                if sent is None or received is None:
                    return None
                total += sent + received
        return total

    def kernel_counts(self) -> list[int] | None:
        infos = [info for each in self.connections if (info := each.kernel_counts())]
        if not infos:
            return None
        return [
            sum(info.bytes_sent + info.bytes_received for info in infos),
            sum(info.segments_sent + info.segments_received for info in infos),
            sum(info.retransmissions for info in infos),
        ]
