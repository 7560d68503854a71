"""Gradient tracking, as in DIGing (Nedić, Olshevsky and Shi, 2017), quantized."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.base import State
from netqdsg.methods.constant_step import ConstantStepMethod
from netqdsg.methods.networks import NetworkKind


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
        # DIGing was made for graphs that vary.
        return None if network == NetworkKind.VARYING else super().caveat_for(network)

    def start(self) -> State:
        gradient = self.scaled_gradient(x := self.local.start())
        return {"x": x, "y": gradient, "g": gradient}

    def message(self, state: State) -> Floats:
        return np.hstack([state["x"], state["y"]])

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        on_x, on_y = np.hsplit(self.parameters["consensus_step"] * disagreement, 2)
        gradient = self.scaled_gradient(x := self.prox(state["x"] - on_x - state["y"]))
        return {"x": x, "y": state["y"] - on_y + gradient - state["g"], "g": gradient}
