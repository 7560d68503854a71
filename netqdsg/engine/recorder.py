"""Collects the rows of `--timeline` for one epoch. Its driver reads the clock."""

from collections import Counter
from collections.abc import Iterable
from itertools import starmap
from struct import Struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Ints
from netqdsg.protocol.acked_link import HEADER_SIZE
from netqdsg.protocol.framing import body_start
from netqdsg.protocol.messages import TimelinePart
from netqdsg.protocol.timeline import MOMENTS, TABLES, pack

STEP, SEND, RECEIPT, INSTANT = (Struct(f"{len(each)}d").pack for each in TABLES.values())
"""Each makes a row of its table. Rows of bytes are quicker to keep and to pack than lists."""


def packed(name: str, columns: Iterable[NDArray[Any]], zero: float) -> bytes:
    """One of `TABLES`, from times in seconds. They will count from `zero`."""

    def whole(title: str, column: NDArray[Any]) -> Ints:
        if title in MOMENTS or title == "computing":
            column = np.rint((column - zero * (title in MOMENTS)) * 1e6)
        return column.astype(np.int64)

    return pack(starmap(whole, zip(TABLES[name], columns, strict=True)))


class Recorder:
    """Has an attribute for each of `TABLES`.

    Args:
        first_round: The epoch's.
        rounds: How many to record. With no barrier, that is each node's first so many steps, and
            each link's first so many messages.
        now: In seconds, as are all times.
    """

    def __init__(self, first_round: int, rounds: int, now: float) -> None:
        self.steps, self.sends, self.receipts, self.instant = (bytearray() for _ in TABLES)
        self.end = first_round + rounds
        """Under a barrier: the first round that is left out."""
        self._first_round, self._rounds, self._zero = first_round, rounds, now
        self._counts: Counter[tuple[int, ...]] = Counter()
        self._idle_since: dict[int, float] = {}

    def add_send(
        self, link: tuple[int, int], round_: int, key: int, size: int, sent: float, written: float
    ) -> None:
        self.sends += SEND(*link, round_, key, size, sent, written)

    def _has_room(self, *what: int) -> bool:
        if room := self._counts[what] < self._rounds:
            self._counts[what] += 1
        return room

    def stepped(self, node: int, round_: int, began: float, ended: float) -> None:
        """With no barrier, a node has waited for its neighbours since its last step."""
        if self._has_room(node):
            idle, self._idle_since[node] = self._idle_since.get(node, began), ended
            self.steps += STEP(node, round_, ended - began, idle, idle, began, began, ended)

    def frame_sent(
        self, link: tuple[int, int], round_: int, frame: bytes, sent: float, written: float
    ) -> bool:
        """With no barrier. Returns whether it was recorded."""
        if room := self._has_room(*link, 0):
            self.add_send(link, round_, _key(frame), len(frame), sent, written)
        return room

    def frame_received(self, link: tuple[int, int], frame: bytes, now: float) -> None:
        """With no barrier."""
        if self._has_room(*link, 1):
            self.receipts += RECEIPT(*link, _key(frame), len(frame), now)

    def take(self, now: float) -> TimelinePart | None:
        """All that was recorded since the last call, if anything was."""
        if not (self.steps or self.sends or self.receipts):
            return None
        last = self._columns("steps")[TABLES["steps"].index("round")].max(initial=0)
        # Under a barrier, the round after a node's last whole one may have begun.
        rounds = max(self._counts.values(), default=max(int(last) + 2 - self._first_round, 1))
        tables = [packed(name, self._columns(name), self._zero) for name in TABLES]
        for rows in (self.steps, self.sends, self.receipts):
            rows.clear()
        zero, self._zero = self._zero, now
        return TimelinePart(zero, now, rounds, tables)

    def _columns(self, name: str) -> NDArray[Any]:
        return np.frombuffer(getattr(self, name)).reshape(-1, len(TABLES[name])).T


def _key(frame: bytes) -> int:
    """Only a repeat, or the message 4,096 later, can have the same header."""
    start = body_start(frame)
    return -1 - int.from_bytes(frame[start : start + HEADER_SIZE])
