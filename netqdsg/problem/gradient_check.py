"""Judges a smooth fit by its true gradient, where there is no central solve.

The gradient comes from the original rows, in the table's units, by the code that scores a model.
So it shares no mistake with the standardized rows that the methods work on.
"""

from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats, norm
from netqdsg.problem.constraints import Ball, Box, Simplex
from netqdsg.problem.design import predictions
from netqdsg.problem.model import Model
from netqdsg.problem.pooled import PooledRows
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments

# float32 has 7 digits. Centring and unequal units may take this factor of them, and leave 3.
_MOST_RANGE_FOR_FLOAT32 = 1e4
# Coefficients that are all but zero have no relative error, so they count as this large.
_LEAST_SIZE = 1e-3


@dataclass(frozen=True)
class Improvement:
    """What a step down the gradient would do."""

    gain: float
    """The objective would fall by at least about this much."""
    distance: float
    """The coefficients would move by this share, in the table's units or standardized ones."""
    place: int
    """Of the coefficient that would move most."""


@np.errstate(all="ignore")
def gradient_sums(model: Model, rows: Rows, point: Floats) -> Floats:
    """The loss's gradient, and last the sum of the rows' squared curvatures. Nodes' add up."""
    curvatures = np.full(len(rows.target), model.row_loss().curvature)
    if model.loss in ("huber", "poisson"):
        found = predictions(model, rows.features, point[None])[0]
        # For Huber's loss, that of the flattest parabola that lies above it.
        above = np.minimum(model.huber_delta / np.abs(found - rows.target), 1)
        curvatures = above if model.loss == "huber" else np.exp(found)
    squares = rows.weighted(np.square(curvatures)).sum()
    return np.append(PooledRows(model, rows).gradient(point), squares)


def bytes_needed(moments: Moments) -> int:
    """For each of a site's `gradient_sums`: 4 where float32 will do, else 8."""
    mean, variance = moments.pooled()
    spreads, means = np.sqrt(variance[variance > 0]), np.abs(mean[variance > 0])
    sizes = np.append(spreads + means, [1, moments.totals.sum() / max(moments.counts.sum(), 1)])
    return 4 if sizes.max() <= _MOST_RANGE_FOR_FLOAT32 * min(sizes.min(), *spreads, 1) else 8


@np.errstate(all="ignore")
def improvement(
    model: Model, moments: Moments, weight: float, point: Floats, sums: Floats, first_value: float
) -> Improvement:
    """A proximal step on centred columns, each scaled by its own curvature.

    Args:
        model: The problem.
        moments: Of the columns.
        weight: That of all the rows in `sums`.
        point: The answer, in the table's units.
        sums: All nodes' `gradient_sums` there.
        first_value: The objective of fitting nothing, which gives the coefficients' usual size.
    """
    mean, variance = (each[:-1] for each in moments.pooled())
    centres, count = mean * model.intercept, len(point) - model.intercepts
    power = variance + np.square(mean - centres)
    power = np.where(power > np.square(1e-13 * mean), power, np.maximum(np.square(mean), 1))
    power = np.append(np.tile(power, model.slope_sets), np.ones(model.intercepts))
    stiffness = np.sqrt(sums[-1] * weight) * power
    stiffness[:count] += model.l2

    gradient, slopes = sums[:-1].copy(), point[:count]
    if model.intercept:
        # The classes' intercepts have gradients that add up to 0, which gives the first one's.
        by_set = np.append(-gradient[count:].sum(), gradient[count:])[-model.slope_sets :]
        gradient[:count] -= np.outer(by_set, centres).ravel()
    gradient[:count] += model.l2 * slopes
    moved = point - gradient / stiffness
    moved[:count] = _prox(model, moved[:count], stiffness[:count])
    step = moved - point

    penalty = model.l1 * (np.abs(moved[:count]) - np.abs(slopes)).sum()
    gain = -(gradient @ step + stiffness @ np.square(step) / 2 + penalty)
    units = np.sqrt(2 * first_value / stiffness)
    in_table = step / max(norm(point), _LEAST_SIZE * units.min())
    standardized = step / units / max(norm((point / units)[:count]), _LEAST_SIZE**0.5)
    shares = max(in_table, standardized, key=norm)
    # Correlated columns make the Hessian at most as many times its diagonal as it has rows.
    return Improvement(float(gain) / len(point), float(norm(shares)), int(np.abs(shares).argmax()))


def _prox(model: Model, slopes: Floats, stiffness: Floats) -> Floats:
    if not model.simplex:
        slopes = slopes - slopes.clip(-model.l1 / stiffness, model.l1 / stiffness)
    ones = np.ones(len(slopes))
    low, high = (end * ones for end in model.box or (-np.inf, np.inf))
    allowed = Box(low, high)
    if model.ball is not None:
        allowed = Ball(low, high, ones, model.ball)
    elif model.simplex:
        allowed = Simplex(low, high, ones)
    return np.asarray(allowed.project(slopes[None], stiffness)[0])
