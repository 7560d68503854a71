"""One node's prox, for any problem: the x that minimizes f_i(x) + weight·‖x - centre‖²/2."""

from abc import ABC, abstractmethod

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.metric_prox import MetricProx
from netqdsg.problem.smooth import SmoothRows

# Power iteration approaches ‖D‖² from below.
_GAIN_MARGIN = 1.05


class NodeProx(ABC):
    """Points are single vectors. `slopes` estimates each row's, and lasts from call to call."""

    @abstractmethod
    def solve(self, x: Floats, slopes: Floats, centre: Floats) -> tuple[Floats, Floats]:
        """The next x and slopes. Where that is not exact, repeated calls close in on it."""

    @abstractmethod
    def subgradient(self, x: Floats, slopes: Floats, centre: Floats) -> tuple[Floats, float]:
        """For what `solve` returned: nearly a subgradient of f_i, and how far it falls short."""


class FactoredProx(NodeProx):
    """With d×d matrices, for rows with no L1 penalty or constraint. See `MetricProx`."""

    def __init__(self, local: LocalRows, weight: float, row_step: float, steps: int) -> None:
        self._weight = weight
        self._prox = MetricProx(SmoothRows(local), weight * np.eye(local.shape[1]), row_step, steps)

    def solve(self, x: Floats, slopes: Floats, centre: Floats) -> tuple[Floats, Floats]:
        return self._prox.solve(x, slopes, self._weight * centre)

    def subgradient(self, x: Floats, slopes: Floats, centre: Floats) -> tuple[Floats, float]:
        return self._prox.subgradient(x, slopes)


class SquaresProx(FactoredProx):
    """For squares, whose prox is one product with a matrix, however many the rows."""

    def __init__(self, local: LocalRows, weight: float) -> None:
        super().__init__(local, weight, 0.0, 1)
        own, origin = SmoothRows(local), np.zeros(local.shape[1])
        inverse = np.linalg.inv(own.hessian(origin) + np.diag(weight + local.formulation.l2))
        self._matrix, self._offset = weight * inverse, inverse @ own.loss_and_gradient(origin)[1]

    def solve(self, x: Floats, slopes: Floats, centre: Floats) -> tuple[Floats, Floats]:
        return self._matrix @ centre - self._offset, slopes


class DualProx(NodeProx):
    """By proximal gradient steps on the dual, which need only products with the rows."""

    def __init__(self, local: Local, weight: float, steps: int) -> None:
        self._local, self._weight, self._steps = local, weight, max(steps, 1)
        gain = float(local.gain[0]) or 1.0
        exact = len(local.owners) <= 1 or gain == 1
        self._row_steps = np.full(len(local.owners), weight / gain / (1 if exact else _GAIN_MARGIN))

    def _primal(self, slopes: Floats, centre: Floats) -> Floats:
        local, step = self._local, 1 / self._weight
        return local.formulation.prox(centre - step * local.pull_back(slopes), step)

    def _dual_step(self, slopes: Floats, predictions: Floats) -> Floats:
        return self._local.dual_prox(slopes + self._row_steps * predictions, self._row_steps)

    def solve(self, x: Floats, slopes: Floats, centre: Floats) -> tuple[Floats, Floats]:
        for _ in range(self._steps):
            slopes = self._dual_step(slopes, self._local.predict(self._primal(slopes, centre)))
        return self._primal(slopes, centre)[0], slopes

    def subgradient(self, x: Floats, slopes: Floats, centre: Floats) -> tuple[Floats, float]:
        # One more dual step gives slopes, and predictions at which those are exact.
        local, predictions = self._local, self._local.predict(x[None])
        new = self._dual_step(slopes, predictions)
        miss = (new - slopes) / self._row_steps
        slack = (local.loss(predictions) - local.loss(predictions - miss))[0] - new @ miss
        return self._weight * (centre - x) + local.pull_back(new - slopes)[0], float(slack)
