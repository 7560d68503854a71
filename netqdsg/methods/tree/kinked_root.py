"""The root's decisions under a loss with a kink: Newton's steps, on an ever sharper rounding."""

import math
from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats, norm
from netqdsg.methods.tree.memory import PrivateState
from netqdsg.methods.tree.messages import Order, encode_order, encode_step, take_step
from netqdsg.methods.tree.root import shortening
from netqdsg.methods.tree.subproblem import minimize_model
from netqdsg.problem.formulation import Formulation
from netqdsg.quantize import scales

# A ridge gives every direction some curvature, and vanishes with the width. It is this share of
# the width along a typical column, and less where the rows vary less, so that it holds back no fit.
_RIDGE = 1e-3
# Below this share of a typical column's variance, columns are dependent. The ridge is firm there.
_DEPENDENT = 1e-12
LEAST_RIDGE = _RIDGE * _DEPENDENT
# Of the first width. Residuals have no more digits than that.
_NARROWEST = 1e-13
# A step may raise the objective by this share of the width, since the noise of quantizing does.
_SLACK = 0.3
_MOST_FRUITLESS = 30
_EVALUATE = Order.EVALUATE | Order.HESSIAN


@dataclass(frozen=True, eq=False)
class Trial:
    """Sums over rows, without penalties. See `RoundedRows`."""

    rise: float
    gap: float
    cost: float
    size: float
    """The true loss, without its outliers."""
    gradient: Floats
    hessian: Floats


@dataclass(eq=False)
class KinkedMemory(PrivateState):
    """Mostly the `Trial` that became the base. The arrays are empty until one has."""

    gradient: Floats
    hessian: Floats
    ridge: Floats
    """Its matrix, for a width of 1."""
    least_ridge: float = LEAST_RIDGE
    """Its least eigenvalue, in the variables' natural sizes."""
    gap: float = math.inf
    cost: float = 0.0
    size: float = 0.0
    first_size: float = 0.0
    share: float = 1.0
    """Of Newton's step, for the trial."""
    fruitless: float = 0.0
    """Iterations since the width last narrowed, or the objective fell by as much."""
    error: float = math.inf
    """The stopping rule's residual at the base."""

    PREFIX = "kinked_"


def decode_step(formulation: Formulation, base: Floats, data: bytes) -> tuple[Floats, float, float]:
    """Where a step leads, its share of Newton's, and the root's `least_ridge`."""
    share, least = scales.from_bytes(data), scales.from_bytes(data[scales.CODE_SIZE :])
    data = data[2 * scales.CODE_SIZE :]
    if formulation.model.constrained:
        return np.frombuffer(data, "<f8").astype(float), share, least
    return take_step(base, data, None, bool(formulation.model.l1)), share, least


