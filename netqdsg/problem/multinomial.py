"""The logistic loss for more than two classes."""

import numpy as np

from netqdsg.arrays import Floats, Matrix
from netqdsg.long_step import working_on
from netqdsg.problem.gram import softmax_gram
from netqdsg.problem.losses import Loss, solve_entropy_step


def softmax(scores: Floats) -> Floats:
    """Each class's chance, along the last axis."""
    odds = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def _total(by_class: Floats) -> Floats:
    """Added in order. numpy's own sum adds a lone row of the table in another."""
    total = by_class[0].copy()
    for each in by_class[1:]:
        total += each
    return np.asarray(total)


class Multinomial(Loss):
    """-log softmax(predictions)[label]. A prediction's target is 1 for the row's class, else 0."""

    classifies = True
    curvature = 0.5
    curved_everywhere = may_lack_optimum = True

    def __init__(self, classes: int) -> None:
        self.outputs = classes

    def by_output(self, target: Floats) -> Floats:
        return np.ravel(np.eye(self.outputs)[target.astype(int)])

    def _by_row(self, entries: Floats) -> Floats:
        return entries.reshape(*entries.shape[:-1], entries.shape[-1] // self.outputs, self.outputs)

    def _by_class(self, entries: Floats) -> Floats:
        """A row for each class, since numpy is slow along a short axis."""
        return entries.reshape(-1, self.outputs).T.copy()

    def _chances(self, prediction: Floats) -> Floats:
        odds = self._by_class(prediction)
        odds -= odds.max(axis=0)
        np.exp(odds, out=odds)
        odds /= _total(odds)
        return odds

    def value(self, prediction: Floats, target: Floats) -> Floats:
        """A row's loss stands at its own class's prediction, and the others have 0."""
        own = np.flatnonzero(np.broadcast_to(target, prediction.shape) > 0)
        odds, losses = self._by_class(prediction), np.zeros(prediction.size)
        top = odds.max(axis=0)
        odds -= top
        np.exp(odds, out=odds)
        # The own class's odds are added apart, which keeps the digits when the fit is sure.
        odds[own % self.outputs, np.arange(len(own))] = 0
        lead = top - prediction.ravel()[own]
        losses[own] = lead + np.log1p(_total(odds) + np.expm1(-lead))
        return losses.reshape(prediction.shape)

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        rows, own = np.divmod(np.flatnonzero(target > 0), self.outputs)
        # The own class's slope is minus the others', for the same reason.
        slopes = self._chances(prediction)
        slopes[own, rows] = 0
        slopes[own, rows] = -_total(slopes)
        return slopes.T.ravel()

    def second(self, prediction: Floats, target: Floats) -> Floats:
        """Only the diagonal. `hessian` has the rest."""
        chances = self._chances(prediction)
        return np.ravel((chances * (1 - chances)).T)

    def hessian(self, design: Matrix, prediction: Floats, target: Floats) -> Floats:
        """Of a `ClassDesign`."""
        whole = softmax_gram(design.table, self._chances(prediction).T)
        return np.asarray(whole.take(design.places, axis=0).take(design.places, axis=1))

    def hessian_root(self, design: Matrix, prediction: Floats, target: Floats) -> Matrix:
        # A row's Hessian in its predictions is diag(p) - ppᵀ, and diag(√p)(I - 1pᵀ) is a root.
        chances = self._chances(prediction).T[:, :, None]
        by_row = design.reshape(len(chances), self.outputs, design.shape[1])
        centred = by_row - (chances * by_row).sum(axis=1, keepdims=True)
        return (np.sqrt(chances) * centred).reshape(design.shape)

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        # The chances solve p + step·log p = level - shift, with the shift that makes them sum to 1.
        # Their sum is convex and falls with it, so Newton's method from below never overshoots.
        level, step = self._by_row(point + target), self._by_row(step)
        shift = level.max(axis=1, keepdims=True) - 1
        for _ in range(60):
            working_on("solving for the rows' chances")
            chances = solve_entropy_step(level - shift, step)
            excess = chances.sum(axis=1, keepdims=True) - 1
            # A settled row stays put, so that its bits do not depend on the other rows.
            if not (moving := excess > 1e-13).any():
                break
            shift = shift + moving * excess / (chances / (chances + step)).sum(1, keepdims=True)
        return chances.ravel() - target
