"""What ADMM and the primal-dual method share: dual variables, their residuals, and the choice of ρ.

y is the multiplier for agreement. It adds up to zero over the nodes, as L acts on decoded values.
u has an entry for each row, and converges to the slope of that row's loss.

The factors in the defaults were found by trial. `make bench ONLY=tuning` shows the cost of
halving or doubling each.
"""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import Facts, Method, State, Tuning, rounded
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.networks import NetworkKind, dual_caveat, dual_damping
from netqdsg.methods.subclassing import behaves_as
from netqdsg.problem.local import Local
from netqdsg.quantize.adaptive import Adaptive, Damped
from netqdsg.quantize.base import Quantizer

# Power iteration approaches ‖D‖² from below.
_GAIN_MARGIN = 1.05
# For the user's objectives, which may have kinks: close to the Huber loss's value.
_SOFTEST_UNKNOWN = 1 / 8


def stiffness(facts: Facts) -> float:
    """A typical node's curvature, or for a kinked loss its slope over the distance to go."""
    traits, formulation = facts.traits, facts.formulation
    if not traits.rows.any():
        moved = traits.distance > 0
        if not moved.any():
            return 1.0
        return float(np.median(traits.slope[moved] / traits.distance[moved])) or 1.0
    # Between the mean and the top of a node's spectrum: the best ρ tracks both.
    spread = math.sqrt(traits.energy.mean() / formulation.dimension * traits.gain.mean())
    loss = formulation.loss
    # The curvature is a bound, which a classifier's rows are mostly far below.
    per_row = (0.2 if loss.classifies else 0.4) * (loss.curvature or math.inf)
    if not loss.curved_everywhere:
        per_row = min(per_row, loss.firmness / traits.row_loss)
    # Nodes with no rows only relay, and need a larger ρ to pass a change along.
    relays = math.sqrt(len(traits.rows) / np.count_nonzero(traits.rows))
    return float(per_row * spread * relays) or 1.0


def mixing_time(facts: Facts, bits: int) -> float:
    """T = √(λ_max/λ₂) of L, stretched where few bits get only part of a change across."""
    spectrum = facts.spectrum()
    return math.sqrt(spectrum.highest / spectrum.lowest / facts.quality(bits, Damped))


def softening(facts: Facts, tuning: Tuning) -> dict[str, float]:
    """When ρ starts to fall in a long run, and how far."""
    return {
        "relax_after": rounded(max(40 * mixing_time(facts, tuning.bits), 150)),
        "softest": facts.formulation.loss.softest if facts.traits.rows.any() else _SOFTEST_UNKNOWN,
    }


class SplittingMethod(Method):
    bounded = False
    takes_step = takes_step_size = False
    if_unstable = "use more --bits, or a smaller --param consensus_step"
    instead_of_step = "set its pace with --param rho=NUMBER"

    firmness: ClassVar[float] = 1.0

    def __init__(self, local: Local, tuning: Tuning) -> None:
        super().__init__(local, tuning)
        gain = np.where(local.gain > 0, local.gain, 1.0)
        exact = (local.row_counts <= 1) | (gain == 1)
        self._row_gains = np.where(exact, gain, _GAIN_MARGIN * gain)[local.owners]

    def rho(self, round_: int) -> float:
        """ρ in this round. A run that lasts long after mixing is slow along flat directions.

        Those move faster under a small ρ, so it falls as 1/k from round `relax_after`, until it
        is `softest` times its first value.
        """
        first, least = self.parameters["rho"], self.parameters["softest"]
        rounds = max(round_ - self.tuning.since, 0) + 1
        return first * min(max(self.parameters["relax_after"] / rounds, least), 1.0)

    def row_steps(self, rho: float) -> Floats:
        return rho / self._row_gains

    @classmethod
    def caveat_for(cls, network: NetworkKind) -> str | None:
        return dual_caveat(network)

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        if not facts.traits.rows.any() and np.isnan(facts.traits.distance).any():
            raise InputError(
                "This method needs prox(x, step) on every objective: add it, or use --method qdsg."
            )
        if facts.quantizer and behaves_as(facts.quantizer) is Adaptive and tuning.bits < 3:
            raise InputError(
                "This method oscillates with --quantizer adaptive below 3 bits: leave that option "
                "out, or use --bits 3."
            )
        return {
            "rho": rounded(cls.firmness * stiffness(facts) * mixing_time(facts, tuning.bits)),
            **softening(facts, tuning),
            # The theory needs the scaled L to have a norm of at most 1.
            "consensus_step": rounded(
                0.99
                * facts.quality(tuning.bits, Damped)
                * dual_damping(facts.networks, facts.usage)
                / facts.spectrum().highest
            ),
        }

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        smooth = facts.formulation.loss.curved_everywhere and facts.traits.rows.any()
        rounds = max(mixing_time(facts, tuning.bits), 10) * (2000 if smooth else 5000)
        if facts.formulation.model.loss == "quantile":
            rounds *= 4  # For its smaller tolerance.
        return int(float(f"{cls.firmness * rounds:.1g}"))

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        rounds = 200 * mixing_time(facts, tuning.bits)
        return replace(super().expected_cost(facts, tuning), length=rounds)

    def carry_over(self, state: State, same_nodes: bool) -> State:
        # y must add up to zero over the nodes that can reach each other.
        return state if same_nodes else state | {"y": np.zeros(self.local.shape)}

    def quantizer(self) -> Quantizer:
        return self.make_quantizer(Damped)

    def at_rest(self) -> State:
        local = self.local
        return {
            "x": local.start(),
            "y": np.zeros(local.shape),
            "row_u": np.zeros(len(local.owners)),
        }

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        # One more dual step gives a slope, and a point at which that slope is exact.
        local, predictions = self.local, self.local.predict(after["x"])
        steps = self.row_steps(rho := self.rho(round_))
        slopes = local.dual_prox(after["row_u"] + steps * predictions, steps)
        change = slopes - after["row_u"]
        miss = change / steps
        slack = local.loss(predictions) - local.loss(predictions - miss)
        slack = slack - local.sum_by_node(slopes * miss)
        return rho * (before["x"] - after["x"]) + local.pull_back(change), slack
