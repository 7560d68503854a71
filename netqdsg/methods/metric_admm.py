"""ADMM in a metric that each pair of neighbours agrees on, so that correlation costs no rounds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from netqdsg.arrays import Floats, Matrix
from netqdsg.methods.base import ROW_PREFIX, Facts, State, Tuning, rounded
from netqdsg.methods.forecast import Forecast, hessian_bytes
from netqdsg.methods.link_method import LinkMethod, Links, Message, Raw
from netqdsg.methods.splitting import SplittingMethod, mixing_time, stiffness
from netqdsg.methods.subclassing import is_built_in
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.metric_prox import MetricProx
from netqdsg.problem.smooth import SmoothRows
from netqdsg.quantize import factor
from netqdsg.quantize.adaptive import Adaptive
from netqdsg.quantize.base import Quantizer

PARAMETERS = ("relaxation", "metric_scale", "metric_floor", "row_curvature")
"""Those that only this form of `admm` has."""
# A factor then costs about as many bytes as 100 rounds at 4 bits.
_MOST_VARIABLES = 200
# Each link has matrices of its own, so that on more links the batched form finishes far sooner.
_MOST_LINKS = 100
# A metric only sets the pace, and never the answer, so it may be coarse.
_FACTOR_ERROR = 0.5
_SLOPES = ROW_PREFIX + "u"


def shares_metric(round_: int) -> bool:
    """In rounds 0, 8, 24, 72, ...: ever more rarely, as the Hessians settle."""
    while round_ > 8 and round_ % 3 == 0:
        round_ //= 3
    return round_ in (0, 8)


@dataclass(frozen=True, eq=False)
class _Metric:
    """What follows from one exchange of factors. Arrays have an entry for each link."""

    neighbours: Floats
    """The mean of the matrices that they sent."""
    matrices: Floats
    roots: Floats
    """R, with RᵀR the link's matrix."""
    inverse_roots: Floats
    prox: MetricProx


