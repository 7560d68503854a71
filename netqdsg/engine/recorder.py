"""Collects the rows of `--timeline` for one epoch. Its driver reads the clock."""

from collections import Counter
from typing import Any

import numpy as np

from netqdsg.protocol.acked_link import HEADER_SIZE
from netqdsg.protocol.framing import body_start
from netqdsg.protocol.messages import TimelinePart
from netqdsg.protocol.timeline import MOMENTS, TABLES, pack


def packed(name: str, numbers: Any, zero: float) -> bytes:
    """One of `TABLES`, from its rows in turn. Times are in seconds, and count from `zero`."""
    columns = TABLES[name]
    table = np.array(numbers, float).reshape(-1, len(columns))
    moments = np.isin(columns, MOMENTS)
    units = np.where(moments | np.equal(columns, "computing"), 1e6, 1)
    return pack(np.rint((table - zero * moments) * units).astype(np.int64))


class Recorder:
    """Keeps each table as a flat list, which is the quickest to add to.

    Args:
        first_round: The epoch's.
        rounds: How many to record. With no barrier, that is each node's first so many steps, and
            each link's first so many messages.
        now: In seconds, as are all times.
    """

    def __init__(self, first_round: int, rounds: int, now: float) -> None:
        self.steps: list[float] = []
        self.sends: list[float] = []
        self.receipts: list[float] = []
        self.instant: list[float] = []
        self.end = first_round + rounds
        """Under a barrier: the first round that is left out."""
        self._first_round, self._rounds, self._zero = first_round, rounds, now
        self._counts: Counter[tuple[int, ...]] = Counter()
        self._idle_since: dict[int, float] = {}

    def add_send(
        self, link: tuple[int, int], round_: int, key: int, size: int, sent: float, written: float
    ) -> None:
        self.sends += (*link, round_, key, size, sent, written)

    def _has_room(self, *what: int) -> bool:
        if room := self._counts[what] < self._rounds:
            self._counts[what] += 1
        return room

    def stepped(self, node: int, round_: int, began: float, ended: float) -> None:
        """With no barrier, a node has waited for its neighbours since its last step."""
        if self._has_room(node):
            idle, self._idle_since[node] = self._idle_since.get(node, began), ended
            self.steps += (node, round_, ended - began, idle, idle, began, began, ended)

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
            self.receipts += (*link, _key(frame), len(frame), now)

    def take(self, now: float) -> TimelinePart | None:
        """All that was recorded since the last call, if anything was."""
        if not (self.steps or self.sends or self.receipts):
            return None
        columns = TABLES["steps"]
        last = max(self.steps[columns.index("round") :: len(columns)], default=0)
        # Under a barrier, the round after a node's last whole one may have begun.
        rounds = max(self._counts.values(), default=max(int(last) + 2 - self._first_round, 1))
        tables = [packed(name, getattr(self, name), self._zero) for name in TABLES]
        for rows in (self.steps, self.sends, self.receipts):
            rows.clear()
        zero, self._zero = self._zero, now
        return TimelinePart(zero, now, rounds, tables)


def _key(frame: bytes) -> int:
    """Only a repeat, or the message 4,096 later, can have the same header."""
    start = body_start(frame)
    return -1 - int.from_bytes(frame[start : start + HEADER_SIZE])
