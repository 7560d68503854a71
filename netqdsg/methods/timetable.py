"""The rounds in which each link carries a frame."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints
from netqdsg.graph.varying import VaryingGraph

NEVER = -1
# Every node asks what is due twice a round, and under `tree` does little else in most rounds.
_MOST_KEPT = 256


@dataclass(frozen=True, eq=False)
class Timetable:
    """An entry for each direction of a link, which is used in rounds first, first + period, ...

    Both ends get the same entry from the coordinator. So a receiver knows when to wait, and in
    the other rounds the link costs nothing.
    """

    first: Ints
    """`NEVER` for a link that is not used."""
    period: Ints

    @classmethod
    def always(cls, used: Bools) -> "Timetable":
        """The links that are `used` carry a frame in every round."""
        return cls(np.where(used, 0, NEVER), np.ones(len(used), int))

    @property
    def used(self) -> Bools:
        return np.asarray(self.first != NEVER)

    def take(self, links: Ints | slice) -> "Timetable":
        """The entries of these links."""
        return Timetable(self.first[links], self.period[links])

    def due(self, round_: int) -> Bools:
        """Whether each link carries a frame in this round. The array is read-only."""
        start, period, known = self._cycle
        place = round_ if round_ < start else start + (round_ - start) % period
        if (due := known.get(place)) is None:
            since = round_ - self.first
            due = np.asarray((self.first != NEVER) & (since >= 0) & (since % self.period == 0))
            due.flags.writeable = False
            if len(known) * len(due) < _MOST_KEPT:
                known[place] = due
        return due

    @cached_property
    def _cycle(self) -> tuple[int, int, dict[int, Bools]]:
        """The round from which `due` repeats, how often, and its answers so far."""
        return int(self.first.max(initial=0)), math.lcm(*set(self.period.tolist())), {}

    def starting_at(self, round_: int) -> "Timetable":
        """The same, with round 0 moved to this one."""
        return Timetable(np.where(self.used, self.first + round_, NEVER), self.period)

    def count(self, start: int, end: int) -> Ints:
        """How many frames each link carries in the rounds from `start` up to `end`."""
        before, by_end = (
            -((self.first - each).clip(None, 0) // self.period) for each in (start, end)
        )
        return np.where(self.first == NEVER, 0, by_end - before)

    def rounds(self, link: int, start: int) -> Iterator[int]:
        """The rounds from `start` on in which this link carries a frame."""
        first, period = int(self.first[link]), int(self.period[link])
        if first == NEVER:
            return iter(())
        return count(max(first, start + (first - start) % period), period)


@dataclass(frozen=True, eq=False)
class VaryingTimetable(Timetable):
    """Under `--varying`: a link is due only in the rounds whose graph has it."""

    graph: VaryingGraph
    directions: Ints
    """Each entry's place in the graph's weights."""

    def take(self, links: Ints | slice) -> "VaryingTimetable":
        first, period = self.first[links], self.period[links]
        return VaryingTimetable(first, period, self.graph, self.directions[links])

    def weights(self, round_: int) -> Floats:
        """What each link's receiver gives it in this round."""
        return self.graph.weights(round_)[self.directions]

    def due(self, round_: int) -> Bools:
        return super().due(round_) & (self.weights(round_) > 0)

    def count(self, start: int, end: int) -> Ints:
        counts = np.zeros(len(self.first), int)
        for round_ in range(start, end):
            counts += self.due(round_)
        return counts

    def rounds(self, link: int, start: int) -> Iterator[int]:
        """Ask for the next only when there is one, since the search has no other end."""
        direction, weights = self.directions[link], self.graph.weights
        return (each for each in super().rounds(link, start) if weights(each)[direction])
