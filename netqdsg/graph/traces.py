"""A link's setting over time. A trace starts at second 0, and repeats for ever."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints

OPPORTUNITY_BITS = 8 * 1500
# In seconds. Sums of delays fall just short of the moments that they are meant to hit.
_ROUNDING = 1e-9
_NO_OPPORTUNITY = 255


@dataclass(frozen=True, eq=False)
class Series:
    """Values that each hold until the next. `seconds` has each one's start, and then the end."""

    seconds: Floats
    values: Floats

    @cached_property
    def _totals(self) -> Floats:
        return np.concatenate([[0.0], np.cumsum(np.diff(self.seconds) * self.values)])

    @property
    def mean(self) -> float:
        return float(self._totals[-1] / self.seconds[-1])

    def _place(self, moments: Floats) -> tuple[Floats, Ints]:
        repeats, rest = np.divmod(moments + _ROUNDING, self.seconds[-1])
        return repeats, np.searchsorted(self.seconds[1:-1], rest, "right")

    def at(self, moments: Floats) -> Floats:
        return self.values[self._place(moments)[1]]

    def total(self, moments: Floats) -> Floats:
        """The integral from 0. For a rate, the bits that could have been sent."""
        repeats, rows = self._place(moments)
        inside = np.maximum(moments - repeats * self.seconds[-1] - self.seconds[rows], 0)
        before = repeats * self._totals[-1] + self._totals[rows]
        return np.asarray(before + inside * self.values[rows])

    def reaches(self, totals: Floats, passes: bool = False) -> Floats:
        """When `total` first reaches these, or with `passes`, when it begins to exceed them."""
        whole = self._totals[-1]
        # So that rounding does not put the end of a message on the far side of an outage.
        slack = 1e-12 * (totals + whole)
        repeats, rest = np.divmod(np.maximum(totals + (slack if passes else -slack), 0), whole)
        rows = np.searchsorted(self._totals[1:-1], rest, "right")
        inside = np.maximum(totals - repeats * whole - self._totals[rows], 0) / self.values[rows]
        moments = np.minimum(self.seconds[rows] + inside, self.seconds[rows + 1])
        return np.asarray(repeats * self.seconds[-1] + moments)


@dataclass(frozen=True, eq=False)
class Opportunities:
    """Mahimahi's moments, at each of which 1500 bytes may leave. The last one ends the trace."""

    gaps: NDArray[np.uint8]
    """The milliseconds before each, where 255 only adds to the next gap. Workers are sent this,
    and a recorded trace can have a million."""

    @classmethod
    def of(cls, milliseconds: Ints) -> "Opportunities":
        fillers, rests = np.divmod(np.diff(milliseconds, prepend=0), _NO_OPPORTUNITY)
        places = np.cumsum(fillers + 1) - 1
        gaps = np.full(places[-1] + 1, _NO_OPPORTUNITY, np.uint8)
        gaps[places] = rests
        return cls(gaps)

    @cached_property
    def _milliseconds(self) -> Floats:
        return np.asarray(np.cumsum(self.gaps, dtype=float)[self.gaps != _NO_OPPORTUNITY])

    @property
    def seconds(self) -> Floats:
        return self._milliseconds / 1e3

    @property
    def mean(self) -> float:
        """In bits a second."""
        return float(1e3 * OPPORTUNITY_BITS * len(self._milliseconds) / self._milliseconds[-1])

    def total(self, moments: Floats) -> Floats:
        """The bits up to and including these moments. So a message misses its own moment's."""
        times = self._milliseconds
        repeats, rest = np.divmod(1e3 * (moments + _ROUNDING), times[-1])
        passed = repeats * len(times) + np.searchsorted(times, rest, "right")
        return np.asarray(OPPORTUNITY_BITS * passed)

    def reaches(self, totals: Floats, passes: bool = False) -> Floats:
        """When `total` first reaches these, or with `passes`, exceeds them."""
        times, used = self._milliseconds, totals / OPPORTUNITY_BITS
        repeats, places = np.divmod(np.floor(used) if passes else np.ceil(used) - 1, len(times))
        return np.asarray((repeats * times[-1] + times[places.astype(int)]) / 1e3)


Trace = Series | Opportunities


def longest_wait(trace: Trace, amount: float) -> float:
    """The most seconds in which its total grows by `amount`, from any moment that it lists."""
    starts = trace.seconds
    return float((trace.reaches(trace.total(starts) + amount, passes=True) - starts).max())
