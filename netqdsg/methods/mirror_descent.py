"""Entropic mirror descent on the simplex, with the logarithms quantized adaptively."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import Facts, State, Tuning
from netqdsg.methods.subgradient import SubgradientMethod


class MirrorDescent(SubgradientMethod):
    """θ ← θ - q_i + Σ_j a_ij q_j - α(k) g;  coefficients ← softmax(θ), where q = Q(θ).

    An intercept is not on the simplex, and takes plain steps.
    """

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        if not facts.formulation.model.simplex:
            raise InputError("mirror-descent works on the simplex: add --simplex.")
        return super().tune(facts, tuning)

    def _primal(self, mirrored: Floats) -> Floats:
        units = self.local.formulation.scaling.units
        logarithms = mirrored[:, : len(units)]
        weights = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
        x = mirrored.clip(*self.box)
        x[:, : len(units)] = weights / weights.sum(axis=1, keepdims=True) / units
        return x

    def start(self) -> State:
        mirrored, formulation = np.zeros(self.local.shape), self.local.formulation
        if formulation.start is not None:
            mirrored, units = self.local.first_point(), formulation.scaling.units
            # A coefficient of exactly 0 could never grow.
            mirrored[:, : len(units)] = np.log(np.maximum(mirrored[:, : len(units)] * units, 1e-9))
        return {**self.started_at(self._primal(mirrored)), "theta": mirrored}

    def message(self, state: State) -> Floats:
        return state["theta"]

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        units = self.local.formulation.scaling.units
        slope = self.local.subgradient(state["x"])
        # Softmax moves a coefficient by at most a quarter of the change in its logarithm, so with
        # this factor no variable moves further than it would under a plain step.
        factors = np.ones(self.local.shape[1])
        factors[: len(units)] = 4 * units.min() ** 2 / units
        mirrored = state["theta"] - disagreement - self.step(round_) * factors * slope
        return {**self.advanced(state, round_, self._primal(mirrored)), "theta": mirrored}

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        # A tiny coefficient hardly moves whatever its slope, so judge the logarithms that rise.
        units = self.local.formulation.scaling.units
        count, step = len(units), self.step(round_)
        drift = (before["theta"] - after["theta"]) / step
        coefficients = after["x"][:, :count] * units
        slopes = drift[:, :count] / (4 * units.min() ** 2)
        slopes = slopes - (slopes * coefficients).sum(axis=1, keepdims=True)
        drift[:, :count] = np.where(slopes < 0, slopes, slopes * coefficients) * units
        return drift, np.zeros(len(drift))
