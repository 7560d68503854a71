"""Losses of one row, as functions of its prediction and its target."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.problem.gram import gram

# Its exponential can still be squared.
_MOST_EXPONENT = 300.0


class Loss(ABC):
    classifies: ClassVar[bool] = False
    """Whether targets are labels: -1 and +1, or the numbers from 0 of more than two classes."""
    outputs: int = 1
    """The predictions that one row has. They stand side by side, each with its own target."""
    may_lack_optimum: ClassVar[bool] = False
    """Whether it can fall for ever as a prediction goes to infinity."""
    curvature: float | None = None
    """A bound on the second derivative, or None where the loss has a kink."""
    step_margin: ClassVar[float] = 1.0
    """Where `curvature` is only typical: how many times that a gradient step must allow for."""
    curved_everywhere: ClassVar[bool] = False
    """Whether it is nowhere linear. Methods are slow where a loss is."""
    ignores_outliers: ClassVar[bool] = False
    """Whether a wild target adds to the loss without moving the fit."""
    firmness: ClassVar[float] = 2.0
    """For a loss that is linear in places, this takes the place of curvature in ADMM's ρ."""
    softest: ClassVar[float] = 0.004
    """The share of its first value to which ρ may fall. With a non-smooth loss, a small ρ makes
    the iterates oscillate. Both values are found by trial: see `make bench ONLY=tuning`."""

    @abstractmethod
    def value(self, prediction: Floats, target: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, prediction: Floats, target: Floats) -> Floats:
        """A subgradient in the prediction."""

    @abstractmethod
    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        """The prox of `step` times the convex conjugate."""

    def second(self, prediction: Floats, target: Floats) -> Floats:
        """The second derivative that holds nearby. Only a loss with a `curvature` has one."""
        raise NotImplementedError

    def newton_weight(self, prediction: Floats, target: Floats) -> Floats:
        """The curvature to assume for a step: `second`, unless that vanishes far from the fit."""
        return self.second(prediction, target)

    def hessian(self, design: Matrix, prediction: Floats, target: Floats) -> Floats:
        """Under `newton_weight`."""
        return gram(design, self.newton_weight(prediction, target))

    def hessian_root(self, design: Matrix, prediction: Floats, target: Floats) -> Matrix:
        """Dense rows whose Gram matrix is `hessian`, from a dense `design`."""
        return design * np.sqrt(self.newton_weight(prediction, target))[:, None]

    def of_rows(self, places: Ints) -> "Loss":
        """The loss of these predictions alone."""
        return self

    def by_output(self, target: Floats) -> Floats:
        """The target of each prediction, from that of each row."""
        return target

    def rescaled(self, unit: float) -> tuple["Loss", float]:
        """The loss of residuals measured in `unit`s, and the factor that leads back."""
        return self, 1.0


class Quadratic(Loss):
    """r²"""

    curvature = 2.0
    curved_everywhere = True

    def value(self, prediction: Floats, target: Floats) -> Floats:
        return np.square(prediction - target)

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        residual = prediction - target
        return residual + residual

    def second(self, prediction: Floats, target: Floats) -> Floats:
        return np.full(len(prediction), 2.0)

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        return (point - step * target) / (1 + step / 2)

    def rescaled(self, unit: float) -> tuple[Loss, float]:
        return self, unit * unit


class Absolute(Loss):
    """|r|"""

    ignores_outliers = True
    softest = 1.0

    def value(self, prediction: Floats, target: Floats) -> Floats:
        return np.abs(prediction - target)

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        return np.sign(prediction - target)

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        return (point - step * target).clip(-1.0, 1.0)

    def rescaled(self, unit: float) -> tuple[Loss, float]:
        return self, unit


class Quantile(Loss):
    """The pinball loss, times a weight: q·|r| for a prediction below its target, else (1-q)·|r|."""

    ignores_outliers = True
    softest = 1.0

    def __init__(self, quantile: float = 0.5, weight: float = 1.0) -> None:
        self.quantile, self.weight = quantile, weight
        self.slopes = -weight * quantile, weight * (1 - quantile)

    def value(self, prediction: Floats, target: Floats) -> Floats:
        return self.slope(prediction, target) * (prediction - target)

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        return np.where(prediction < target, self.slopes[0], self.slopes[1] * (prediction > target))

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        return (point - step * target).clip(*self.slopes)

    def rescaled(self, unit: float) -> tuple[Loss, float]:
        # At this weight the median's loss is the absolute one, whose tuning then carries over.
        return Quantile(self.quantile, 2.0), self.weight * unit / 2


