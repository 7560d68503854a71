"""The problem in the solver's variables, as every node is told it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, repeated
from netqdsg.problem.constraints import Ball, Box, Constraint, Simplex
from netqdsg.problem.design import ClassDesign, with_ones
from netqdsg.problem.losses import Loss
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments, Scaling
from netqdsg.problem.weighted import Weighted

# The half-width of the box for variables that the user left free, in standard deviations of the
# target for each one of a feature. Only nearly dependent columns need more, and the run then warns.
WIDE = 10.0


@dataclass(frozen=True, eq=False)
class Formulation:
    model: Model
    scaling: Scaling
    nodes: int
    natural: Floats
    """Each variable's natural size: 1 where the table is standardized."""
    bounded: bool
    """Whether variables that the user left free get a wide box, for a method that needs one."""
    start: Floats | None = None
    """Where the nodes begin, if the user says: one point, or a row for each node."""
    absent: int = 0
    """How many of the nodes are away. The rest share the penalty."""

    @classmethod
    def from_moments(cls, model: Model, moments: Moments, bounded: bool) -> "Formulation":
        standard = Scaling.standard(moments, model)
        scaling = standard
        natural = np.ones(len(standard.scales) + model.intercepts)
        if not model.standardize:
            scaling = Scaling.identity(moments.means.shape[1] - 1, model)
            natural[: len(standard.scales)] = standard.units
            if model.intercept:
                shift = (standard.units * np.abs(standard.centres)).sum()
                natural[len(standard.scales) :] = (
                    abs(standard.target_centre) + standard.target_scale + shift
                )
        return cls(model, scaling, len(moments.counts), natural, bounded)

    @classmethod
    def plain(cls, model: Model, dimension: int, nodes: int, bounded: bool) -> "Formulation":
        """For objectives of the user's own, whose variables are left alone."""
        return cls(
            model, Scaling.identity(dimension, model), nodes, repeated(1.0, dimension), bounded
        )

    @property
    def dimension(self) -> int:
        return len(self.scaling.scales) + self.model.intercepts

    @property
    def present(self) -> int:
        """How many of the nodes take part."""
        return self.nodes - self.absent

    @cached_property
    def loss(self) -> Loss:
        return self.model.row_loss().rescaled(self.scaling.target_scale)[0]

    @cached_property
    def objective_unit(self) -> float:
        """The user's objective is this times the solver's."""
        factor = self.model.row_loss().rescaled(self.scaling.target_scale)[1]
        return factor * self.scaling.mean_weight * self._count_unit

    @property
    def _count_unit(self) -> float:
        """Dividing counts and their means by this divides the Poisson loss by it."""
        return math.exp(self.scaling.target_centre) if self.model.loss == "poisson" else 1.0

    def standardized(self, rows: Rows) -> tuple[Rows, Loss]:
        """The rows as the solver sees them, one for each prediction, and their loss."""
        scaling, loss = self.scaling, self.loss
        design = with_ones(self.model, scaling.features(rows.features))
        if self.model.loss == "poisson":
            target = rows.target / self._count_unit
        else:
            target = loss.by_output((rows.target - scaling.target_centre) / scaling.target_scale)
        counts = rows.counts * loss.outputs
        if rows.weights is not None:
            roots = np.sqrt(rows.weights / scaling.mean_weight)
            design = sparse.diags_array(roots) @ design
            if self.model.loss == "quadratic":
                target = target * roots
            else:
                loss = Weighted(loss, roots.repeat(loss.outputs))
        if sparse.issparse(design):
            # scipy would otherwise sort it in place later, under the arrays that share its data.
            design.sum_duplicates()
        if self.model.classes:
            design = ClassDesign(self.model, design)
        return Rows(design, target, counts), loss

    def consensus(self, outputs: Floats, converged: bool) -> Floats:
        """The mean of the nodes' outputs, in the table's units.

        Under `--l1`, nodes that have converged differ only in whether a zero is exact yet.
        """
        z = self.scaling.coefficients(outputs)
        mean: Floats = z.mean(axis=0)
        if self.model.l1 and converged and not self.model.constrained:
            zero = (z.min(axis=0) <= 0) & (z.max(axis=0) >= 0)
            zero[len(self.scaling.scales) :] = False
            mean[zero] = 0.0
        return mean

    @cached_property
    def l1(self) -> Floats:
        """One node's share of the penalty, by variable."""
        return self._share(self.model.l1 * self.scaling.units)

    @cached_property
    def l2(self) -> Floats:
        return self._share(self.model.l2 * np.square(self.scaling.units))

    def _share(self, weights: Floats) -> Floats:
        if not weights.any():
            return repeated(0.0, self.dimension)
        padded = np.append(weights, np.zeros(self.model.intercepts))
        return padded / (self.objective_unit * self.present)

    @cached_property
    def asked_bounds(self) -> tuple[Floats, Floats]:
        """The smallest box around the user's constraint set."""
        model, units = self.model, self.scaling.units
        ends = model.box or (-np.inf, np.inf)
        if model.ball is not None:
            ends = (-model.ball, model.ball)
        elif model.simplex:
            ends = (0.0, 1.0)
        if units.strides == (0,) and not model.intercepts:
            return repeated(ends[0] / units[0], len(units)), repeated(
                ends[1] / units[0], len(units)
            )
        free = np.full(model.intercepts, np.inf)
        return np.append(ends[0] / units, -free), np.append(ends[1] / units, free)

    @cached_property
    def constraint(self) -> Constraint:
        low, high = self.asked_bounds
        if self.bounded and (np.isinf(low).any() or np.isinf(high).any()):
            reach = WIDE * self.natural
            if self.start is not None:
                reach = np.maximum(reach, 2 * np.abs(np.atleast_2d(self.start)).max(axis=0))
            low, high = (
                np.where(np.isinf(low), np.minimum(high, 0) - reach, low),
                np.where(np.isinf(high), np.maximum(low, 0) + reach, high),
            )
        if self.model.ball is not None:
            return Ball(low, high, self.scaling.units, self.model.ball)
        if self.model.simplex:
            return Simplex(low, high, self.scaling.units)
        return Box(low, high)

    def touches_chosen_box(self, points: Floats) -> bool:
        """Whether any point lies at a wall that the user did not ask for."""
        if not self.bounded:
            return False
        low, high = self.asked_bounds
        margin = 0.005 * WIDE * self.natural
        at_low = np.isinf(low) & (points <= self.constraint.low + margin)
        at_high = np.isinf(high) & (points >= self.constraint.high - margin)
        return bool((at_low | at_high).any())

    def penalty(self, points: Floats) -> Floats:
        if not (self.model.l1 or self.model.l2):
            return np.zeros(len(points))
        terms = self.l2 / 2 * np.square(points)
        return np.asarray(
            (self.l1 * np.abs(points) + terms if self.model.l1 else terms).sum(axis=1)
        )

    def prox(self, points: Floats, step: float) -> Floats:
        """The prox of `step` times one node's penalty, inside the constraint set."""
        metric: Floats | float = 1.0
        # On the simplex the 1-norm is constant.
        if self.model.l1 and not self.model.simplex:
            threshold = step * self.l1
            points = points - points.clip(-threshold, threshold)
        if self.model.l2:
            metric = 1 + step * self.l2
            points = points / metric
        if not self.bounded and not self.model.constrained:
            return points
        return self.constraint.project(points, metric)