class KinkedRoot:
    """Works on a `KinkedMemory` in place."""

    def __init__(
        self, formulation: Formulation, parameters: dict[str, float], tolerance: float
    ) -> None:
        self._formulation, self._parameters, self._tolerance = formulation, parameters, tolerance
        self._l1, self._l2 = (formulation.present * x for x in (formulation.l1, formulation.l2))

    def is_done(self, memory: KinkedMemory) -> bool:
        return memory.fruitless >= _MOST_FRUITLESS or 0 < self._tolerance >= memory.error

    def has_failed(self, memory: KinkedMemory) -> bool:
        return memory.fruitless >= _MOST_FRUITLESS and memory.error > self._tolerance

    def decide(
        self, memory: KinkedMemory, base: Floats, x: Floats, widths: Floats, found: Trial | None
    ) -> bytes:
        """The next message down, if any. `widths` are those of the base and of the trial x."""
        order, width, first = Order.RESTART, float(widths[0]), not len(memory.gradient)
        first_width = self._parameters["first_width"]
        if first and (not found or widths[1] < first_width):
            return encode_order(order | _EVALUATE, first_width)
        if not found and self.is_done(memory):
            return b""
        if found and (first or self._judge(memory, base, x, width, found)):
            if first:
                self._shape_ridge(memory, found.hessian)
                memory.first_size = found.size + first_width
            memory.gradient, memory.hessian = found.gradient[None], found.hessian
            memory.gap = math.inf if first else found.gap
            memory.cost, memory.size, memory.share = found.cost, found.size, 1
            order, base, width = Order.ACCEPT, x, float(widths[1])

        matrix, target, gain = self._newton(memory, base, width)
        bias = width * float(base @ memory.ridge @ base)
        memory.error = self._error(memory, base, target, memory.gap + abs(gain) + bias)
        if self.is_done(memory):
            return encode_order(order, 0.0)
        # The width narrows once Newton's step has less to gain than the rounding costs.
        near = order == Order.ACCEPT and gain < max(memory.cost + bias, width)
        if near and width > _NARROWEST * first_width:
            width, memory.fruitless = width * self._parameters["narrowing"], 0
        return encode_order(order | _EVALUATE, width) + self._step(memory, matrix, base, target)

    def _shape_ridge(self, memory: KinkedMemory, hessian: Floats) -> None:
        """From the first Hessian, in which all rows count about equally."""
        sizes = np.outer(self._formulation.natural, self._formulation.natural)
        values, vectors = np.linalg.eigh(hessian * sizes)
        values = values / (values.mean() or 1)
        values = np.where(values > _DEPENDENT, _RIDGE * values, 1.0)
        memory.ridge, memory.least_ridge = (vectors * values) @ vectors.T / sizes, values.min()

    def _newton(
        self, memory: KinkedMemory, base: Floats, width: float
    ) -> tuple[Floats, Floats, float]:
        """The model's matrix, its minimum, and the slope of the objective on the way there."""
        ridge = width * memory.ridge + np.diag(self._l2)
        matrix = memory.hessian + ridge
        matrix = matrix + np.diag(1e-14 * np.diag(matrix))
        gradient, allowed = memory.gradient[0] + ridge @ base, self._formulation.constraint
        # A base that came as float32 may lie just outside.
        start = allowed.project(base[None])[0]
        slope = gradient + matrix @ (start - base)
        target = minimize_model(matrix, slope, start, self._l1, allowed)
        return matrix, target, -float(gradient @ (target - base)) - self._l1_rise(base, target)

    def _l1_rise(self, base: Floats, x: Floats) -> float:
        return float(self._l1 @ (np.abs(x) - np.abs(base)))

    def _judge(
        self, memory: KinkedMemory, base: Floats, x: Floats, width: float, found: Trial
    ) -> bool:
        """Whether the step lowered the rounded objective."""
        step, middle = x - base, (x + base) / 2
        ridge = width * memory.ridge @ middle + self._l2 * middle
        penalty = self._l1_rise(base, x) + float(ridge @ step)
        gain = -found.rise - penalty
        memory.fruitless = 0 if gain > width + 1e-14 * memory.size else memory.fruitless + 1
        if gain >= -_SLACK * width:
            return True
        predicted = -float(memory.gradient[0] @ step) - penalty
        curvature = float((found.gradient - memory.gradient[0]) @ step)
        share = memory.share * min(shortening(predicted, gain, curvature), 0.5)
        memory.share = scales.from_bytes(scales.to_bytes(share))
        return False

    def _error(self, memory: KinkedMemory, base: Floats, target: Floats, gap: float) -> float:
        """Twice the relative gap or, while the coefficients still move, up to 100 times it."""
        formulation = self._formulation
        value = memory.size + formulation.present * float(formulation.penalty(base[None])[0])
        # No objective is negative, and an exact fit has no size of its own.
        gap = min(gap, value) / max(value, 1e-4 * memory.first_size)
        moving = norm((target - base) / formulation.natural) / (
            norm(base / formulation.natural) or 1
        )
        return min(max((10 * moving) ** 2, 2 * gap), 100 * gap)

    def _step(self, memory: KinkedMemory, matrix: Floats, base: Floats, target: Floats) -> bytes:
        model, step = self._formulation.model, memory.share * (target - base)
        head = scales.to_bytes(memory.share) + scales.to_bytes(memory.least_ridge)
        target = target if memory.share == 1 else base + step
        if model.constrained:
            # A rounded point could be outside the set, or pay dearly for leaving a wall.
            return head + target.astype("<f8").tobytes()
        length = self._parameters["step_error"] * math.sqrt(abs(step @ matrix @ step))
        spacing = length * math.sqrt(12 / np.trace(matrix))
        return head + encode_step(base, target, spacing, None, bool(model.l1))
