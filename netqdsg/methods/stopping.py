"""The stopping rule: a first-order estimate of the relative gap, from a few numbers a node.

By convexity, f(z) - f* is at most slack + ‖subgradient‖·distance + slope·disagreement. Nodes do
not send the two vectors whose norms this needs, only their products with a random direction
that changes at each check, so the estimate must pass several checks in a row.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.base import BaseMethod, State
from netqdsg.noise import Noise, Purpose

# A random direction sees under a tenth of a vector's length about one time in twelve, and so does
# that four times in a row about once in 20,000.
PASSES_NEEDED = 4
# A method that stands still for this many checks, with a true subgradient that is not small, stays.
_PASSES_TO_GIVE_UP = 12
# Where the fit is exact the objective tends to 0, and errors are judged against this share of
# its first value.
_FLOOR = 1e-6
# An objective this far above its first value has lost every digit of it.
_EXPLOSION = 1e15
# Set by judgement: the objective counts as at most this many times that of typical nodes.
_OUTLIER_ALLOWANCE = 10
CHECK_STRIDE = 8
"""The fewest rounds between checks, but in a short run of a neural network."""
STALLED = -1.0
"""What a method reports as its error when it can get no further."""


def stride(round_: int, per_octave: int, least: int = 1, most: int = 1 << 62) -> int:
    """A power of two, so that a finer ladder of rounds holds every coarser one."""
    return min(max(1 << max((round_ // per_octave).bit_length() - 1, 0), least), most)


def next_check(after: int, least: int = CHECK_STRIDE) -> int:
    step = stride(after, 16, least, most=256)
    return (after // step + 1) * step


def node_residuals(
    method: BaseMethod, before: State, after: State, rounds_done: int, biased: bool = False
) -> Floats:
    """For each node: value, slack, subgradient·direction, output·direction, slope and size.

    Under a loss that ignores outliers, the value without them follows. If the network is `biased`,
    the last number is the true subgradient·direction, which owes nothing to the method.
    """
    if method.reports_error:
        return method.check_numbers(after, rounds_done)
    local, output = method.local, method.output(after)
    natural = local.formulation.natural
    noise = Noise(method.tuning.seed, Purpose.SKETCH, np.zeros(1, int))
    direction = (noise.uniform(rounds_done, len(natural)) - 0.5) * math.sqrt(12)
    # A batch's step may be short by chance, and local steps where the nodes' optima pull evenly.
    stochastic = method.tuning.batch_size or (method.tuning.local_steps or 1) > 1
    own = None if stochastic else method.residuals(before, after, rounds_done - 1)
    drift, slack = own or (np.zeros(local.shape), np.full(len(output), np.inf))
    subgradient = local.subgradient(output) * natural
    slope = np.sqrt(np.square(subgradient).sum(axis=1))
    # An average that trails the iterate is off by that much too.
    lag = np.sqrt(np.square((output - after["x"]) / natural).sum(axis=1))
    return np.column_stack(
        [
            local.value(output),
            np.abs(slack) + slope * lag / math.sqrt(local.formulation.nodes),
            (drift * natural * direction).sum(axis=1),
            (output / natural * direction).sum(axis=1),
            slope,
            np.sqrt(np.square(output / natural).sum(axis=1)),
            *([local.typical_value(output)] if local.formulation.loss.ignores_outliers else []),
            *([(subgradient * direction).sum(axis=1)] if biased else []),
        ]
    )


def _typical_size(values: Floats) -> float:
    """The upper quartile: under a hinge loss, or with few rows, most nodes may be near 0."""
    sizes = np.sort(np.abs(values[values != 0]))
    return float(sizes[3 * (len(sizes) - 1) // 4]) if len(sizes) else 0.0


def _share_of_the_way_left(rounds: int) -> float:
    """The distance to the optimum is unknown, so it is guessed as a share of the iterate's length.

    With a non-smooth loss the iterate can move slowly along an almost flat edge without end, so
    the guess shrinks in long runs. The numbers were found by trial, against central solves.
    """
    return min(max(3000 / rounds, 0.1), 0.3)


@dataclass(frozen=True)
class StoppingRule:
    tolerance: float
    first_value: float
    """The sum of the local objectives at the origin."""
    checked: int = 0
    passes: int = 0
    residual: float = math.inf
    diverged: bool = False
    reported: bool = False
    """Whether nodes report a value and a bound on the error, so that one pass is enough."""
    stalled: bool = False
    any_offset: bool = False
    """Whether the objective may hold any constant, as the user's own may, so that its size says
    nothing."""
    unconfirmed: int = 0
    """On a biased network: the checks in a row that the true subgradient has yet to pass."""

    @property
    def _passes_needed(self) -> int:
        return 1 if self.reported else PASSES_NEEDED

    @property
    def met(self) -> bool:
        return self.passes >= self._passes_needed and not self.unconfirmed

    def restarted(self) -> "StoppingRule":
        """For a run whose optimum or network has changed, so that no earlier check counts."""
        return replace(self, passes=0, stalled=False, unconfirmed=0)

    def observe(self, round_: int, residuals: Floats, biased: bool = False) -> "StoppingRule":
        """The rule after a check, given the rows of `node_residuals`."""
        value, stalled, unconfirmed = float(residuals[:, 0].sum()), False, 0
        if not self.reported:
            residual = self._estimate(round_, residuals[:, :-1] if biased else residuals)
        elif stalled := bool((residuals[:, 1] == STALLED).any()):
            residual = max(self.residual, 2 * self.tolerance)
        else:
            residual = float(residuals[:, 1].max())
        passes = self.passes + 1 if self.tolerance and residual <= self.tolerance else 0
        if biased and not self.reported:
            true = residuals[:, :-1].copy()
            true[:, 2] = residuals[:, -1]
            residual = max(residual, self._estimate(round_, true))
            passed = residual <= self.tolerance
            unconfirmed = max(self.unconfirmed - 1, 0) if passed else PASSES_NEEDED
            stalled = not passed and passes >= _PASSES_TO_GIVE_UP
        return replace(
            self,
            checked=round_,
            passes=passes,
            residual=residual,
            diverged=not abs(value) < _EXPLOSION * (abs(self.first_value) + 1),
            stalled=stalled,
            unconfirmed=unconfirmed,
        )

    def _estimate(self, round_: int, residuals: Floats) -> float:
        values, slack, drift, position, slope, size, *typical = np.ascontiguousarray(residuals.T)
        progress = abs(self.first_value - float(values.sum()))
        length, steepness = max(size.max(), 1.0), math.sqrt(np.square(slope).sum())
        error = slack.sum() + abs(drift.sum()) * length * _share_of_the_way_left(round_)
        spread = np.abs(position - position.mean()).max()
        if self.any_offset:
            # Nodes' slopes cancel at the optimum, so the error is measured against their size.
            error += spread * steepness * length / max(size.max(), _FLOOR)
            scale = steepness * length * _share_of_the_way_left(round_)
            # A value beside a large constant has lost its last digits, and so has the slack.
            error = max(error - min(slack.sum(), 1e-15 * np.abs(values).sum()), 0.0)
        else:
            error += spread * steepness
            # An outlier's loss, which no fit lowers, would otherwise make any error look small.
            values = typical[0] if typical else values
            scale = min(abs(values.sum()), _OUTLIER_ALLOWANCE * len(values) * _typical_size(values))
        return float(error / max(scale, _FLOOR * progress, 1e-100 if self.any_offset else 1e-30))

    def earliest_stop(self) -> int:
        """Nodes may run this far without hearing from the coordinator."""
        round_ = self.checked
        for _ in range(max(self._passes_needed - self.passes, 1)):
            round_ = next_check(round_)
        return round_
