"""Constraint sets in the solver's variables. Points have shape (nodes, dimension)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netqdsg.arrays import Floats

_MOST_CELLS_TO_REPEAT = 100_000


@dataclass(frozen=True, eq=False)
class Box:
    """low ≤ x ≤ high, where either may be infinite."""

    low: Floats
    high: Floats

    def project(self, points: Floats, metric: Floats | float = 1.0) -> Floats:
        """The nearest members in the norm Σ metric·x²."""
        low, high = self._walls.get(points.shape) or self._walls_for(points)
        nearest = np.maximum(points, low)
        return np.minimum(nearest, high, out=nearest)

    @cached_property
    def _walls(self) -> dict[tuple[int, ...], tuple[Floats, Floats]]:
        return {}

    def _walls_for(self, points: Floats) -> tuple[Floats, Floats]:
        """In the shape of the points if they are few, since numpy broadcasts short rows slowly."""
        low, high = self.low, self.high
        if points.size <= _MOST_CELLS_TO_REPEAT:
            low, high = (
                np.broadcast_to(low, points.shape).copy(),
                np.broadcast_to(high, points.shape).copy(),
            )
        self._walls[points.shape] = low, high
        return low, high


@dataclass(frozen=True, eq=False)
class Ball(Box):
    """‖units·x‖ ≤ radius on the first len(units) coordinates; the box holds the rest."""

    units: Floats
    radius: float

    def project(self, points: Floats, metric: Floats | float = 1.0) -> Floats:
        count = len(self.units)
        scaled = points[:, :count] * self.units
        stiffness = np.square(self.units) / np.broadcast_to(metric, points.shape)[:, :count]
        multiplier = np.zeros((len(points), 1))
        # Newton's method on 1/‖·‖, which is concave and almost linear in the multiplier.
        for _ in range(100):
            shrink = 1 / (1 + multiplier * stiffness)
            squares = np.square(scaled * shrink)
            total = squares.sum(axis=1, keepdims=True)
            excess = np.sqrt(total) / self.radius - 1
            outside = excess > 1e-14
            if not outside.any():
                break
            slope = (squares * stiffness * shrink).sum(axis=1, keepdims=True)
            multiplier = multiplier + outside * excess * total / np.where(outside, slope, 1)
        result = super().project(points)
        result[:, :count] = points[:, :count] * shrink
        return result


@dataclass(frozen=True, eq=False)
class Simplex(Box):
    """x ≥ 0 and units·x = 1 on the first len(units) coordinates; the box holds the rest."""

    units: Floats

    def project(self, points: Floats, metric: Floats | float = 1.0) -> Floats:
        count = len(self.units)
        head = points[:, :count]
        give = self.units / np.broadcast_to(metric, points.shape)[:, :count]
        order = np.argsort(-head / give, axis=1, kind="stable")
        mass = np.take_along_axis(head * self.units, order, axis=1).cumsum(axis=1)
        rate = np.take_along_axis(give * self.units, order, axis=1).cumsum(axis=1)
        multiplier = ((mass - 1) / rate).max(axis=1, keepdims=True)
        result = super().project(points)
        result[:, :count] = np.maximum(head - multiplier * give, 0.0)
        return result


Constraint = Box | Ball | Simplex
