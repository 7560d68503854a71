"""Push-pull (Pu, Shi, Xu and Nedić, 2021), quantized. It needs no link to run both ways."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.graph.components import parts_of
from netqdsg.graph.reachability import strong_roots
from netqdsg.methods.base import Facts, State, Tuning, rounded
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.link_method import LinkMethod, Links, Message, Raw
from netqdsg.methods.networks import NetworkKind
from netqdsg.methods.push_pull_step import (
    LARGEST_DENSE,
    PUSH_SPEEDS,
    averaging,
    default_step,
    overshoot,
)
from netqdsg.problem.local import Local
from netqdsg.quantize.adaptive import Damped
from netqdsg.quantize.base import Quantizer

# Keeps the eigenvalues of R and C above -0.8, also where the graph is bipartite.
_FASTEST_MIXING = 0.9
_FEWEST_ROUNDS, _MOST_ROUNDS = 20_000, 1_000_000
# A gap of 1e-6 takes up to about 7κ/αL rounds, so this allows for κ = 300.
_ROUNDS_AT_A_FULL_STEP = 2000


class PushPull(LinkMethod):
    """With a row-stochastic R, a column-stochastic C, and (q, p) = Q(z - y, y):

        z' ← z - y + (R - I) q
        x' ← prox(z')
        y' ← y + (C - I) p + αg(z') - αg(z),  where g(z) = ∇f_i(x) + (z - x)/τ

    A node takes from its y just what its receivers decode, so the sum of y stays that of αg.

    Nodes' steps are unequal in effect, so a prox of step α would lead to the wrong point. This one
    has a step τ of its own, inside g. At a fixed point all z agree and the g add up to 0, and as
    (z - x)/τ is a subgradient of the penalty and the constraint at x, that x is optimal.
    """

    bounded = takes_step = takes_weights = False
    coefficients_lag = True
    message_vectors = 2

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        senders, receivers = (int(way.used.sum()) for way in (links.incoming, links.outgoing))
        self._pulled = self.parameters["consensus_step"] / (senders + 1)
        self._pushed = self.parameters["tracking_step"] / (receivers + 1)

    @classmethod
    def unfit_for(cls, network: NetworkKind) -> str | None:
        return None if network == NetworkKind.ONE_WAY else super().unfit_for(network)

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        assert facts.arcs is not None
        nodes, arcs, given = facts.formulation.nodes, facts.arcs, tuning.parameters
        for name in ("consensus_step", "tracking_step"):
            if not 0 < given.get(name, 1) <= 1:
                raise InputError(f"--param {name} is a share: give it above 0, and at most 1.")
        if not given.get("prox_step", 1) > 0:
            raise InputError("--param prox_step is a step: give it above 0.")
        curvatures = _curvatures(facts)
        prox_step = given.get("prox_step", rounded(1 / float(curvatures.max())))
        if facts.formulation.model.regularized:
            # z - τg(z) is then a gradient step after a prox, which is 2/3-averaged.
            curvatures = np.full(nodes, 4 / 3 * max(1 / prox_step, float(curvatures.max())))
        if len(part := parts_of(np.arange(nodes), strong_roots(nodes, arcs))[0]) < nodes:
            # A network in parts does not mix as a whole, so the largest stands for them all.
            arcs = np.searchsorted(part, arcs[np.isin(arcs, part).all(axis=1)])
            nodes, curvatures = len(part), np.full(len(part), curvatures.max())
        excess = overshoot(tuning.bits)
        fastest = min(facts.quality(tuning.bits, Damped), _FASTEST_MIXING / excess)
        pull = given.get("consensus_step", rounded(fastest))
        speeds = PUSH_SPEEDS if nodes <= LARGEST_DENSE else PUSH_SPEEDS[-1:]
        pushes = (
            [given["tracking_step"]] if "tracking_step" in given else [pull * s for s in speeds]
        )
        rows = averaging(nodes, arcs, pull)
        steps = {
            push: rounded(
                default_step(rows, averaging(nodes, arcs[:, ::-1], push).T, curvatures, excess)
            )
            for push in pushes
        }
        # A slower push must earn its place, since it also slows the nodes' agreement.
        push = max(steps, key=lambda each: steps[each] * math.sqrt(each))
        return {
            "step_size": steps[push],
            "consensus_step": pull,
            "tracking_step": push,
            "prox_step": prox_step,
        }

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        slowness = tuning.parameters["prox_step"] / tuning.parameters["step_size"]
        return round(
            min(max(rounded(_ROUNDS_AT_A_FULL_STEP * slowness), _FEWEST_ROUNDS), _MOST_ROUNDS)
        )

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        rounds = 600 * tuning.parameters["prox_step"] / tuning.parameters["step_size"]
        payload = 2 * facts.payload_size(tuning.bits, facts.formulation.dimension)
        usual = super().expected_cost(facts, tuning)
        return replace(usual, length=rounds, payload=payload, header=7)

    @classmethod
    def if_slow(cls, has_rows: bool, networks: Sequence[NetworkKind]) -> str | None:
        if NetworkKind.ONE_WAY not in networks:
            return None
        return "push-pull is slow on long one-way paths, so raise --rounds, or add links across"

    def quantizer(self) -> Quantizer:
        return self.make_quantizer(Damped)

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        # Each needs its own scale: a hub's share of y is far smaller than its change in z.
        return {"z": quantizer, "y": quantizer}

    def start(self) -> State:
        state = self._at(self.local.start())
        return state | {"y": state["g"]}

    def _at(self, z: Floats) -> State:
        """z, with its x and its αg."""
        local, prox_step = self.local, self.parameters["prox_step"]
        x = local.formulation.prox(z, prox_step)
        gradient = local.pull_back(local.slope(local.predict(x))) + (z - x) / prox_step
        return {"x": x, "z": z, "g": self.parameters["step_size"] * gradient}

    def message(self, state: State, round_: int, link: int) -> Message:
        return {"z": state["z"][0] - state["y"][0], "y": self._pushed * state["y"][0]}

    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        z, y = state["z"] - state["y"], state["y"]
        if sent:
            # Against its own decoded value, so that quantizing moves no weighted mean of z.
            pull = _total(received, "z") - len(received) / len(sent) * _total(sent, "z")
            z, y = z + self._pulled * pull, y + (_total(received, "y") - _total(sent, "y"))
        after = self._at(z)
        return after | {"y": y + (after["g"] - state["g"])}

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        # The true subgradients, and not y or the last move, which a short step makes small.
        return after["g"] / self.parameters["step_size"], np.zeros(1)


def _total(messages: dict[int, Message], stream: str) -> Floats:
    return np.asarray(sum(np.asarray(message[stream]) for message in messages.values()))


def _curvatures(facts: Facts) -> Floats:
    """Each node's L_i."""
    traits, loss = facts.traits, facts.formulation.loss
    if loss.curvature is None:
        raise InputError(
            f"push-pull needs a smooth loss, and {facts.formulation.model.loss} is not: use "
            "--loss quadratic, huber or logistic or, on two-way links, --method admm."
        )
    if traits.rows.any():
        curvatures = loss.step_margin * loss.curvature * traits.gain
    else:
        # A secant may miss the stiffest direction of the user's objective, hence the margin.
        curvatures = np.full(len(traits.secant), 2 * traits.secant.max())
    return curvatures if curvatures.any() else np.ones(len(curvatures))
