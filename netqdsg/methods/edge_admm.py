"""ADMM that goes on when messages, links and nodes are lost."""

import math
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import ROW_PREFIX, Facts, State, Tuning, rounded
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.link_method import Links, LossTolerantMethod, Message
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.splitting import SplittingMethod, mixing_time, softening, stiffness
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.node_prox import DualProx, FactoredProx, NodeProx, SquaresProx
from netqdsg.quantize.adaptive import Damped
from netqdsg.quantize.base import Quantizer

_SLOPES = ROW_PREFIX + "u"
# Beyond this a d×d solve at each step costs more than it saves.
_MOST_VARIABLES_TO_FACTOR = 200


class EdgeAdmm(LossTolerantMethod):
    """Relaxed ADMM with a variable z at each end of each link, and the weight w_j = 2ρ·a_ij.

        x ← argmin f_i(x) + Σ_j w_j ‖x - z_j‖²/2
        send j: Q(2x - z_j)
        when j's message arrives: z_j ← z_j + α (message - z_j)

    A message that never arrives changes nothing, and any z will do to start from. This is the
    method of Bastianello, Carli, Schenato and Todescato (2021), with quantized messages.
    """

    bounded = False
    takes_step = takes_step_size = False
    coefficients_lag = keeps_references = keeps_tuning = True
    if_unstable = "use more --bits, or a smaller --param relaxation"
    instead_of_step = SplittingMethod.instead_of_step

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        rho = self.parameters["rho"]
        self._weights = np.where(links.outgoing.used, 2 * rho * links.weights, 0.0)
        self._alone = not self._weights.any()
        # A node with no link left takes proximal steps towards its own optimum.
        self._total = rho if self._alone else float(self._weights.sum())
        self._shares = self._weights / self._total
        self._prox = self._make_prox()

    def _make_prox(self) -> NodeProx:
        local, steps = self.local, int(self.parameters["inner_steps"])
        if row_step := self.parameters.get("row_step"):
            assert isinstance(local, LocalRows)
            if local.formulation.model.loss == "quadratic":
                return SquaresProx(local, self._total)
            return FactoredProx(local, self._total, row_step * self._total, steps)
        return DualProx(local, self._total, steps)

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        formulation, rows = facts.formulation, facts.traits.rows
        model, loss = formulation.model, formulation.loss
        if not rows.any() and np.isnan(facts.traits.distance).any():
            raise InputError("edge-admm needs prox(x, step) on every objective: add it.")
        scale = stiffness(facts)
        # Where a loss is linear, little else damps the oscillations.
        relaxation = 0.9 if loss.curved_everywhere and rows.any() else 0.75
        parameters = {
            "rho": rounded(
                0.75 * scale * mixing_time(facts, tuning.bits) / facts.spectrum().highest
            ),
            # At 1 and 2 bits a message is mostly noise. The power was found by trial.
            "relaxation": rounded(relaxation * facts.quality(tuning.bits, Damped) ** 1.3),
            "inner_steps": 8,
            **softening(facts, tuning),
        }
        # ρ falls by the exchanges on a link, which under `--varying` are fewer than the rounds.
        parameters["relax_after"] = rounded(parameters["relax_after"] / facts.usage)
        plain = not (model.l1 or model.constrained)
        if plain and rows.max() > 1 and formulation.dimension <= _MOST_VARIABLES_TO_FACTOR:
            curvature = min(loss.curvature or math.inf, loss.firmness / facts.traits.row_loss)
            parameters["row_step"] = rounded(curvature / scale)
            parameters["inner_steps"] = 1 if loss.curved_everywhere else 8
        return parameters

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        return round(SplittingMethod.round_limit(facts, tuning) / facts.usage)

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        rounds = (50 * mixing_time(facts, tuning.bits) + 50) / facts.usage
        return replace(super().expected_cost(facts, tuning), length=rounds)

    @classmethod
    def rho_share(cls, parameters: dict[str, float], exchanges: int) -> tuple[float, float]:
        """ρ falls as 1/k, as in `SplittingMethod.rho`, but by halves.

        That is because both ends of a link must change it together.
        """
        share, until = 1.0, math.ceil(parameters["relax_after"])
        while share / 2 >= parameters["softest"]:
            if exchanges < until:
                return share, until - exchanges
            share, until = share / 2, 2 * until
        return share, math.inf

    @classmethod
    def with_other_rho(cls, state: NodeArrays, stretch: float) -> NodeArrays:
        # A link's multiplier is ρ times the distance from x to z, and must stay as it is.
        x = np.repeat(state.arrays["x"], state.counts_of("z"), axis=0)
        return replace(state, arrays=state.arrays | {"z": x + stretch * (state.arrays["z"] - x)})

    def quantizer(self) -> Quantizer:
        return self.make_quantizer(Damped)

    def start(self) -> State:
        x = self.local.start()
        state = {
            "x": x,
            "z": np.repeat(x, len(self._weights), axis=0),
            _SLOPES: np.zeros(len(self.local.owners)),
        }
        # A local step first, so that the first messages have something to say.
        return self._solved(state, state["z"])

    def carry_over(self, state: State, same_nodes: bool) -> State:
        # The multiplier of a link that was out of use starts from 0.
        return state | {"z": np.where(self.links.new[:, None], state["x"], state["z"])}

    def _centre(self, state: State, z: Floats) -> Floats:
        return state["x"][0] if self._alone else self._shares @ z

    def _solved(self, state: State, z: Floats) -> State:
        x, slopes = self._prox.solve(state["x"][0], state[_SLOPES], self._centre(state, z))
        return state | {"x": x[None], "z": z, _SLOPES: slopes}

    def messages(self, state: State) -> Floats:
        return 2 * state["x"] - state["z"]

    def step(self, state: State, links: list[int], heard: Floats) -> State:
        z = state["z"].copy()
        z[links] += self.parameters["relaxation"] * (heard - z[links])
        return self._solved(state, z)

    def message(self, state: State, round_: int, link: int) -> Message:
        return {"x": 2 * state["x"][0] - state["z"][link]}

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        centre = self._centre(before, after["z"])
        gradient, slack = self._prox.subgradient(after["x"][0], after[_SLOPES], centre)
        return gradient[None], np.array([slack])
