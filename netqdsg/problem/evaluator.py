"""How good the nodes' outputs are, by the whole objective in the table's own units."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.problem.model import Model
from netqdsg.problem.pooled import Pooled, PooledRows, penalty

if TYPE_CHECKING:
    from netqdsg.problem.reference import Reference

# Evaluating every node on every row is quadratic in the size of the network. These caps, in
# multiplications, are milliseconds for a point of the curve and seconds for the result.
CURVE_BUDGET = 2e7
FINAL_BUDGET = 2e10
# However costly the objective, one node alone would say too little about the worst.
_FEWEST_EVALUATED = 4
# Set by judgement: users would notice an error of this size in a table of coefficients.
LEAST_ERROR_TO_REPORT = 0.01


def outliers(points: Floats, most: int) -> Floats:
    """All points if there are few enough, else those farthest from their mean."""
    if len(points) <= most:
        return points
    distances = np.square(points - points.mean(axis=0)).sum(axis=1)
    return points[np.argpartition(distances, -most)[-most:]]


class Evaluator:
    """Evaluates points on all rows at once. It takes no part in finding them.

    `solution` is the optimum of the user's own objectives, if they gave it.
    """

    def __init__(self, model: Model, pooled: Pooled, solution: Floats | None = None) -> None:
        self.model, self.pooled, self.solution = model, pooled, solution
        self._last = np.zeros(0), np.zeros(0)

    def affordable(self, budget: float) -> int:
        return max(int(budget / max(self.pooled.cost, 1)), _FEWEST_EVALUATED)

    def objectives(self, coefficients: Floats) -> Floats:
        if not len(coefficients) or not (coefficients == coefficients[0]).all():
            return self.pooled.loss(coefficients) + penalty(self.model, coefficients)
        # Under `tree` all nodes hold one point, and keep it for several rounds.
        point, last = coefficients[:1], self._last
        if not np.array_equal(point, last[0]):
            last = self._last = point.copy(), self.pooled.loss(point) + penalty(self.model, point)
        return last[1].repeat(len(coefficients))

    @cached_property
    def reference(self) -> "Reference | None":
        if self.solution is None and not isinstance(self.pooled, PooledRows):
            return None
        from netqdsg.problem.reference import Reference, solve_centrally

        if isinstance(self.pooled, PooledRows):
            return solve_centrally(self.model, self.pooled.rows)
        assert self.solution is not None
        return Reference(float(self.objectives(self.solution[None])[0]), self.solution)

    @property
    def known_optimum(self) -> Floats | None:
        """The coefficients, if they are to be had without a central solve now."""
        reference = vars(self).get("reference")
        return reference.coefficients if reference else self.solution

    @cached_property
    def _size(self) -> float:
        """What errors are measured against: the optimum, unless that is as good as zero."""
        assert self.reference
        blank = np.zeros((1, len(self.reference.coefficients)))
        if self.model.intercept and isinstance(self.pooled, PooledRows) and not self.model.classes:
            mean = np.average(self.pooled.rows.target, weights=self.pooled.rows.weights)
            blank[0, -1] = math.log(mean or 1) if self.model.loss == "poisson" else mean
        first = float(self.pooled.loss(blank)[0])
        if self.solution is not None:
            # The user's objective may hold any constant, and so be negative.
            best, first = abs(self.reference.value), abs(first - self.reference.value)
            return best if best > 1e-12 * first else first or 1.0
        return self.reference.value if self.reference.value > 1e-12 * first else first or 1.0

    def gap(self, objective: float) -> float | None:
        """(f - f*)/f*. For an exact fit, f is compared with the loss of fitting nothing."""
        return (objective - self.reference.value) / self._size if self.reference else None

    def typical_gap(self, objective: float) -> float:
        """The gap, measured against the optimum without its outliers."""
        assert self.reference
        assert isinstance(self.pooled, PooledRows)
        size, best = self._size, self.reference.coefficients
        if self.model.row_loss().ignores_outliers and size == self.reference.value:
            size = self.pooled.typical_loss(best) + float(penalty(self.model, best[None])[0])
        return (objective - self.reference.value) / size

    @property
    def exact_fit(self) -> bool:
        solved = self.solution is None and self.reference
        return bool(solved and self._size != solved.value)

    def coefficient_error(self, coefficients: Floats, gap: float) -> float | None:
        """Their relative error, if it is more than an answer within this `gap` should have.

        On a well-conditioned problem that error is about √gap. None also where the loss is not
        smooth, since many points may then be optimal.
        """
        reference = self.reference
        if not (reference and reference.program) or self.model.row_loss().curvature is None:
            return None
        if self.objectives(coefficients[None])[0] <= reference.value * (1 + 1e-14):
            return None
        allowed = max(10 * math.sqrt(gap), LEAST_ERROR_TO_REPORT)
        return error if (error := reference.error(coefficients, allowed)) > allowed else None

    @property
    def quick_to_solve(self) -> bool:
        small = isinstance(self.pooled, PooledRows) and self.pooled.rows.features.size < 1e5
        return small or self.solution is not None or "reference" in vars(self)
