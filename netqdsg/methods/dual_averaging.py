"""Distributed dual averaging, with the sums of subgradients quantized adaptively."""

from functools import cached_property

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import Facts, State, Tuning
from netqdsg.methods.subgradient import SubgradientMethod


class DualAveraging(SubgradientMethod):
    """w ← w - q_i + Σ_j a_ij q_j + g;  x ← project(x(0) - α(k) w), where q = Q(w)."""

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        if tuning.step == "harmonic":
            raise InputError("dual-averaging does not converge with a harmonic step: use sqrt.")
        return super().tune(facts, tuning)

    def start(self) -> State:
        return {**self.started_at(self.local.first_point()), "w": np.zeros(self.local.shape)}

    @cached_property
    def _centre(self) -> Floats | float:
        """Nodes would never agree if each had its own."""
        return self.local.common_point() if self.local.has_start else 0.0

    def message(self, state: State) -> Floats:
        return state["w"]

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        total = state["w"] - disagreement + self.local.subgradient(state["x"])
        x = self.local.formulation.constraint.project(self._centre - self.step(round_) * total)
        return {**self.advanced(state, round_, x), "w": total}

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        # x stands still where the subgradient just offsets the shrinking step, so that pull
        # towards the centre is part of what is left.
        drift, slack = super().residuals(before, after, round_)
        if self.tuning.step == "constant":
            return drift, slack
        return drift - (after["x"] - self._centre) / (2 * (round_ + 1) * self.step(round_)), slack
