"""The root's quadratic model of the whole objective at the base, and what follows from it."""

import math
from functools import cached_property

import numpy as np

from netqdsg.arrays import Floats, norm
from netqdsg.cholesky import firm_inverse
from netqdsg.methods.tree.memory import Memory
from netqdsg.methods.tree.messages import FINEST
from netqdsg.methods.tree.subproblem import least_subgradient, minimize_model
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.smooth import Smooth

# Where no lower bound on the curvature is known, this share of the diagonal stands in for one.
# The error then passes only once the gradient is down to about 1e-13 of its size, near rounding.
_LEAST_CURVATURE = 1e-10
# With any more, an update would wipe out the digits that the matrix holds in other directions.
_MOST_STIFFENING = 1e3
# Twice what least squares takes when its Hessian is resolved.
_MOST_STEPS_WITH_COARSE = 30
AT_ROUNDING = 4
"""After this many iterations without any gain, only rounding is taken to be left."""


def curvature_floor(dimension: int, fine: bool) -> float:
    """The share of its diagonal below which a shared Hessian says nothing.

    Each factor of 4 costs a bit an entry where columns are dependent. Up to 16 variables that is
    a few hundred bytes, so they get all that float64 can hold.
    """
    return 1e-14 if fine or dimension <= 16 else 1e-6


def _cautious_inverse(matrix: Floats, unresolved: float) -> Floats:
    """With no curvature but the least along any direction that is `unresolved`."""
    raised = matrix + _LEAST_CURVATURE * np.eye(len(matrix))
    if (inverse := firm_inverse(raised, unresolved + 2 * _LEAST_CURVATURE)) is not None:
        return inverse
    values, vectors = np.linalg.eigh(matrix)
    values = np.where(values > unresolved, values, 0) + _LEAST_CURVATURE
    return np.asarray((vectors / values) @ vectors.T)


def _shares(part: float, wholes: Floats) -> Floats:
    return np.divide(part, wholes, out=np.ones(wholes.shape), where=wholes != 0)


