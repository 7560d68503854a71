"""Standardizing: a change of variables that leaves the problem as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints, Matrix, repeated, to_bits
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows

# Set by judgement: well above what unequal nodes give, and well below one wild cell's effect.
OUTLYING = 30
SCALING_BITS = 10
"""Enough of a column's spread, and of its mean beside that, to standardize it."""


def without_outliers(mean: float, by_node: Floats) -> float:
    """The mean of something from 0 up, unless a few nodes lift it far above the median node's."""
    median = float(np.median(by_node[by_node > 0])) if (by_node > 0).any() else 0.0
    return median if 0 < OUTLYING * median < mean else float(mean)


def capped(losses: Floats, rows: Rows) -> Floats:
    """Each row's loss, or its node's upper quartile where it is an outlier beside that."""
    usual = rows.quantile_by_node(losses, 0.75)[rows.owners]
    return np.where((usual > 0) & (losses > OUTLYING**2 * usual), usual, losses)


def _sparse_squares(rows: Rows, totals: Floats, means: Floats) -> Floats:
    """The stored cells and the zeros are added apart, which keeps the digits of a small spread."""
    cells = sparse.csr_array(rows.features, copy=True)
    cells.data = np.square(
        cells.data - means[rows.owners.repeat(np.diff(cells.indptr)), cells.indices]
    )
    squares = rows.sum_by_node(cells)
    cells.data = np.ones(cells.nnz)
    return np.asarray(squares + np.maximum(totals - rows.sum_by_node(cells), 0) * np.square(means))


@dataclass(frozen=True, eq=False)
class Moments:
    """For each node and column, the target last: all that standardizing needs to know."""

    counts: Ints
    means: Floats
    squares: Floats
    """Sums of squared distances from `means`."""
    sparse: bool
    clipped: Floats | None = None
    """For a loss that ignores outliers: each node's mean and variance of the target, after
    clipping it to its quartiles."""
    weights: Floats | None = None
    """Where rows have weights: each node's sum of them. The other fields are then weighted."""

    @property
    def totals(self) -> Floats:
        return self.counts.astype(float) if self.weights is None else self.weights

    @classmethod
    def concatenate(cls, parts: Sequence["Moments"]) -> "Moments":
        def joined(name: str) -> Any:
            each = [getattr(part, name) for part in parts]
            return None if each[0] is None else np.concatenate(each)

        is_sparse = any(part.sparse for part in parts)
        counts, means, squares = map(joined, ("counts", "means", "squares"))
        return cls(counts, means, squares, is_sparse, joined("clipped"), joined("weights"))

    @classmethod
    def of(cls, rows: Rows, robust: bool = False) -> "Moments":
        """With `robust`, they include `clipped`."""
        counts = rows.sum_by_node(np.ones((len(rows.target), 1)))
        divisors = np.where(counts > 0, counts, 1)
        means, squares = [], []
        for block in (rows.features, rows.target[:, None]):
            mean = rows.sum_by_node(block) / divisors
            if sparse.issparse(block):
                square = _sparse_squares(rows, counts, mean)
            else:
                square = rows.sum_by_node(np.square(block - mean[rows.owners]))
            means.append(mean)
            squares.append(square)
        clipped = None
        if robust:
            low = -rows.quantile_by_node(-rows.target, 0.75)
            high, owners = rows.quantile_by_node(rows.target, 0.75), rows.owners
            target = rows.target.clip(low[owners], high[owners])
            inner = cls.of(replace(rows, features=rows.features[:, :0], target=target))
            clipped = np.hstack([inner.means, inner.squares / divisors])
        is_sparse = sparse.issparse(rows.features)
        weights = None if rows.weights is None else counts[:, 0]
        return cls(rows.counts, np.hstack(means), np.hstack(squares), is_sparse, clipped, weights)

    def pooled(self) -> tuple[Floats, Floats]:
        """Each column's mean and variance over all nodes."""
        counts, total = self.totals[:, None], self.totals.sum() or 1
        mean = (counts * self.means).sum(axis=0) / total
        between = counts * np.square(self.means - mean)
        return mean, (self.squares + between).sum(axis=0) / total


