"""What the methods with a step schedule share: schedules, averages, start and step size."""

import math
from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.base import Facts, Method, State, Tuning, rounded
from netqdsg.methods.networks import NetworkKind
from netqdsg.problem.formulation import Formulation
from netqdsg.quantize.grid import central_point

# The first step, times the largest curvature at a node. Below 2 it is stable from the start. This
# and the other factors were found by trial: see `make bench ONLY=tuning`.
_OVERSHOOT = 1.5


def slowdown(schedule: str, round_: int) -> float:
    """α(0)/α(k)"""
    if schedule == "constant":
        return 1.0
    return math.sqrt(round_ + 1) if schedule == "sqrt" else round_ + 1.0


def starting_point(formulation: Formulation, bits: int, on_grid: bool = True) -> Floats:
    """The grid point of the box nearest its centre, moved into the set if it lies outside.

    At few bits, or in a generous box, that is far out, and the average never forgets it. So
    unless the start must be `on_grid`, it takes a grid of at least 8 bits, and gives way to 0
    where the table is standardized, the box is our choice, or the point is still far out.
    On the simplex it is the centre.
    """
    constraint = formulation.constraint
    point = central_point(constraint.low, constraint.high, bits if on_grid else max(bits, 8))
    if not on_grid:
        far = np.abs(point) > np.maximum(formulation.natural, 1)
        chosen = np.isinf(formulation.asked_bounds).any(axis=0)
        point = np.where(formulation.model.standardize | far | chosen, 0.0, point)
        if formulation.model.simplex:
            units = formulation.scaling.units
            point[: len(units)] = 1 / (len(units) * units)
    return np.ravel(constraint.project(point[None]))


def default_step_size(facts: Facts, schedule: str, batch_size: int | None = None) -> float:
    traits, formulation = facts.traits, facts.formulation
    convexity = float(traits.convexity.min())
    if schedule == "harmonic" and convexity > 0 and formulation.model.l2:
        # Theorem 2 asks for at least 1/μ, so rounding must not go below it.
        return rounded(1.01 / convexity)
    if traits.rows.any():
        # A kinked loss acts like a parabola that is as wide as a typical residual.
        curvature = formulation.loss.step_margin * (formulation.loss.curvature or math.inf)
        if not formulation.loss.curved_everywhere:
            curvature = min(curvature, 1.25 / traits.row_loss)
        # A batch stands for all of a node's rows, so the few that it has weigh more.
        sampled = traits.energy / batch_size * (batch_size < traits.rows) if batch_size else 0.0
        stiffness = curvature * (traits.gain + sampled).max()
    else:
        # A first step moves a typical node by at most about 1.
        typical_slope = math.sqrt(np.square(traits.slope).mean())
        stiffness = max(_OVERSHOOT * typical_slope, traits.secant.max())
    step_size = _OVERSHOOT / (float(stiffness + formulation.l2.max()) or 1.0)
    # A harmonic step shrinks so fast that it must start larger. A constant one must be stable
    # together with mixing for good.
    return rounded(step_size * {"sqrt": 1, "harmonic": 4, "constant": 1 / 3}[schedule])


class SubgradientMethod(Method):
    """The output z averages x(0) to x(k): weighted by the step under `sqrt`, and equally under
    `harmonic`. Under `constant` it is x(k)."""

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        return {"step_size": default_step_size(facts, tuning.step, tuning.batch_size)}

    @classmethod
    def caveat_for(cls, network: NetworkKind) -> str | None:
        if network == NetworkKind.ONE_WAY:
            return (
                "unless every node is heard as much as it hears, expect the optimum of a sum in "
                "which some nodes' objectives weigh more"
            )
        if network == NetworkKind.NO_BARRIER:
            return "it is not proved to converge on stale values, though it usually closes in"
        return None

    @classmethod
    def if_slow(cls, has_rows: bool, networks: Sequence[NetworkKind]) -> str:
        in_step = {NetworkKind.VARYING, NetworkKind.NO_BARRIER}.isdisjoint(networks)
        faster = "a prox, for " * (not has_rows) + f"--method {'admm' if in_step else 'edge-admm'}"
        if NetworkKind.ONE_WAY in networks:
            faster = "--method push-pull" + ", without --varying" * (not in_step)
        return f"subgradient methods close in slowly, so for an exact answer use {faster}"

    @property
    def box(self) -> tuple[Floats, Floats]:
        constraint = self.local.formulation.constraint
        return constraint.low, constraint.high

    def step(self, round_: int) -> float:
        return self.parameters["step_size"] / slowdown(self.tuning.step, round_)

    def weight(self, round_: int) -> float:
        return 1 / math.sqrt(round_ + 1) if self.tuning.step == "sqrt" else 1.0

    def start(self) -> State:
        if self.local.has_start and self.tuning.range == "auto":
            return self.started_at(self.local.first_point())
        point = starting_point(
            self.local.formulation, self.tuning.bits, self.tuning.range != "auto"
        )
        return self.started_at(np.tile(point, (self.local.shape[0], 1)))

    def started_at(self, x: Floats) -> State:
        return {"x": x, "sum": self.weight(0) * x, "weight": np.full((len(x), 1), self.weight(0))}

    def carry_over(self, state: State, same_nodes: bool) -> State:
        if same_nodes:
            return state
        # The optimum has moved, so the average starts again.
        x, weight = state["x"], self.weight(self.tuning.since)
        return state | {"sum": weight * x, "weight": np.full((len(x), 1), weight)}

    def advanced(self, state: State, round_: int, x: Floats) -> State:
        weight = self.weight(round_ + 1)
        return {"x": x, "sum": state["sum"] + weight * x, "weight": state["weight"] + weight}

    def descend(self, state: State, round_: int, mixed: Floats) -> State:
        """Projects mixed - α(k)·g, with g taken before mixing. Further local steps follow that."""
        x = state["x"]
        for step in range(self.tuning.local_steps or 1):
            moved = mixed - self.step(round_) * self.batch_subgradient(x, round_, step)
            x = mixed = self.local.formulation.constraint.project(moved)
        return self.advanced(state, round_, x)

    def output(self, state: State) -> Floats:
        return state["x"] if self.tuning.step == "constant" else state["sum"] / state["weight"]

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        # Mixing adds up to zero over the nodes, which leaves the projected subgradients.
        return (before["x"] - after["x"]) / self.step(round_), np.zeros(len(after["x"]))
