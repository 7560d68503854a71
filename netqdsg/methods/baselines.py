"""The two quantized methods that the paper compares itself with."""

import math

from netqdsg.arrays import Floats
from netqdsg.methods.base import Facts, State, Tuning
from netqdsg.methods.subgradient import SubgradientMethod, slowdown
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.rounding import GrowingGrid, RandomRounding


class Random(SubgradientMethod):
    """x ← project((1 - β)x + β Σ_j a_ij q_j - αg), with q rounded at random on a fixed grid.

    `sqrt` selects the convex steps, α ∝ (k+2)^(-3/4) and β ∝ (k+2)^(-1/2); `harmonic` the
    strongly convex ones, α ∝ 1/(k+2) and β ∝ (k+2)^(-2/3). Under `constant` neither shrinks.
    β is at most 1.
    """

    takes_quantizer = False

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        return {**super().tune(facts, tuning), "consensus_step": 1.0}

    def step(self, round_: int) -> float:
        power = {"sqrt": 0.75, "harmonic": 1.0, "constant": 0.0}[self.tuning.step]
        return self.parameters["step_size"] / math.pow(round_ + 2, power)

    def weight(self, round_: int) -> float:
        return math.pow(round_ + 2, -0.75) if self.tuning.step == "sqrt" else 1.0

    def quantizer(self) -> Quantizer:
        return RandomRounding(self.tuning.bits, self.local.nodes, self.tuning.seed, self.box)

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        power = {"sqrt": 0.5, "harmonic": 2 / 3, "constant": 0.0}[self.tuning.step]
        share = min(self.parameters["consensus_step"] / math.pow(round_ + 2, power), 1.0)
        return self.descend(state, round_, (1 - share) * state["x"] + share * (sent - disagreement))


class Growing(SubgradientMethod):
    """x ← project(Σ_j a_ij q_j - αg), on a grid over the box whose spacing shrinks with α(k)."""

    takes_quantizer = False

    def quantizer(self) -> Quantizer:
        schedule = self.tuning.step
        return GrowingGrid(
            self.tuning.bits, self.local.nodes, self.box, lambda k: slowdown(schedule, k)
        )

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        return self.descend(state, round_, sent - disagreement)