class Huber(Loss):
    """r²/2 up to |r| = δ and δ(|r| - δ/2) beyond, times a weight."""

    ignores_outliers = True
    softest = 0.1

    def __init__(self, delta: float = 1.0, weight: float = 1.0) -> None:
        self.delta, self.weight = delta, weight
        self.curvature = weight

    def value(self, prediction: Floats, target: Floats) -> Floats:
        distance = np.abs(prediction - target)
        capped = np.minimum(distance, self.delta)
        return np.asarray(self.weight * capped * (distance - capped / 2))

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        return np.asarray(self.weight * (prediction - target).clip(-self.delta, self.delta))

    def second(self, prediction: Floats, target: Floats) -> Floats:
        # A row at the edge of the quadratic part may leave it with the smallest step.
        return np.asarray(self.weight * (np.abs(prediction - target) <= 0.9 * self.delta))

    def newton_weight(self, prediction: Floats, target: Floats) -> Floats:
        # The second derivative, smoothed so that a row a few δ away still counts a little.
        return np.asarray(self.weight / (1 + np.square((prediction - target) / self.delta)))

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        steepest = self.weight * self.delta
        return ((point - step * target) / (1 + step / self.weight)).clip(-steepest, steepest)

    def rescaled(self, unit: float) -> tuple[Loss, float]:
        # The weight keeps slopes near 1, as for the other losses, however small δ becomes.
        delta = self.delta / unit
        weight = 1 / min(delta, 0.5)
        return Huber(delta, weight), self.weight * unit * unit / weight


class Logistic(Loss):
    """log(1 + exp(-label · prediction))"""

    classifies = True
    curvature = 0.25
    curved_everywhere = may_lack_optimum = True

    def value(self, prediction: Floats, target: Floats) -> Floats:
        return np.asarray(np.logaddexp(0.0, -target * prediction))

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        return -target * _chance_of_error(target * prediction)

    def second(self, prediction: Floats, target: Floats) -> Floats:
        chance = _chance_of_error(np.abs(prediction))
        return chance * (1 - chance)

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        # Solves step·m - chance(m) = pull for the margin m. That curve bends away from its root
        # on each side of 0, so Newton's method from between 0 and the root never overshoots.
        pull = target * point
        margin = np.where(pull > -0.5, np.maximum(pull, 0), np.minimum(pull + 1, 0)) / step
        for _ in range(60):
            chance = _chance_of_error(margin)
            change = (step * margin - chance - pull) / (step + chance * (1 - chance))
            # A settled row stays put, so that its bits do not depend on the other rows.
            moving = np.abs(change) > 1e-12 * (1 + np.abs(margin))
            if not moving.any():
                break
            margin = margin - change * moving
        return -target * chance


def _chance_of_error(margin: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(np.minimum(margin, 700.0))))


class Hinge(Loss):
    """max(0, 1 - label · prediction)"""

    classifies = True
    # Most rows end up classified with a margin, where they add nothing to the gradient.
    firmness = 0.25
    softest = 0.04

    def value(self, prediction: Floats, target: Floats) -> Floats:
        return np.maximum(1 - target * prediction, 0.0)

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        return -target * (target * prediction < 1)

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        return np.asarray(target * (target * point - step).clip(-1.0, 0.0))


class Poisson(Loss):
    """Half the deviance of a count y whose mean is μ = exp(prediction): μ - y - y·log(μ/y)."""

    # It has no bound. This is its value at the mean count, which standardizing makes 1.
    curvature = 1.0
    # Set by judgement: few models predict a mean of over ten times the mean count.
    step_margin = 10.0
    curved_everywhere = may_lack_optimum = True

    def value(self, prediction: Floats, target: Floats) -> Floats:
        # In terms of log(μ/y), so that a close fit keeps its digits.
        excess = np.minimum(prediction - np.log(np.where(target > 0, target, 1)), _MOST_EXPONENT)
        return np.where(target > 0, target * (np.expm1(excess) - excess), np.exp(excess))

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        return self.second(prediction, target) - target

    def second(self, prediction: Floats, target: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(prediction, _MOST_EXPONENT)))

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        return solve_entropy_step(point + target, step) - target


def solve_entropy_step(level: Floats, step: Floats) -> Floats:
    """The μ for which μ + step·log μ = level."""
    from scipy.special import wrightomega

    return np.asarray(step * wrightomega(level / step - np.log(step)))


LOSSES: dict[str, type[Loss]] = {
    "quadratic": Quadratic,
    "absolute": Absolute,
    "huber": Huber,
    "logistic": Logistic,
    "hinge": Hinge,
    "poisson": Poisson,
    "quantile": Quantile,
}
