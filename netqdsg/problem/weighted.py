"""Row weights, as a change of scale that the methods need not know about."""

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.problem.losses import Loss


class Weighted(Loss):
    """w·loss(p/√w), for rows whose features were multiplied by √w.

    That has the plain loss's curvature, and the weights show in the rows' size, where tuning looks.
    """

    def __init__(self, loss: Loss, roots: Floats) -> None:
        self.loss, self.roots = loss, roots

    def of_rows(self, places: Ints) -> Loss:
        return Weighted(self.loss, self.roots[places])

    def value(self, prediction: Floats, target: Floats) -> Floats:
        return self.roots**2 * self.loss.value(prediction / self.roots, target)

    def slope(self, prediction: Floats, target: Floats) -> Floats:
        return self.roots * self.loss.slope(prediction / self.roots, target)

    def dual_prox(self, point: Floats, step: Floats, target: Floats) -> Floats:
        return self.roots * self.loss.dual_prox(point / self.roots, step, target)

    def second(self, prediction: Floats, target: Floats) -> Floats:
        return self.loss.second(prediction / self.roots, target)

    def newton_weight(self, prediction: Floats, target: Floats) -> Floats:
        return self.loss.newton_weight(prediction / self.roots, target)

    def hessian(self, design: Matrix, prediction: Floats, target: Floats) -> Floats:
        return self.loss.hessian(design, prediction / self.roots, target)

    def hessian_root(self, design: Matrix, prediction: Floats, target: Floats) -> Matrix:
        return self.loss.hessian_root(design, prediction / self.roots, target)
