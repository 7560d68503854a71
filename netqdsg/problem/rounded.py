"""One node's absolute, quantile or hinge loss, with each row's kink rounded off.

Such a loss is a·r + b·|r| of the residual r, and |r| becomes √(r² + width²). The curvature is that
of the primal-dual Newton method of Chan, Golub and Mulet: it uses an estimate of the slope that
|r| will have at the optimum, and so stays a good guide when the width has just shrunk.
"""

from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.problem.gram import gram
from netqdsg.problem.local import LocalRows
from netqdsg.problem.weighted import Weighted

# An estimate goes at most this share of its way to -1 or 1, where the row would have no curvature.
_MOST_OF_THE_WAY = 0.9


@dataclass(frozen=True, eq=False)
class Point:
    x: Floats
    estimates: Floats
    """Of each row's slope of |r|."""
    width: float


class RoundedRows:
    def __init__(self, local: LocalRows) -> None:
        self._local, loss = local, local.row_loss
        self._roots = loss.roots if isinstance(loss, Weighted) else 1.0
        below, above = (local.slope(np.full(len(local.owners), end)) for end in (-np.inf, np.inf))
        self._tilt, self._height = (self._roots * (above + s * below) / 2 for s in (1, -1))

    def _predicted(self, x: Floats) -> Floats:
        return self._local.predict(x[None]) / self._roots

    def _at(self, point: Point) -> tuple[Floats, Floats, Floats]:
        """Each row's residual, and the slope and curvature of its rounded |r|."""
        residuals = self._predicted(point.x) - self._local.rows.target
        rounded = np.hypot(residuals, point.width)
        slopes = residuals / rounded
        return residuals, slopes, (1 - point.estimates * slopes) / rounded

    def derivatives(self, point: Point) -> tuple[float, Floats, Floats]:
        """About what the rounding costs the true loss; the gradient; and the curvature."""
        residuals, slopes, curvatures = self._at(point)
        cost = float(self._height @ (np.abs(residuals) - slopes * residuals))
        gradient = self._local.pull_back((self._tilt + self._height * slopes) / self._roots)[0]
        weights = self._height * curvatures / self._roots**2
        return cost, gradient, gram(self._local.rows.features, weights)

    def step(
        self, base: Point, x: Floats, width: float, share: float
    ) -> tuple[Point, float, float]:
        """The next point; the rise of the loss, as rounded at the base; and these rows' gap.

        x is this `share` of the way along Newton's step. The slopes that the whole step predicts
        are dual variables at which the gradients cancel. So the gap is a duality gap, if they all
        lie between -1 and 1.
        """
        before, slopes, curvatures = self._at(base)
        moves = self._predicted(x - base.x)
        after, old = before + moves, base.estimates
        lengths = np.hypot(before, base.width) + np.hypot(after, base.width)
        rise = moves @ (self._tilt + self._height * (before + after) / lengths)
        slopes = slopes + curvatures * moves / share
        gap = self._height @ (np.abs(after) * np.abs(slopes).clip(1) - slopes.clip(-1, 1) * after)
        ends = (old + _MOST_OF_THE_WAY * (end - old) for end in (-1, 1))
        return Point(x, slopes.clip(*ends), width), float(rise), float(gap)
