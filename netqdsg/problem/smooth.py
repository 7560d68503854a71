"""One node's loss with its first and second derivatives, apart from any penalty.

Unlike `Local`, this uses BLAS. Its callers run one node at a time on one thread, which keeps the
bits the same on every runtime.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.long_step import working_on
from netqdsg.problem.gram import gram
from netqdsg.problem.local import Local, LocalRows

# A dense copy of a sparse table multiplies far faster, and up to here it takes 40 MB.
_MOST_DENSE_CELLS = 5_000_000


class Smooth(ABC):
    """Points are single vectors."""

    constant_hessian = False

    def __init__(self, local: Local) -> None:
        self.local = local

    def _predictions(self, x: Floats) -> Floats:
        return self.local.predict(x[None])

    def loss(self, x: Floats) -> float:
        return float(self.local.loss(self._predictions(x))[0])

    def loss_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        working_on("adding up a gradient")
        return self.loss(x), self.local.pull_back(self.local.slope(self._predictions(x)))[0]

    @abstractmethod
    def hessian(self, x: Floats) -> Floats:
        """The curvature to assume for a step from x."""

    def exact_hessian(self, x: Floats, assumed: Floats) -> Floats:
        """The Hessian itself, given what `hessian` returned there."""
        return assumed

    def trace(self, x: Floats) -> float:
        """That of `hessian`, where it is cheap to find. Otherwise a constant."""
        return 1.0


def smooth(local: Local) -> Smooth:
    """For the one node of `local`."""
    return SmoothRows(local) if isinstance(local, LocalRows) else _SmoothCustom(local)


class SmoothRows(Smooth):
    local: LocalRows

    def __init__(self, local: LocalRows) -> None:
        super().__init__(local)
        self._loss, self._target = local.row_loss, local.rows.target
        self.constant_hessian = local.formulation.model.loss == "quadratic"
        self._last = b"", np.zeros(0)
        self._last_loss = self._last_trace = b"", 0.0

    def _predictions(self, x: Floats) -> Floats:
        """A point's loss, gradient and curvature are asked for in turn."""
        if (key := x.tobytes()) != self._last[0]:
            self._last = key, self.local.predict(x[None])
        return self._last[1]

    def loss(self, x: Floats) -> float:
        if (key := x.tobytes()) != self._last_loss[0]:
            self._last_loss = key, super().loss(x)
        return self._last_loss[1]

    @cached_property
    def design(self) -> Matrix:
        """The node's standardized rows."""
        rows = self.local.rows.features
        small = rows.shape[0] * rows.shape[1] <= _MOST_DENSE_CELLS
        return rows.toarray() if sparse.issparse(rows) and small else rows

    @cached_property
    def gram(self) -> Floats:
        return gram(self.design)

    def hessian_root(self, x: Floats) -> Floats:
        """Rows whose Gram matrix is `hessian`."""
        design = self.design if isinstance(self.design, np.ndarray) else self.design.toarray()
        return np.asarray(self._loss.hessian_root(design, self._predictions(x), self._target))

    def hessian(self, x: Floats) -> Floats:
        if self.constant_hessian:
            return 2 * self.gram
        return self._loss.hessian(self.design, self._predictions(x), self._target)

    def exact_hessian(self, x: Floats, assumed: Floats) -> Floats:
        if self.local.formulation.loss.curved_everywhere:
            return assumed
        return gram(self.design, self._loss.second(self._predictions(x), self._target))

    def trace(self, x: Floats) -> float:
        if (key := x.tobytes()) != self._last_trace[0]:
            weights = self._loss.newton_weight(self._predictions(x), self._target)
            self._last_trace = key, float(weights @ self.local.row_squares)
        return self._last_trace[1]


class _SmoothCustom(Smooth):
    def hessian(self, x: Floats) -> Floats:
        return difference_hessian(self.local.slope, x)


def difference_hessian(gradient: Callable[[Floats], Floats], x: Floats) -> Floats:
    """By differences, made symmetric and semidefinite. It takes a few calls for each variable."""
    here = gradient(x)

    def column(place: int) -> Floats:
        # The variable's units are unknown, so the step grows until it shows above rounding.
        step = 1e-4 * (abs(x[place]) or 1.0)
        for _ in range(4):
            moved = x.copy()
            moved[place] += step
            change = gradient(moved) - here
            if not abs(change[place]) <= 1e-6 * abs(here[place]) or not here[place]:
                break
            step *= 1e4
        return np.asarray(change / (moved[place] - x[place]))

    found = np.nan_to_num([column(place) for place in range(len(x))], posinf=0, neginf=0)
    size = np.sqrt(np.where(np.diag(found) > 0, np.diag(found), 1))
    values, vectors = np.linalg.eigh((found + found.T) / 2 / size / size[:, None])
    return np.asarray((vectors * values.clip(0)) @ vectors.T * size * size[:, None])
