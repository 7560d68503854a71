"""What the paper's theory says about a run, before it is made."""

import math
from dataclasses import asdict, dataclass, replace
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from netqdsg.errors import InputError
from netqdsg.graph.weights import spectrum
from netqdsg.methods.bounds import Constants
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.qdsg import Qdsg
from netqdsg.methods.spec import RunSpec
from netqdsg.methods.subclassing import behaves_as
from netqdsg.methods.subgradient import starting_point
from netqdsg.plan.job import Job
from netqdsg.plan.prediction import message_size, quantizer_of
from netqdsg.plan.stage_graph import StageGraph
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.plan.tuning import expected_cost, facts_of, first_spec
from netqdsg.plan.wire import expected_wire
from netqdsg.problem.formulation import Formulation
from netqdsg.protocol.framing import framed_size
from netqdsg.quantize.grid import central_point
from netqdsg.quantize.stream import payload_bytes

_MOST_BITS = 32


@dataclass(frozen=True)
class Theorem:
    bound: float | None
    """After the planned rounds, once `unmet` is put right; None where a constant is lacking."""
    unmet: list[str]

    def to_json(self) -> dict[str, Any]:
        return {"covered": not self.unmet, "bound": self.bound, "unmet": self.unmet}


@dataclass(frozen=True, eq=False)
class Plan:
    """Its constants are in the variables that the method works in, and over Algorithm 1's set."""

    job: Job
    spec: RunSpec
    constants: Constants
    node_lipschitz: dict[str, float]
    lipschitz_exact: bool
    convexity: float
    convex: Theorem
    """Its bound is on f(z_i) - f*, in the units of the user's objective."""
    strongly_convex: Theorem
    """Its bound is on ‖z_i - x*‖²."""
    bytes_per_round: dict[str, int]
    """In the last round: the first has no scale, and those of `growing` grow. Under a
    `LinkMethod`, as forecast for the mean round."""
    forecast: Forecast
    notes: list[str]

    @property
    def wire(self) -> int:
        """Predicted, for a site at each node and a coordinator."""
        return expected_wire(self.job, self.forecast, self.spec.formulation.dimension)

    def to_json(self) -> dict[str, Any]:
        job, constants = self.job, self.constants
        known = math.isfinite(constants.lipschitz)
        return {
            "nodes": constants.nodes,
            "edges": len(job.topology.edges),
            "dimension": constants.dimension,
            "method": self.spec.method,
            "rounds": self.spec.rounds,
            "sigma2": constants.sigma2,
            "lipschitz": constants.lipschitz if known else None,
            "lipschitz_exact": self.lipschitz_exact,
            "mu": self.convexity,
            "gamma": constants.gamma if known else None,
            "bits_required": constants.bits_required if known else None,
            "convex": self.convex.to_json(),
            "strongly_convex": self.strongly_convex.to_json(),
            "bytes_per_round": self.bytes_per_round,
            "predicted": {
                "rounds": self.forecast.rounds,
                "bytes": self.forecast.bytes,
                "wire": self.wire,
            },
            "shipping": job.shipping and asdict(job.shipping),
            "node_lipschitz": self.node_lipschitz if known else None,
        }


def make_plan(job: Job) -> Plan:
    sigma2 = spectrum(job.mixing).sigma2
    if sigma2 > 1 - 1e-14:
        raise InputError(
            "With these weights σ₂ is 1, so the nodes never agree: use --weights lazy-metropolis."
        )
    # L exists only on a bounded set, which a method such as ADMM does without.
    own = PooledStatistics(job)
    boxed = own if job.method.bounded else PooledStatistics(replace(job, method=Qdsg))
    spec, formulation, model = first_spec(job, own), boxed.formulation, job.model
    traits = boxed.traits(formulation, boxed.all_nodes)
    constants = Constants(
        job.topology.size, formulation.dimension, float(traits.lipschitz.sum()), sigma2
    )
    convexity = float(traits.convexity.min())
    convex, strongly_convex = _theorems(job, spec, formulation, constants, convexity)
    facts = facts_of(
        job, StageGraph(job), spec.formulation, own.traits(spec.formulation, own.all_nodes)
    )
    expected = expected_cost(job, spec, facts)
    return Plan(
        job,
        spec,
        constants,
        dict(zip(job.topology.names, traits.lipschitz.tolist(), strict=True)),
        bool(job.rows and traits.rows.max() <= 1 and not (model.l1 or model.l2)),
        convexity,
        convex,
        strongly_convex,
        _bytes_per_round(job, spec, expected),
        expected,
        _notes(job, formulation, convexity),
    )


