"""The bytes on one peer's sockets, by what they were for."""

from collections import Counter

from netqdsg.drivers.transport.connection import Connection
from netqdsg.store.totals import CONTROL_PARTS

COLUMNS = ("links", "wire", *CONTROL_PARTS)
"""Of `Bundle.sent`."""


class Traffic:
    """Since the peer started, so with every fit that was cut short."""

    def __init__(self) -> None:
        self.sent: Counter[str] = Counter()
        """Frames, by `COLUMNS`. What has no other place counts as set-up."""
        self.received_links = 0
        self._open: list[Connection] = []
        self._closed: Counter[str] = Counter()

    def add(self, connection: Connection) -> None:
        self._closed += _counts([each for each in self._open if each.lost])
        self._open = [connection, *(each for each in self._open if not each.lost)]

    def add_failed_dial(self, wire: int) -> None:
        self._closed["wire"] += wire

    @property
    def control(self) -> int:
        """Sent and received."""
        counts = self._closed + _counts(self._open)
        return counts["sent"] + counts["received"] - self.sent["links"] - self.received_links

    def totals(self) -> dict[str, int]:
        """What was sent, by `COLUMNS`."""
        counts = self._closed + _counts(self._open)
        totals = {name: self.sent[name] for name in COLUMNS} | {"setup": 0, "tls": counts["tls"]}
        return totals | {"setup": counts["sent"] - sum(totals.values()), "wire": counts["wire"]}


def _counts(connections: list[Connection]) -> Counter[str]:
    return Counter(
        sent=sum(each.sent for each in connections),
        received=sum(each.received for each in connections),
        tls=sum(each.tls_sent for each in connections),
        wire=sum(each.wire_sent() or 0 for each in connections),
    )
