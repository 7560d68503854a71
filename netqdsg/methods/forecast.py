"""Roughly the rounds and bytes that a method will need, known before the run.

Each method's `expected_cost` has round numbers from the runs of `make bench ONLY=tables`, which
prints each forecast beside what was measured. They serve to choose a method, and are never
reported as a result.
"""

import math
from dataclasses import dataclass

_FACTOR_BITS = 5


@dataclass(frozen=True)
class Forecast:
    length: float
    """The rounds that the method needs to stop by itself."""
    payload: int
    """The bytes of packed coordinates in a usual frame."""
    header: int
    """Its other bytes."""
    links: float
    """How many frames there are in a usual round."""
    once: int = 0
    """The bytes of any Hessians."""

    def within(self, limit: float, overhead: int = 0) -> "Forecast":
        """For a run of at most `limit` rounds, whose frames are `overhead` bytes longer."""
        length, header = min(self.length, limit), self.header + overhead
        return Forecast(length, self.payload, header, self.links, self.once)

    @property
    def rounds(self) -> int:
        return math.ceil(self.length)

    @property
    def message(self) -> int:
        return self.payload + self.header

    @property
    def bytes(self) -> int:
        return round(self.rounds * self.links * self.message + self.once)


def hessian_bytes(dimension: int, rows: int) -> int:
    """Of one node's factor, in a table with this many rows in all."""
    rank = min(dimension, rows // 4 or dimension)
    return rank * (2 * dimension - rank) // 2 * _FACTOR_BITS // 8