def _theorems(
    job: Job, spec: RunSpec, formulation: Formulation, constants: Constants, convexity: float
) -> tuple[Theorem, Theorem]:
    settings, rounds = job.settings, spec.rounds
    if not math.isfinite(constants.lipschitz):
        unknown = Theorem(None, ["a Lipschitz constant, which your own objectives do not give"])
        return unknown, unknown
    bits = max(settings.width, constants.bits_required)
    step_size = spec.tuning.parameters.get("step_size", 0.0)
    start, constraint = starting_point(formulation, bits), formulation.constraint
    shared = _unmet_by_method(job, constants)
    if not np.array_equal(start, central_point(constraint.low, constraint.high, bits)):
        shared.append("a start that is a grid point, which this constraint set does not allow")

    unmet = [] if (settings.step, step_size) == ("sqrt", 1) else ["--step sqrt --step-size 1"]
    # The optimum is no farther from the start than the farthest corner of the box.
    distance = float(np.linalg.norm(np.maximum(start - constraint.low, constraint.high - start)))
    bound = constants.convex_bound(bits, rounds, distance) * formulation.objective_unit
    convex = Theorem(bound, shared + unmet)

    if convexity <= 0:
        wish = "every f_i strongly convex (by --l2 with no intercept, or squares on enough rows)"
        return convex, Theorem(None, [*shared, wish])
    unmet = []
    if settings.step != "harmonic" or step_size * convexity < 1 - 1e-12:
        step_size = 1 / convexity
        # Rounded up, so that the number shown is itself enough.
        least = float(Context(4, ROUND_CEILING).create_decimal_from_float(step_size * (1 - 1e-13)))
        unmet.append(f"--step harmonic --step-size {least:g} (1/μ) or more")
    return convex, Theorem(constants.strongly_convex_bound(bits, rounds, step_size), shared + unmet)


def _unmet_by_method(job: Job, constants: Constants) -> list[str]:
    required = constants.bits_required
    beyond = f" (a run allows only {_MOST_BITS})" if required > _MOST_BITS else ""
    wishes = {
        "--method qdsg": behaves_as(job.method) is Qdsg,
        "fixed two-way links and a barrier": not (
            job.varying or job.one_way or job.no_barrier or job.events
        ),
        "--range paper": job.settings.range == "paper",
        "no --param gamma": "gamma" not in job.settings.param,
        f"at least {required} bits{beyond}": job.settings.width >= required,
    }
    return [wish for wish, met in wishes.items() if not met]


def _bytes_per_round(job: Job, spec: RunSpec, expected: Forecast) -> dict[str, int]:
    last = spec.rounds - 1
    message, plain = message_size(job, spec, last), 8 * spec.formulation.dimension
    sizes = {
        "payload": payload_bytes(quantizer_of(job, spec), message, last),
        "links": framed_size(message),
        "unquantized": framed_size(plain),
    }
    if issubclass(job.extensions.method_class(spec), LinkMethod):
        sizes |= {"links": expected.message, "payload": expected.payload}
    return {name: round(expected.links * size) for name, size in sizes.items()}


def _notes(job: Job, formulation: Formulation, convexity: float) -> list[str]:
    notes = {
        "L, μ, γ and distances are in standardized variables, unless --no-standardize is given.": (
            job.rows and job.model.standardize
        ),
        "Variables without bounds are taken over the wide box that Algorithm 1 would give them.": (
            job.rows and not np.isfinite(formulation.asked_bounds).all()
        ),
        "Theorem 2's proof drops a factor of the step size, so its bound can fail where μ < 1.": (
            0 < convexity < 1
        ),
    }
    return [note for note, applies in notes.items() if applies]
