"""The optimum from one machine that sees every row. It judges runs, and takes no part in them."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from netqdsg.arrays import Floats, norm
from netqdsg.problem.model import Model
from netqdsg.problem.pooled import PooledRows, penalty
from netqdsg.problem.reference.exact import least_squares, linear_program
from netqdsg.problem.reference.newton import newton
from netqdsg.problem.reference.path import follow_path
from netqdsg.problem.reference.program import Program
from netqdsg.problem.rows import Rows

__all__ = ["Reference", "solve_centrally"]

# Limits are on work, not on time, so that every machine gives the same verdict.
_MOST_CELLS = 25_000_000
_MOST_MULTIPLICATIONS = 10_000_000_000


@dataclass(frozen=True, eq=False)
class Reference:
    value: float
    coefficients: Floats
    """In the table's own units, with any intercepts last."""
    program: Program | None = field(default=None, repr=False)
    """None for a solution that the user gave."""

    def error(self, coefficients: Floats, allowed: float = 0.0) -> float:
        """Their relative distance from these, in the table's units or standardized ones.

        Where columns are exactly dependent there are many optima, and any of them will do. That
        is slow to allow for, so it is left out where the distance is `allowed` anyway.
        """
        assert self.program
        scaling = self.program.formulation.scaling
        best = scaling.variables(self.coefficients[None])
        miss = scaling.variables(coefficients[None]) - best
        if self._size_of(miss, best) > allowed and not self.program.formulation.model.l2:
            miss = self.program.visible_part(miss)
        return self._size_of(miss, best)

    def _size_of(self, miss: Floats, best: Floats) -> float:
        assert self.program
        scaling = self.program.formulation.scaling
        # Coefficients that are all but zero have no relative error, so they count as this large.
        least = 1e-3
        in_table = norm(scaling.changes(miss)) / max(
            norm(self.coefficients), least * scaling.units.min()
        )
        return float(max(in_table, norm(miss) / max(norm(best), least)))


def solve_centrally(model: Model, rows: Rows) -> Reference | None:
    """None where there is no minimum, or it cannot be found quickly and for certain."""
    count = len(rows.target) * model.row_loss().outputs
    width = rows.features.shape[1] * model.slope_sets
    cells = count * (width + 1)
    if not 0 < cells <= _MOST_CELLS or cells * min(count, width) > _MOST_MULTIPLICATIONS:
        return None
    if model.loss == "logistic" and model.intercept and np.ptp(rows.target) == 0:
        return None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        program = Program.of(model, rows)
        if not np.isfinite(program.negligible):
            return None
        for solver in (least_squares, linear_program, newton, follow_path):
            point = solver(program)
            if point is not None and (reference := _checked(program, point, rows)):
                return reference
    return None


def _checked(program: Program, point: Floats, rows: Rows) -> Reference | None:
    """The point in the table's units, unless rounding on the way there changes its worth."""
    model, width = program.formulation.model, len(program.formulation.scaling.scales)
    coefficients = program.formulation.scaling.coefficients(point[None])[0]
    coefficients[:width] = _feasible(model, coefficients[:width])
    loss = PooledRows(model, rows).row_losses(coefficients[None]).sum()
    value = float(loss + penalty(model, coefficients[None])[0])
    unit = program.formulation.objective_unit
    expected = program.value(point)
    if abs(value / unit - expected) <= 1e-8 * expected + program.negligible:
        return Reference(value, coefficients, program)
    return None


def _feasible(model: Model, slopes: Floats) -> Floats:
    """Takes back the rounding that can leave a point just outside the constraint set."""
    if model.box is not None:
        return slopes.clip(*model.box)
    if model.ball is not None:
        return slopes / max(1.0, norm(slopes) / model.ball)
    if model.simplex:
        return np.asarray(slopes.clip(0) / slopes.clip(0).sum())
    return slopes
