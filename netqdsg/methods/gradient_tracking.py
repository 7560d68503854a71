"""Gradient tracking, as in DIGing (Nedić, Olshevsky and Shi, 2017), quantized."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.base import Facts, State, Tuning, rounded
from netqdsg.methods.constant_step import ConstantStepMethod
from netqdsg.methods.networks import BIAS, NetworkKind


class GradientTracking(ConstantStepMethod):
    """With (q, p) = Q(x, y):  x' ← prox(x - cLq - y);  y ← y - cLp + αg(x') - αg(x).

    y tracks α times the nodes' mean gradient. With α in it, y changes about as much as x does, so
    the two vectors can share a message and its scale.
    """

    message_vectors = 2
    # Identical quadratics turn unstable at 0.5 where W is positive semidefinite.
    stable_step = 0.3

    @classmethod
    def caveat_for(cls, network: NetworkKind) -> str | None:
        if network == NetworkKind.ONE_WAY:
            return f"{BIAS[network]}, and it then settles away from the optimum"
        # DIGing was made for graphs that vary.
        return None if network == NetworkKind.VARYING else super().caveat_for(network)

    @classmethod
    def damping(cls, facts: Facts) -> float:
        return 1.0

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        parameters = super().tune(facts, tuning)
        if NetworkKind.ONE_WAY in facts.networks:
            # On a one-way ring, its slowest mode is stable only while αL < 2·λ₂^1.5.
            share = min(4 * facts.spectrum().lowest ** 1.5, 1.0)
            parameters["step_size"] = rounded(share * parameters["step_size"])
        return parameters

    def start(self) -> State:
        gradient = self.scaled_gradient(x := self.local.start())
        return {"x": x, "y": gradient, "g": gradient}

    def message(self, state: State) -> Floats:
        return np.hstack([state["x"], state["y"]])

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        on_x, on_y = np.hsplit(self.parameters["consensus_step"] * disagreement, 2)
        gradient = self.scaled_gradient(x := self.prox(state["x"] - on_x - state["y"]))
        return {"x": x, "y": state["y"] - on_y + gradient - state["g"], "g": gradient}
