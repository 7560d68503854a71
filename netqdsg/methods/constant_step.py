"""What NIDS, EXTRA and gradient tracking share: one constant step, and exact limits.

Each takes a gradient step on the loss, and a prox step on the penalty and the constraint set.
They mix with W = I - cL, where c is `consensus_step`.
"""

from typing import ClassVar

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import Facts, Method, State, Tuning, rounded
from netqdsg.methods.networks import NetworkKind, dual_caveat, dual_damping
from netqdsg.quantize.adaptive import Damped
from netqdsg.quantize.base import Quantizer


class ConstantStepMethod(Method):
    bounded = False
    takes_step = False
    stable_step: ClassVar[float]
    """The default step, times the largest curvature at a node."""

    @classmethod
    def caveat_for(cls, network: NetworkKind) -> str | None:
        return dual_caveat(network)

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        traits, loss = facts.traits, facts.formulation.loss
        if loss.curvature is None:
            raise InputError(
                f"This method needs a smooth loss, and {facts.formulation.model.loss} is not: use "
                "--method admm."
            )
        # A secant may miss the stiffest direction of the user's objective, hence the margin.
        curvature = 2 * traits.secant.max()
        if traits.rows.any():
            curvature = loss.step_margin * loss.curvature * traits.gain.max()
        quality = facts.quality(tuning.bits, Damped)
        return {
            "step_size": rounded(cls.stable_step * quality / (float(curvature) or 1.0)),
            # The largest c that keeps W positive semidefinite, which their proofs need.
            "consensus_step": rounded(
                0.99 * quality * cls.damping(facts) / facts.spectrum().highest
            ),
        }

    @classmethod
    def damping(cls, facts: Facts) -> float:
        """The share of the largest consensus step to take."""
        return dual_damping(facts.networks, facts.usage)

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        return 20_000

    def carry_over(self, state: State, same_nodes: bool) -> State:
        # Their corrections must add up to a known value over the nodes that can reach each other.
        return state if same_nodes else super().carry_over(state, same_nodes)

    def quantizer(self) -> Quantizer:
        return self.make_quantizer(Damped)

    def scaled_gradient(self, x: Floats) -> Floats:
        """α times the gradient of the loss."""
        local = self.local
        return self.parameters["step_size"] * local.pull_back(local.slope(local.predict(x)))

    def prox(self, points: Floats) -> Floats:
        return self.local.formulation.prox(points, self.parameters["step_size"])

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        # Mixing and its corrections add up to zero over the nodes, which leaves the subgradients.
        moved = (before["x"] - after["x"]) / self.parameters["step_size"]
        return moved, np.zeros(len(moved))
