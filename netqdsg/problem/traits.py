"""The few numbers that each node tells the coordinator, so that it can choose parameters."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints
from netqdsg.problem.constraints import Ball, Simplex
from netqdsg.problem.custom import LocalCustom
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.losses import Quadratic
from netqdsg.problem.scaling import without_outliers
from netqdsg.problem.weighted import Weighted

# A cap on set-up time: each node's eigenvalues cost d³, and only `harmonic` steps use them.
_WIDEST_FOR_EIGENVALUES = 300


@dataclass(frozen=True, eq=False)
class Traits:
    """One entry for each node, in the solver's variables."""

    rows: Ints
    gain: Floats
    """‖D_i‖²"""
    energy: Floats
    """The sum of squares of D_i."""
    value: Floats
    """f_i at the origin, or at the allowed point nearest to it."""
    typical_value: Floats
    """The same without outliers."""
    slope: Floats
    """The length of a subgradient there."""
    distance: Floats
    """For a user's objective with a prox: how far its own optimum is. Otherwise NaN."""
    secant: Floats
    """For a user's objective: how much its subgradient changes over a step of length 1."""
    lipschitz: Floats
    """L_i over the constraint set; infinite where the set is unbounded or f_i is the user's."""
    convexity: Floats
    """μ_i, or a lower bound."""

    @property
    def row_loss(self) -> float:
        """The loss of a typical row at the start."""
        held = self.rows > 0
        mean = self.typical_value.sum() / self.rows.sum()
        return without_outliers(mean, self.typical_value[held] / self.rows[held]) or 1.0

    def take(self, places: Ints) -> "Traits":
        return Traits(*(getattr(self, each.name)[places] for each in fields(self)))

    @classmethod
    def of(cls, local: Local) -> "Traits":
        origin = local.origin()
        first = local.subgradient(origin)
        slope, secant = _lengths(first), np.zeros(len(first))
        count = local.shape[0]
        rows, energy = np.zeros(count, int), np.full(count, float(local.shape[1]))
        distance, lipschitz = np.full(count, np.nan), np.full(count, np.inf)
        convexity = np.full(count, local.formulation.l2.min())
        if isinstance(local, LocalRows):
            row_energy = local.row_squares
            rows = local.row_counts // local.formulation.loss.outputs
            energy = local.sum_by_node(row_energy)
            if local.formulation.bounded:
                lipschitz = _lipschitz(local, np.sqrt(row_energy))
                convexity = np.maximum(convexity, _quadratic_convexity(local))
        elif isinstance(local, LocalCustom):
            downhill = origin - first / np.where(slope > 0, slope, 1)[:, None]
            secant = np.nan_to_num(_lengths(local.subgradient(downhill) - first), posinf=0)
            if local.has_prox:
                distance = _lengths(local.own_optima() - origin)
        values = local.value(origin), local.typical_value(origin)
        return cls(rows, local.gain, energy, *values, slope, distance, secant, lipschitz, convexity)


def _lengths(points: Floats) -> Floats:
    return np.asarray(np.sqrt(np.square(points).sum(axis=1)))


def _lipschitz(local: LocalRows, row_lengths: Floats) -> Floats:
    """The sum of each row's own constant, which is exact for one row and no penalty."""
    formulation = local.formulation
    if formulation.model.classes:
        # Each slope is a difference of two chances.
        steepest: Floats | float = (
            local.row_loss.roots if isinstance(local.row_loss, Weighted) else 1.0
        )
    else:
        steepest = np.maximum(*(np.abs(local.slope(end)) for end in _prediction_range(local)))
    farthest = np.maximum(-formulation.constraint.low, formulation.constraint.high)
    penalty = np.sqrt(np.square(formulation.l1 + formulation.l2 * farthest).sum())
    return np.asarray(local.sum_by_node(row_lengths * steepest) + penalty)


def _prediction_range(local: LocalRows) -> tuple[Floats, Floats]:
    """The least and the greatest prediction of each row over the constraint set."""
    constraint = local.formulation.constraint
    features = sparse.csr_array(local.rows.features)
    boxed = len(constraint.units) if isinstance(constraint, Ball | Simplex) else 0
    tail, low, high = features[:, boxed:], constraint.low[boxed:], constraint.high[boxed:]
    middle, swing = tail @ ((low + high) / 2), abs(tail) @ ((high - low) / 2)
    if isinstance(constraint, Ball):
        swing = swing + np.sqrt(features[:, :boxed] ** 2 @ np.square(constraint.high[:boxed]))
    elif isinstance(constraint, Simplex) and len(middle):
        corners = sparse.csr_array(features[:, :boxed] * constraint.high[:boxed])
        least, most = (end(axis=1).toarray().ravel() for end in (corners.min, corners.max))
        return middle - swing + least, middle + swing + most
    return middle - swing, middle + swing


def _quadratic_convexity(local: LocalRows) -> Floats:
    """The least eigenvalue of each node's own Hessian, where its rows can give it full rank."""
    count, dimension = local.shape
    least = np.zeros(count)
    if not isinstance(local.formulation.loss, Quadratic) or dimension > _WIDEST_FOR_EIGENVALUES:
        return least
    ends = np.cumsum(local.row_counts)
    for node in np.flatnonzero(local.row_counts >= dimension):
        own = local.rows.features[ends[node] - local.row_counts[node] : ends[node]]
        values = np.linalg.eigvalsh(2 * (own.T @ own) + np.diag(local.formulation.l2))
        least[node] = values[0] if values[0] > 1e-10 * values[-1] else 0.0
    return least
