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

    def kernel_counts(self) -> list[int] | None:
        infos = [info for each in self.connections if (info := each.kernel_counts())]
        if not infos:
            return None
        return [
            sum(info.bytes_sent + info.bytes_received for info in infos),
            sum(info.segments_sent + info.segments_received for info in infos),
            sum(info.retransmissions for info in infos),
        ]
