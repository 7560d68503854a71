"""How a run's network changed, and what was missing from it at the end."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.graph.membership import DOWN, JOIN, LEAVE, NO_PEER, UP, Event
from netqdsg.results import words
from netqdsg.results.report.traffic import events_of
from netqdsg.results.result import Result

_MOST_ROWS, _MOST_NAMES, _MOST_PARTS = 24, 12, 8
_WHAT = {LEAVE: "Left", JOIN: "Joined", DOWN: "Went down", UP: "Came up"}
_UNPLANNED = {
    LEAVE: "Left: no worker",
    JOIN: "Joined: a worker came",
    DOWN: "Taken down: it failed",
    UP: "Tried again",
}


@dataclass(frozen=True)
class Names:
    """The first few of some nodes or links."""

    shown: list[str]
    count: int


@dataclass(frozen=True, eq=False)
class Changes:
    rows: list[tuple[int, str, Names]]
    """The round, what happened, and to whom."""
    unlisted: int
    """The events that `rows` has no room for."""
    absent: Names
    down: Names
    down_ends: Ints
    """The two nodes of each link that is down at the end."""
    parts: list[Names]

    @classmethod
    def of(cls, result: Result) -> "Changes | None":
        events, absent = events_of(result), np.flatnonzero(~result._present_rows).tolist()
        if not (events or absent):
            return None

        def names(subjects: list[tuple[int, int]]) -> Names:
            ends = ([node for node in each if node != NO_PEER] for each in subjects[:_MOST_NAMES])
            titles = ((words.shortened(result._topology.title(n)) for n in each) for each in ends)
            return Names([" – ".join(each) for each in titles], len(subjects))

        def nodes(numbers: list[int]) -> Names:
            return names([(node, NO_PEER) for node in numbers])

        groups = groupby(events, lambda event: (event.round, _what(event)))
        rows = [(*key, names([each.subject for each in group])) for key, group in groups]
        latest = {event.subject: event.kind for event in events}
        down = [subject for subject, kind in latest.items() if kind == DOWN]
        parts = (result.parts or [])[:_MOST_PARTS]
        return cls(
            rows[:_MOST_ROWS],
            sum(row[2].count for row in rows[_MOST_ROWS:]),
            nodes(absent),
            names(down),
            np.array(down, int).reshape(-1, 2),
            [nodes(np.flatnonzero(np.isin(result.node, part)).tolist()) for part in parts],
        )


def _what(event: Event) -> str:
    return (_WHAT if event.planned else _UNPLANNED)[event.kind]