class MetricAdmm(LinkMethod):
    """Relaxed ADMM with a variable z at each end of each link, and a matrix M for the link.

        x ← argmin f_i(x) + Σ_j ‖x - z_j‖²/2, in the norm of M_j
        send j: Q(2x - z_j), quantized in the coordinates that M_j whitens
        z_j ← z_j + α (what j sent - z_j)

    M_j is a multiple of the mean of the two ends' Hessians. Those are sent again now and
    then. One that never changes is averaged with the neighbours', to cover more of the network.
    """

    bounded = False
    takes_step = takes_step_size = False
    sends_hessians = True
    if_unstable = "use more --bits, or a smaller --param relaxation"

    local: LocalRows

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        self._own, self._dimension = SmoothRows(self.local), local.shape[1]
        self._used: list[int] = np.flatnonzero(links.outgoing.used).tolist()
        # A node with no link exchanges with itself, which takes it to its own optimum.
        self._weights = links.weights[self._used] if self._used else np.full(1, 0.5)
        self._cached: tuple[Floats, _Metric] | None = None

    @classmethod
    def suits(cls, facts: Facts, tuning: Tuning) -> bool:
        """Whether the metric can be had, and is worth its cost."""
        formulation, rows = facts.formulation, facts.traits.rows
        model, dimension = formulation.model, formulation.dimension
        built_in = facts.quantizer is None or is_built_in(facts.quantizer)
        rows_per_variable = 1 / 3
        if model.loss == "logistic":
            # Under 2d rows can mostly be separated, and then only the ridge has curvature. On wine
            # and breast cancer, a ridge of 1 was enough for d rows, and 0.01 was not.
            rows_per_variable = 1 if model.l2 >= 1 else 2
        return bool(
            not (model.l1 or model.constrained)
            and not any(map(cls.unfit_for, facts.networks))
            and model.standardize
            and dimension <= _MOST_VARIABLES
            and 0 < facts.links <= _MOST_LINKS
            # With fewer rows, neighbours' Hessians say too little, and the plain form does as well.
            and rows.mean() >= dimension * rows_per_variable
            # The Hessian of one or two rows would give them away.
            and rows.min() >= 3
            # Standardized columns have a mean square of 1, unless they are constant. Nothing but
            # a ridge would keep quantization noise out of such a column's coefficient.
            and (model.l2 or facts.traits.energy.sum() > (dimension - 0.5) * rows.sum())
            and tuning.bits >= 3
            and built_in
            and facts.quality(tuning.bits, Adaptive) == 1
        )

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        loss = facts.formulation.loss
        # A loss that is linear in places acts like a parabola as wide as a typical residual.
        curvature = min(loss.curvature or math.inf, loss.firmness / facts.traits.row_loss)
        strength = 0.75 * mixing_time(facts, tuning.bits) / facts.spectrum().highest
        if loss.curvature is None and loss.classifies:
            # Under the hinge loss, most rows end up adding no curvature at all.
            strength /= 2
        # The factors were found by trial: see `make bench ONLY=tuning`.
        return {
            "rho": rounded(stiffness(facts) * strength),
            "metric_scale": rounded(stiffness(facts)),
            "row_curvature": rounded(curvature),
            "metric_floor": 1e-4,
            # Where a loss is linear, little else damps the oscillations.
            "relaxation": 0.9 if loss.curved_everywhere else 0.75,
            "inner_steps": 1 if loss.curved_everywhere else 8,
        }

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        return SplittingMethod.round_limit(facts, tuning)

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        dimension, rows = facts.formulation.dimension, facts.traits.rows
        # With few rows, neighbours' Hessians are a poorer guide to the whole.
        fewness = max(5 * dimension / rows.mean(), 1)
        rounds = 30 + 12 * fewness * mixing_time(facts, tuning.bits)
        rounds *= 1 if facts.formulation.model.loss == "quadratic" else 1.5
        once = 8 * facts.links * hessian_bytes(dimension, int(rows.sum()))
        return replace(super().expected_cost(facts, tuning), length=rounds, header=4, once=once)

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        return {"factor": Raw(factor.HEADER), "x": quantizer}

    def start(self) -> State:
        x = self.local.start()
        # Both ends of a link must know its origins, and after a change their x differ.
        z, by_link = (
            np.repeat(each, len(self._weights), axis=0) for each in (x, self.local.common_point())
        )
        return {
            "x": x,
            "z": z,
            # A message is R(value - origin), with an origin for each direction of each link.
            "origin_out": by_link,
            "origin_in": by_link,
            # The bytes of the last factors, this node's first, and where each but the last ends.
            "factors": np.zeros(0),
            "ends": np.zeros(0),
            _SLOPES: np.zeros(
                len(self.local.owners) * (not self.local.formulation.loss.curved_everywhere)
            ),
        }

    def message(self, state: State, round_: int, link: int) -> Message:
        return self._message(state, round_ - self.tuning.since, self._used.index(link))

    def _message(self, state: State, round_: int, link: int) -> Message:
        """Here rounds count from the start of the stage, and links among those in use."""
        message: dict[str, Floats | bytes] = {}
        if shares_metric(round_):
            message["factor"] = self._factor(state)
        if round_:
            value = 2 * state["x"][0] - state["z"][link] - state["origin_out"][link]
            message["x"] = self._metric(state).roots[link] @ value
        return message

    def _factor(self, state: State) -> bytes:
        formulation = self.local.formulation
        if formulation.loss.curved_everywhere:
            matrix = self._own.hessian(state["x"][0])
        else:
            matrix = self._own.gram * self.parameters["row_curvature"]
        if len(state["ends"]) and (
            self._own.constant_hessian or not formulation.loss.curved_everywhere
        ):
            matrix = (matrix + self._metric(state).neighbours) / 2
        return factor.encode(matrix, formulation.l2, _FACTOR_ERROR, self.parameters["metric_floor"])

    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        round_, links = round_ - self.tuning.since, self._used or [0]
        if not self._used:
            sent = received = {0: self._message(state, round_, 0)}
        whitened = np.zeros((2, *state["z"].shape))
        values = whitened
        if round_:
            whitened = np.array([[each[link]["x"] for link in links] for each in (sent, received)])
            values = _times(self._metric(state).inverse_roots, whitened)
            values = values + np.array([state["origin_out"], state["origin_in"]])
            state = state | {
                "z": state["z"] + self.parameters["relaxation"] * (values[1] - state["z"])
            }
        if shares_metric(round_):
            parts = [sent[links[0]]["factor"], *(received[link]["factor"] for link in links)]
            state = self._with_factors(state, list(map(bytes, parts)), values, whitened)
        metric = self._metric(state)
        pull = _times(metric.matrices, state["z"]).sum(axis=0)
        x, slopes = metric.prox.solve(state["x"][0], state[_SLOPES], pull)
        return state | {"x": x[None], _SLOPES: slopes}

    def _with_factors(
        self, state: State, parts: list[bytes], values: Floats, whitened: Floats
    ) -> State:
        """Changes the metric, and leaves each link's consensus and multiplier as they are.

        Both ends know the last `values` sent each way. Their mean is the consensus, and the metric
        times their distance from it is the multiplier.
        """
        old = self._metric(state) if len(state["ends"]) else None
        state = state | {
            "factors": np.frombuffer(b"".join(parts), np.uint8).astype(float),
            "ends": np.cumsum([len(part) for part in parts[:-1]], dtype=float),
        }
        if old is None:
            return state
        new, middle = self._metric(state), (values[0] + values[1]) / 2
        change = np.linalg.solve(new.matrices, old.matrices)
        # The origins keep the quantizer's references on those values, so nothing has to catch up.
        origins = middle + _times(change, values - middle) - _times(new.inverse_roots, whitened)
        z = middle + _times(change, state["z"] - middle)
        return state | {"z": z, "origin_out": origins[0], "origin_in": origins[1]}

    def _metric(self, state: State) -> _Metric:
        if self._cached is None or self._cached[0] is not state["factors"]:
            self._cached = state["factors"], self._decode_metric(state)
        return self._cached[1]

    def _decode_metric(self, state: State) -> _Metric:
        parameters, count = self.parameters, self._dimension
        parts = np.split(state["factors"].astype(np.uint8), state["ends"].astype(int))
        own, *theirs = (factor.decode(part.tobytes(), count) for part in parts)
        means = (own + np.array(theirs)) / 2
        sizes = np.maximum(
            np.trace(means, axis1=1, axis2=2) / count, 1e-9 * parameters["metric_scale"]
        )
        floors = parameters["metric_floor"] * sizes[:, None, None] * np.eye(count)
        strength = parameters["rho"] / parameters["metric_scale"]
        weights = 2 * strength * self._weights[:, None, None]
        matrices = weights * (means + floors + np.diag(self.local.formulation.l2))
        roots = np.linalg.cholesky(matrices, upper=True)
        row_step = strength * parameters["row_curvature"]
        prox = MetricProx(self._own, matrices.sum(axis=0), row_step, int(parameters["inner_steps"]))
        return _Metric(np.mean(theirs, axis=0), matrices, roots, np.linalg.inv(roots), prox)

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats]:
        gradient, slack = self._metric(after).prox.subgradient(after["x"][0], after[_SLOPES])
        return gradient[None], np.array([slack])


def _times(matrices: Matrix, vectors: Floats) -> Floats:
    """Each link's matrix times its vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])
