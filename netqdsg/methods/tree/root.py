"""The root's decision in each iteration: keep the trial or not, and where to go next."""

import math
from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats, norm
from netqdsg.methods.tree.memory import Memory
from netqdsg.methods.tree.messages import FINEST, Order, encode_order, encode_step, take_step
from netqdsg.methods.tree.model import AT_ROUNDING, QuadraticModel
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.separation import can_be_separated
from netqdsg.problem.smooth import Smooth

# Up to this many variables, more digits of a least-squares fit cost a few hundred bytes a link.
_MOST_TO_POLISH = 32
# At rounding's limit nothing improves. Before it, BFGS rarely goes this long without a gain.
_MOST_FRUITLESS = 12
# At 2 bits, this many refinements of one gradient or step are 10 digits.
_MOST_REPEATS = 24
# Where classes can be separated, long steps go on while the curvature along them dies away. The
# root gives up at this share of the first curvature, before the gradient vanishes in rounding.
_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The whole network's loss and gradient at the trial, without penalties."""

    loss: float
    gradient: Floats
    trace: float
    """Of the other nodes' Hessians."""
    noise: float
    """The coarsest spacing among the root's children's messages."""
    hessian: Floats | None
    """The other nodes', if it was asked for."""


class Root:
    """Works on a `Memory` in place. `bits` is None unless the user fixed the width."""

    def __init__(
        self,
        own: Smooth,
        formulation: Formulation,
        parameters: dict[str, float],
        bits: int | None,
        tolerance: float,
        has_rows: bool,
    ) -> None:
        self._own, self._formulation, self._parameters = own, formulation, parameters
        self._bits, self._tolerance, self._has_rows = bits, tolerance, has_rows
        model = formulation.model
        self._sparse = bool(model.l1)
        self._may_lack_optimum = can_be_separated(model)
        self.last_model: QuadraticModel | None = None
        """The one behind the last decision, if that had any."""

    def is_done(self, memory: Memory) -> bool:
        return bool(memory.stalled) or (self._tolerance > 0 and memory.error <= self._tolerance)

    def has_failed(self, memory: Memory) -> bool:
        """Whether it stalled short of the tolerance, which may have been raised on resuming."""
        at_rounding = memory.fruitless >= _MOST_FRUITLESS and not self._may_lack_optimum
        return bool(memory.stalled) and not (at_rounding and memory.error <= self._tolerance)

    def decide(
        self, memory: Memory, base: Floats, trial: Floats, found: Evaluation | None
    ) -> bytes:
        """The next message down, or no bytes if there is nothing to do."""
        self.last_model = None
        if not len(memory.shared) and (found is None or found.hessian is None):
            return encode_order(Order.RESTART | Order.EVALUATE | Order.HESSIAN, 0.0)
        if len(memory.target):
            return self._step(memory, self._model(memory, base), base, trial, Order(0))
        if found is None:
            done = self.is_done(memory)
            return (
                b"" if done else self._plan(memory, self._model(memory, base), base, Order.RESTART)
            )
        if found.hessian is not None:
            self._take_hessian(memory, trial, found)
        if found.noise > 2 * memory.spacing > 0 and memory.repeats < _MOST_REPEATS:
            memory.repeats += 1
            return encode_order(Order.EVALUATE, memory.spacing)
        order = Order.RESTART
        if self._take_evaluation(memory, base, trial, found):
            base, order = trial, Order.ACCEPT
        model = self._model(memory, base)
        self._set_error(memory, model, base)
        if self.is_done(memory):
            return encode_order(order, 0.0)
        return self._plan(memory, model, base, order)

    def _model(self, memory: Memory, base: Floats) -> QuadraticModel:
        links = self._formulation.present - 1
        self.last_model = QuadraticModel(memory, base, self._own, self._formulation, links)
        return self.last_model

    def penalty(self, x: Floats) -> float:
        return self._formulation.present * float(self._formulation.penalty(x[None])[0])

    def _take_hessian(self, memory: Memory, trial: Floats, found: Evaluation) -> None:
        assert found.hessian is not None
        # Far beyond the optimum a loss may be almost flat, which would mislead every later step.
        if len(memory.shared) and not found.loss <= memory.loss + abs(memory.loss):
            return
        memory.shared, memory.shared_trace = found.hessian, found.trace
        memory.pairs = memory.pairs[:0]
        if not len(memory.diagonal):
            ridge = self._formulation.present * self._formulation.l2
            diagonal = np.diag(self._own.hessian(trial) + found.hessian) + ridge
            memory.diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)[None]

    def _take_evaluation(
        self, memory: Memory, base: Floats, trial: Floats, found: Evaluation
    ) -> bool:
        """Learns from the trial. Returns whether it becomes the base."""
        memory.repeats, memory.fruitless = 0, memory.fruitless + 1
        if not len(memory.gradient):
            slopes = np.array([found.gradient, self._own.loss_and_gradient(trial)[1]])
            memory.first_slope = max(map(norm, slopes / np.sqrt(memory.diagonal[0])))
        moved = len(memory.gradient) and (trial != base).any()
        if moved and not self._judge_step(memory, base, trial, found):
            return False
        memory.loss, memory.gradient = found.loss, found.gradient[None]
        memory.trace, memory.noise = found.trace, found.noise
        return True

    def _judge_step(self, memory: Memory, base: Floats, trial: Floats, found: Evaluation) -> bool:
        """Whether the step lowered the objective. Either way it shows the curvature along it."""
        step, change = trial - base, found.gradient - memory.gradient[0]
        length = float(norm(step * np.sqrt(memory.diagonal[0])))
        if not math.isfinite(found.loss):
            memory.reach, memory.fruitless = length / 10, 0
            return False
        penalty = self.penalty(trial) - self.penalty(base)
        gain = memory.loss - found.loss - penalty
        predicted, curvature = -float(memory.gradient[0] @ step) - penalty, float(change @ step)
        exact_fit = 1e-26 * memory.diagonal.max()
        if (
            gain > 1e-13 * abs(found.loss) + exact_fit
            or -gain > 1e-6 * abs(memory.loss) + exact_fit
        ):
            # A step that was clearly too long is no sign of rounding either.
            memory.fruitless = 0
        if abs(gain) <= 1e-9 * abs(memory.loss):
            # Near the optimum, or beside a large constant, losses differ only by rounding. The
            # slopes at both ends still tell.
            gain = predicted - curvature / 2
        if gain > 0:
            memory.reach = max(memory.reach, 4 * length)
        else:
            memory.reach = length * shortening(predicted, gain, curvature)
        if found.hessian is None:
            point, others = (trial, found.trace) if gain > 0 else (base, memory.trace)
            pair = np.concatenate([step, change, [others + self._own.trace(point)]])
            memory.pairs = np.vstack([memory.pairs, pair])
        # Quantization can hide the curvature, so only what is flat beyond its noise counts.
        noise = (found.noise + memory.noise) * math.sqrt(self._formulation.present) * norm(step)
        if self._may_lack_optimum and gain > 0 and curvature + noise < _FLAT * length * length:
            memory.stalled = length > 1e-3 * norm(base * np.sqrt(memory.diagonal[0]))
        return gain > 0

    def _set_error(self, memory: Memory, model: QuadraticModel, base: Floats) -> None:
        """The residual is the relative gap or, if larger, (10 × the coefficients' error)²."""
        slope = norm(model.slope / model.scale)
        if slope < memory.least_slope / 2:
            memory.least_slope, memory.fruitless = slope, 0
        gap, in_norm, worst = model.errors()
        memory.error = (10 * in_norm) ** 2
        if self._has_rows:
            # A table's objective has a true zero. An exact fit is left to its coefficients.
            value = max(memory.loss + self.penalty(base), 1e-12 * memory.diagonal.max())
            memory.error = max(memory.error, gap / value)
        polishing = self._own.constant_hessian and len(base) <= _MOST_TO_POLISH
        if polishing and memory.fruitless < AT_ROUNDING:
            memory.error = max(memory.error, 10 * worst)
        if memory.fruitless >= _MOST_FRUITLESS and not self.is_done(memory):
            memory.stalled = 1

    def _plan(self, memory: Memory, model: QuadraticModel, base: Floats, order: Order) -> bytes:
        """Steps to the model's minimum, unless the model first needs sharper inputs."""
        if model.needs_finer_hessian():
            memory.fine = 1
            return encode_order(order | Order.EVALUATE | Order.HESSIAN | Order.FINE, memory.noise)
        target = model.minimum()
        step = target - base
        if memory.noise > 1.5 * (spacing := model.spacing_for(model.length(step), target)):
            share = self._parameters["gradient_error"]
            memory.spacing = max(share * spacing, share * 1e-6 * memory.noise, FINEST)
            return encode_order(order | Order.EVALUATE, memory.spacing)
        length = norm(step * model.scale)
        memory.target = (target if length <= memory.reach else base + memory.reach / length * step)[
            None
        ]
        return self._step(memory, model, base, base, order)

    def _step(
        self, memory: Memory, model: QuadraticModel, base: Floats, trial: Floats, order: Order
    ) -> bytes:
        """Moves the nodes towards the target. At a fixed width that may take several messages."""
        target, parameters = memory.target[0], self._parameters
        length = model.length(target - base)
        allowed = parameters["step_error"] * length
        spacing = allowed * math.sqrt(12 / (np.diag(model.matrix)[target != 0].sum() or 1))
        data = encode_step(trial, target, spacing, self._bits, self._sparse)
        miss = model.length(take_step(trial, data, self._bits, self._sparse) - target)
        if self._bits and miss > 2 * allowed and memory.repeats < _MOST_REPEATS:
            memory.repeats += 1
            return encode_order(order, 0.0) + data
        memory.target, memory.repeats = memory.target[:0], 0
        memory.spacing = model.spacing_for(parameters["gradient_error"] * length, target)
        order |= Order.EVALUATE
        if not self._own.constant_hessian and len(memory.pairs) >= parameters["refresh"]:
            order |= Order.HESSIAN | (Order.FINE if memory.fine else 0)
        return encode_order(order, memory.spacing) + data


def shortening(predicted: float, gain: float, curvature: float) -> float:
    """The share of a failed step to try next.

    It is the minimum of a parabola, within the usual safeguard. For a loss that grows linearly
    that is too long, and the point where the tangents at both ends meet is nearer.
    """
    if predicted <= 0 or curvature <= 0:
        return 0.5
    parabola = predicted / (2 * (predicted - gain))
    return min(max(parabola, 0.1), max(1 - (predicted - gain) / curvature, 1e-4))
