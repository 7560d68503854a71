"""Decentralized ADMM, with one adaptively quantized exchange a round."""

from collections.abc import Mapping

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import BaseMethod, Facts, State, Tuning
from netqdsg.methods.splitting import SplittingMethod
from netqdsg.methods.subclassing import behaves_as


class Admm(SplittingMethod):
    """y ← y + ρLq;  x ← prox of (f_i + constraint)/ρ at x - Lq - y/ρ, where q = Q(x).

    The prox is found by a few steps on its dual, which go on from where the last round's ended.
    One step is exact for a single row, or a user's prox, with no penalty or constraint.
    """

    @classmethod
    def choose_form(cls, facts: Facts, tuning: Tuning) -> type[BaseMethod]:
        """With a metric where that pays. Parameters ask for the plain form, unless one is its own.

        A subclass that changes anything gets the plain form, since that is what it changes.
        """
        from netqdsg.methods.metric_admm import PARAMETERS, MetricAdmm

        asked = tuning.parameters.keys() & set(PARAMETERS)
        if behaves_as(cls) is not Admm:
            return cls
        if MetricAdmm.suits(facts, tuning) and (asked or not tuning.parameters):
            return MetricAdmm
        if asked:
            raise InputError(
                f"--param {min(asked)} belongs to admm with a metric, which does not suit this "
                "problem (see docs/methods.md): leave it out."
            )
        return cls

    @classmethod
    def tuned_form(cls, parameters: Mapping[str, float]) -> type[BaseMethod]:
        if behaves_as(cls) is not Admm or "relaxation" not in parameters:
            return cls
        from netqdsg.methods.metric_admm import MetricAdmm

        return MetricAdmm

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        model = facts.formulation.model
        exact = facts.traits.rows.max() <= 1 and not (model.constrained or model.l1 or model.l2)
        return {**super().tune(facts, tuning), "inner_steps": 1 if exact else 4}

    def _solved(self, centre: Floats, duals: Floats, slopes: Floats, rho: float) -> State:
        local, prox, step = self.local, self.local.formulation.prox, 1 / rho
        row_steps = self.row_steps(rho)
        x = prox(centre - step * local.pull_back(slopes), step)
        for _ in range(max(int(self.parameters["inner_steps"]), 1)):
            slopes = local.dual_prox(slopes + row_steps * local.predict(x), row_steps)
            x = prox(centre - step * local.pull_back(slopes), step)
        return {"x": x, "y": duals, "row_u": slopes}

    def start(self) -> State:
        # A local step first, so that round 0 has something to say.
        rest = self.at_rest()
        return self._solved(rest["x"], rest["y"], rest["row_u"], self.rho(0))

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        pull, rho = self.parameters["consensus_step"] * disagreement, self.rho(round_)
        duals = state["y"] + rho * pull
        return self._solved(state["x"] - pull - duals / rho, duals, state["row_u"], rho)