class QuadraticModel:
    """The root's own Hessian at `base`, the others' as shared, and BFGS updates since."""

    def __init__(
        self, memory: Memory, base: Floats, own: Smooth, formulation: Formulation, links: int
    ) -> None:
        self.memory, self._base, self._own, self._links = memory, base, own, max(links, 1)
        self._formulation = formulation
        self.l1, self._l2 = (
            formulation.present * formulation.l1,
            formulation.present * formulation.l2,
        )
        self.gradient = memory.gradient[0] + self._l2 * base
        self.slope = least_subgradient(base, self.gradient, self.l1)
        self.scale = np.sqrt(memory.diagonal[0])
        self._floor = curvature_floor(len(base), bool(memory.fine))
        self._own_hessian = own.hessian(base)

    @cached_property
    def matrix(self) -> Floats:
        memory, count = self.memory, len(self._base)
        # The loss flattens or steepens as the fit improves, so all that is old is rescaled.
        shared = memory.shared * (memory.trace / memory.shared_trace if memory.shared_trace else 1)
        matrix = self._own_hessian + shared + np.diag(self._l2)
        now = memory.trace + self._own.trace(self._base)
        # Each update adds one outer product and takes one away. They go into the matrix together.
        vectors, factors = np.zeros((2 * len(memory.pairs), count)), np.zeros(2 * len(memory.pairs))
        steps = memory.pairs[:, :count]
        changes = memory.pairs[:, count:-1] * _shares(now, memory.pairs[:, -1:]) + self._l2 * steps
        for at, (step, change, image) in enumerate(
            zip(steps, changes, steps @ matrix, strict=True)
        ):
            image = image + (vectors @ step * factors) @ vectors
            if (expected := float(step @ image)) > 0:
                found = float(change @ step)
                # A step far up a steep wall says little about the curvature here.
                if (share := _MOST_STIFFENING * expected / (abs(found) or 1)) < 1:
                    change, found = share * change, share * found
                # Powell's damping: one step may lower the curvature along it tenfold at most.
                if found < 0.1 * expected:
                    share = 0.9 * expected / (expected - found)
                    change, found = share * change + (1 - share) * image, 0.1 * expected
                vectors[2 * at], vectors[2 * at + 1] = change, image
                factors[2 * at], factors[2 * at + 1] = 1 / found, -1 / expected
        return np.asarray(matrix + (vectors.T * factors) @ vectors)

    @cached_property
    def _size(self) -> Floats:
        return np.asarray(np.sqrt(np.maximum(np.diag(self.matrix), 1e-14 * self.scale**2)))

    @cached_property
    def _scaled(self) -> Floats:
        return np.asarray(self.matrix / self._size / self._size[:, None])

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self._scaled)

    @cached_property
    def _whole_inverse(self) -> Floats | None:
        """Of `_scaled`, if the Hessians clearly resolve every direction."""
        return firm_inverse(self._scaled, 2 * self._floor)

    @cached_property
    def _resolved(self) -> tuple[Floats, Floats]:
        """The eigenvalues that the Hessians resolve, and their directions.

        Steps keep out of the rest. Where columns are exactly dependent, noise would otherwise move
        the coefficients far along directions that change nothing.
        """
        values, vectors = self._spectrum
        kept = values > 2 * self._floor
        return values[kept], vectors[:, kept] / self._size[:, None]

    def needs_finer_hessian(self) -> bool:
        """Whether there is more to gain along directions that the Hessians do not resolve."""
        if self._whole_inverse is not None:
            return False
        values, vectors = self._spectrum
        hidden = values <= 2 * self._floor
        if self._floor == curvature_floor(len(self._base), fine=True) or not hidden.any():
            return False
        if self._own.constant_hessian and len(self.memory.pairs) >= _MOST_STEPS_WITH_COARSE:
            return True
        if self.l1.any():
            return False
        slopes = self.slope / self._size @ vectors
        noise = self.memory.noise * math.sqrt(self._links) * norm(1 / self._size)
        if norm(slopes[hidden]) <= max(noise, 3e-14 * norm(self._base * self._size)):
            return False
        # Their curvature is at most the floor, so they hold at least this gain. The error of the
        # factor alone puts a gain there about as large as that elsewhere.
        gain = norm(slopes[hidden]) ** 2 / (2 * self._floor)
        return bool(gain > 10 * (np.square(slopes[~hidden]) / values[~hidden]).sum())

    def minimum(self) -> Floats:
        """The point that minimizes the model."""
        if self.l1.any():
            return minimize_model(self._definite, self.gradient, self._base, self.l1)
        if self._whole_inverse is not None:
            step = self._whole_inverse @ (self.gradient / self._size) / self._size
            return np.asarray(self._base - step)
        values, directions = self._resolved
        return np.asarray(self._base - directions @ (self.gradient @ directions / values))

    @cached_property
    def _definite(self) -> Floats:
        return self.matrix + np.diag(max(self._floor, 1e-12) * np.square(self._size))

    def length(self, step: Floats) -> float:
        """In the model's own norm, whose square is twice what the step would gain."""
        return math.sqrt(max(float(step @ self.matrix @ step), 0.0))

    def loss_gradient_at(self, point: Floats) -> tuple[Floats, float]:
        """As predicted, without penalties; and a bound on any coordinate's change from the base."""
        step = point - self._base
        gradient = self.gradient + self.matrix @ step - self._l2 * point
        return gradient, self.length(step) * float(self._size.max())

    def spacing_for(self, length: float, target: Floats) -> float:
        """The spacing of gradients whose noise would lead to a step of this `length`."""
        if self.l1.any():
            free = np.flatnonzero((target != 0) | (self.l1 == 0))
            inverse = np.linalg.inv(self._definite[np.ix_(free, free)])
            trace = max(np.trace(inverse), 1 / np.diag(self._definite).min())
        elif self._whole_inverse is not None:
            trace = (np.diag(self._whole_inverse) / np.square(self._size)).sum()
        else:
            values, directions = self._resolved
            trace = (np.square(directions).sum(axis=0) / values).sum()
        return max(length * math.sqrt(12 / (self._links * trace)) if trace else 0.0, FINEST)

    @cached_property
    def _error_bound(self) -> tuple[Floats, Floats]:
        """A Newton step under too little curvature, and a matrix that gives the noise in it.

        Every node's Hessian is semidefinite, so the whole has at least the root's own. BFGS's
        matrix would not do: it may be far too stiff along a direction that no step has tried.
        """
        least = self._own.exact_hessian(self._base, self._own_hessian) + np.diag(self._l2)
        free = np.flatnonzero((self._base != 0) | (self.slope != 0) | (self.l1 == 0))
        scale, unresolved = self.scale[free], 0.0
        if self._own.constant_hessian:
            # Quantizing may have doubled the shared factor along a direction.
            least, unresolved = least + self.memory.shared / 4, self._floor
        elif self.memory.fruitless >= AT_ROUNDING:
            # Many steps have been tried from this very point, so the model can be believed.
            least, unresolved = self.matrix / 4, self._floor
        if len(free) < len(least):
            least = least[np.ix_(free, free)]
        inverse = _cautious_inverse(least / scale / scale[:, None], unresolved)
        inverse = inverse / scale / scale[:, None]
        if len(free) < len(self._base):
            inverse, found = np.zeros((len(free), len(self._base))), inverse
            inverse[:, free] = found
        return self.slope[free] @ inverse, inverse * self.memory.noise * (self._links / 12) ** 0.5

    @np.errstate(over="ignore")
    def errors(self) -> tuple[float, float, float]:
        """Bounds on the objective's gap, and on the relative error of the coefficients.

        The second is in norm, both in the model's scale and in the table's units. The third is at
        the worst single coefficient.
        """
        step, noise = self._error_bound
        scaling, moves = self._formulation.scaling, np.vstack([step, noise])
        in_table = scaling.coefficients(self._base[None])[0]
        sizes = np.sqrt(np.square(scaling.changes(moves)).sum(axis=0))
        # An answer of exactly zero has no relative error, so tiny ones count as this large.
        least = 1e-6 * self.memory.first_slope + 1e-100
        scaled = norm(moves * self.scale) / max(norm(self._base * self.scale), least)
        whole = norm(sizes) / max(norm(in_table), least / self.scale.max() * scaling.units.min())
        worst = (sizes / np.maximum(np.abs(in_table), 1e-300)).max()
        return float(step @ self.slope) / 2, float(max(scaled, whole)), float(worst)
