"""One node of a neural network under `low-rank` and `--varying`, where much of x is still unsent.

Both ends of a link know how far its mixing moves x_i: by -γ a_ij (q_ij - q_ji). So the reference
takes that move too. No message then has to carry it, and a difference that no message corrects is
mixed only once. Signs can do far worse with this, so they keep the plain `VaryingStepper`.

With the parameter `own_share` s below 1, the optimizer steps from r + s (x - r), where r is the
mean of the node's references. The rest of x - r is added back after. Nodes then take their
gradients nearer to each other, at no cost in bytes.
"""

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.methods.base import Method
from netqdsg.methods.training import OptimizerSteps
from netqdsg.methods.varying_stepper import VaryingStepper
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.low_rank import LowRank


class LowRankStepper(VaryingStepper):
    @staticmethod
    def is_for(method: Method, quantizer: type[Quantizer] | None) -> bool:
        return isinstance(method, OptimizerSteps) and issubclass(quantizer or object, LowRank)

    def _update(self, disagreement: Floats, rows: Ints, references: Floats) -> None:
        self._references[rows], self._reference_rounds[rows] = references, self.round
        step, state = self.method.parameters["consensus_step"], self.state
        self._follow_the_mixing(step)
        aside = self._set_aside(step, disagreement)
        if aside is not None:
            state = state | {"x": state["x"] - aside}
        state = self.method.update(state, self.round, self._message, disagreement)
        self._end_round(state if aside is None else state | {"x": state["x"] + aside})

    def _follow_the_mixing(self, step: float) -> None:
        """On the links that were used both ways. Both ends work out the same bits."""
        weights_out = self._outgoing.weights(self.round)
        for link in np.intersect1d(self.sending, self.hearing):
            sent, heard = self._references[link], self._references[self._links + link]
            apart = sent - heard
            sent -= float(step * self._weights[link]) * apart
            heard += float(step * weights_out[link]) * apart

    def _set_aside(self, step: float, disagreement: Floats) -> Floats | None:
        """The part of the mixed x that the optimizer is not to see."""
        share = self.method.parameters["own_share"]
        # A link that has missed its turn may be down, and its reference would hold the node back.
        recent = np.flatnonzero(self._reference_rounds[: self._links] >= self.round - self._links)
        if share == 1 or not len(recent):
            return None
        unsent = self.state["x"] - step * disagreement - self._references[recent].mean(axis=0)
        return np.asarray((1 - share) * unsent)
