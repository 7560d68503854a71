"""The whole problem as one dense, standardized table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.losses import Loss
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments

RANK_CUT = 1e-13
"""Singular values below this share of the largest are rounding, not data."""
_ROWS_IN_CACHE = 4096


def triangle(table: Floats) -> Floats:
    """R of a QR factorization. Unlike tableᵀ·table, it does not square the condition number."""
    block = max(_ROWS_IN_CACHE, 8 * table.shape[1])
    if len(table) <= block:
        return np.asarray(np.linalg.qr(table, mode="r"))
    parts = [triangle(table[start : start + block]) for start in range(0, len(table), block)]
    return triangle(np.vstack(parts))


@dataclass(frozen=True, eq=False)
class Program:
    formulation: Formulation
    """For a single node, whose share of the penalty is all of it."""
    design: Matrix
    """Dense, or a `ClassDesign`."""
    target: Floats
    loss: Loss
    """With the rows' weights."""

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "Program":
        dense = rows.features.toarray() if sparse.issparse(rows.features) else rows.features
        whole = replace(rows, features=dense, counts=np.array([len(rows.target)]))
        moments = Moments.of(whole, model.row_loss().ignores_outliers)
        formulation = Formulation.from_moments(replace(model, standardize=True), moments, False)
        scaled, loss = formulation.standardized(whole)
        if model.loss == "quadratic" and len(dense) > formulation.dimension:
            folded = triangle(np.column_stack([scaled.features, scaled.target]))
            return cls(formulation, folded[:, :-1], folded[:, -1], loss)
        return cls(formulation, scaled.features, scaled.target, loss)

    @cached_property
    def features(self) -> Floats:
        return np.asarray(self.design.toarray() if self.formulation.model.classes else self.design)

    def value(self, point: Floats) -> float:
        loss = self.loss.value(self.design @ point, self.target).sum()
        return float(loss + self.formulation.penalty(point[None])[0])

    @property
    def free(self) -> bool:
        """Whether the objective depends on the point through the predictions alone."""
        model = self.formulation.model
        return not (model.l1 or model.l2 or np.isfinite(self.formulation.asked_bounds).any())

    @cached_property
    def negligible(self) -> float:
        """An objective this small is a perfect fit, as far as the solvers can tell."""
        return 1e-12 * max(self.value(np.zeros(self.formulation.dimension)), 1.0)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        _, sizes, directions = np.linalg.svd(triangle(self.features), full_matrices=False)
        kept = sizes > RANK_CUT * sizes[0]
        return sizes[kept], directions[kept].T

    @property
    def whitening(self) -> Floats:
        """Directions whose predictions are orthonormal; they span all that can be predicted."""
        sizes, directions = self._spectrum
        return directions / sizes

    def visible_part(self, moves: Floats) -> Floats:
        """The moves, less any part that changes no prediction."""
        directions = self._spectrum[1]
        return moves @ directions @ directions.T

    @property
    def well_conditioned(self) -> bool:
        """If not, a slope within a solver's tolerance can still lead a long way down."""
        sizes = self._spectrum[0]
        return bool(len(sizes)) and bool(sizes[0] < 1e4 * sizes[-1])