@dataclass(frozen=True, eq=False)
class Scaling:
    """The solver sees (feature - centre)/scale, then a column of ones if there is an intercept."""

    centres: Floats
    scales: Floats
    """Like `centres`, one for each slope. With several classes they repeat, class by class."""
    target_centre: float
    """What a prediction of 0 stands for. Under the Poisson loss it is a logarithm."""
    target_scale: float
    intercept: bool
    mean_weight: float = 1.0
    classes: int = 0
    slope_sets: int = 1
    """These two are the model's."""

    @classmethod
    def identity(cls, features: int, model: Model) -> "Scaling":
        sets = model.slope_sets
        slopes = repeated(0.0, features * sets), repeated(1.0, features * sets)
        return cls(*slopes, 0.0, 1.0, model.intercept, 1.0, model.classes, sets)

    @classmethod
    def standard(cls, moments: Moments, model: Model) -> "Scaling":
        mean, variance = moments.pooled()
        # Centring needs an intercept to absorb it, and would fill in a sparse table. But a column
        # whose mean is ten times its spread is 99% full, and would all but repeat the intercept.
        centres = mean * model.intercept
        if moments.sparse:
            centres[:-1][np.square(mean[:-1]) <= 100 * variance[:-1]] = 0
        power = variance + np.square(mean - centres)
        constant = power <= np.square(1e-13 * mean)
        power[constant] = np.maximum(np.square(mean[constant]), 1)
        loss = model.row_loss()
        if loss.classifies:
            centres[-1], power[-1] = 0, 1
        elif model.loss == "poisson":
            centres[-1], power[-1] = np.log(centres[-1] or 1), 1
        elif not loss.curved_everywhere and (held := moments.counts > 0).any():
            # These losses ignore a wild target, so it must not set the scale either.
            means = moments.means[held, -1]
            middle = np.median(means) * model.intercept
            spreads = moments.squares[held, -1] / moments.totals[held] + np.square(means - middle)
            if (robust := without_outliers(power[-1], spreads)) < power[-1]:
                centres[-1], power[-1] = middle, robust
            if moments.clipped is not None:
                # Nor must wild targets at every node. Clipping leaves a normal 0.3 of its variance.
                means, variances = moments.clipped[held].T
                middle = np.median(means) * model.intercept
                robust = float(np.median(variances / 0.3 + np.square(means - middle)))
                if 0 < OUTLYING**2 * robust < power[-1]:
                    centres[-1], power[-1] = middle, robust
        # A ridge adds curvature along a column, just as more variance would.
        factor = loss.rescaled(float(np.sqrt(power[-1])))[1]
        factor *= np.exp(centres[-1]) if model.loss == "poisson" else 1
        total = float(moments.totals.sum()) or 1.0
        power[:-1] += model.l2 * power[-1] / (2 * factor * total)
        # A variable in a narrow box barely moves, so its dual variable builds up slowly. This
        # keeps every box at least 0.2 wide in the solver's variables, a value found by trial.
        power[:-1] += power[-1] * np.square(0.2 / model.widest)
        scales, sets = np.sqrt(power), model.slope_sets
        return cls(
            np.tile(centres[:-1], sets),
            np.tile(scales[:-1], sets),
            float(centres[-1]),
            float(scales[-1]),
            model.intercept,
            total / max(int(moments.counts.sum()), 1),
            model.classes,
            sets,
        )

    def shortened(self) -> "Scaling":
        """One that serves as well, and compresses to a third of the bytes."""
        centres = to_bits(self.centres, SCALING_BITS, self.scales)
        return replace(self, centres=centres, scales=to_bits(self.scales, SCALING_BITS))

    @property
    def units(self) -> Floats:
        """Each coefficient is its unit times the solver's variable."""
        if self.scales.strides == (0,) and len(self.scales):
            return repeated(self.target_scale / self.scales[0], len(self.scales))
        return self.target_scale / self.scales

    def features(self, features: Matrix) -> Matrix:
        """The table's features standardized, without the column of ones."""
        width = features.shape[1]
        if not sparse.issparse(features):
            return (features - self.centres[:width]) / self.scales[:width]
        scaled = sparse.csr_array(features, copy=True)
        if self.centres[:width].any():
            ones = sparse.csr_array(np.ones((features.shape[0], 1)))
            scaled = scaled - ones @ sparse.csr_array(self.centres[None, :width])
        scaled.data /= self.scales[scaled.indices]
        return scaled

    def _shifts(self, slopes: Floats) -> Floats:
        """What centring adds to each intercept."""
        by_set = (len(slopes), self.slope_sets, len(self.scales) // self.slope_sets)
        shifts: Floats = (slopes * self.centres).reshape(by_set).sum(axis=2)
        # The first class has no intercept, so its shift goes to the others.
        return shifts[:, 1:] - shifts[:, :1] if self.slope_sets == self.classes else shifts

    def coefficients(self, points: Floats) -> Floats:
        """The solver's points in the table's units, with the intercepts last."""
        count = len(self.scales)
        if not self.intercept and self.units.strides == (0,) and self.units[:1] == 1:
            return points  # Long vectors that were never scaled need no copy.
        slopes = points[:, :count] * self.units
        if not self.intercept:
            return slopes
        offsets = self.target_centre + self.target_scale * points[:, count:] - self._shifts(slopes)
        return np.concatenate([slopes, offsets], axis=1)

    def changes(self, moves: Floats) -> Floats:
        """How the coefficients change when the solver's point makes each of these moves."""
        return replace(self, target_centre=0.0).coefficients(moves)

    def variables(self, coefficients: Floats) -> Floats:
        """The inverse of `coefficients`."""
        slopes, offsets = np.hsplit(coefficients, [len(self.scales)])
        if not self.intercept:
            return slopes / self.units
        offsets = offsets + self._shifts(slopes) - self.target_centre
        return np.column_stack([slopes / self.units, offsets / self.target_scale])
