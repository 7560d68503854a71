"""From the user's settings and the nodes' few statistics to what every node will run."""

from dataclasses import dataclass, replace

from netqdsg.errors import InputError, unknown
from netqdsg.methods import information
from netqdsg.methods.admm import Admm
from netqdsg.methods.base import BaseMethod, Facts, Tuning
from netqdsg.methods.metric_admm import PARAMETERS, MetricAdmm
from netqdsg.methods.registry import METHODS
from netqdsg.methods.training import Training
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.training import TrainingSpec
from netqdsg.quantize.registry import QUANTIZERS
from netqdsg.settings import Settings

# Defaults that the manual promises. With a kink, each further digit takes many more rounds.
_SMOOTH_TOLERANCE = 1e-5
_KINKED_TOLERANCE = 1e-3
# Quantiles are fitted for their coefficients. On four real tables those were up to 1e-2 off at a
# tolerance of 1e-3, 2e-3 off at 1e-5, and 1e-4 off at this one.
_QUANTILE_TOLERANCE = 1e-6
# Only a guard against running for ever, since a target says when to stop.
_ROUNDS_FOR_A_TARGET = 100_000
_WITH_RHO = ("admm", "edge-admm", "primal-dual")
_WITHOUT_ROUNDS = (None, "adaptive", "damped", "none")


@dataclass(frozen=True)
class RunSpec:
    """What every node is told, and a checkpoint keeps: the method, problem and limits."""

    method: str
    quantizer: str | None
    formulation: Formulation
    tuning: Tuning
    rounds: int
    tolerance: float
    first_value: float
    """The sum of the local objectives at the origin."""
    training: TrainingSpec | None = None


def name_of(kind: type | None) -> str | None:
    """Its name in the tables, or `module:Class` for one of the user's."""
    for name, known in {**METHODS, **QUANTIZERS}.items():
        if known is kind:
            return name
    return f"{kind.__module__}:{kind.__qualname__}" if kind else None


def running_class(spec: RunSpec) -> type[BaseMethod] | None:
    """The built-in class that runs this spec. `admm` has two, which its parameters tell apart."""
    if spec.training:
        return Training
    if spec.method == "admm" and "relaxation" in spec.tuning.parameters:
        return MetricAdmm
    return (
        information.InformationSum if spec.method == information.NAME else METHODS.get(spec.method)
    )


def tuning_of(method: type[BaseMethod], settings: Settings) -> Tuning:
    """The user's settings, before any parameter is chosen."""
    given = dict(settings.param)
    if settings.step_size:
        given["step_size"] = settings.step_size
    fixed = bool(settings.bits) or not method.variable_width
    return Tuning(
        settings.width,
        settings.range,
        settings.step,
        settings.seed,
        given,
        fixed,
        settings.batch_size,
        settings.local_steps,
    )


def admm_form(facts: Facts, tuning: Tuning) -> type[BaseMethod]:
    """With a metric where that pays. Parameters ask for the plain form, unless one is its own."""
    asked = tuning.parameters.keys() & set(PARAMETERS)
    if MetricAdmm.suits(facts, tuning) and (asked or not tuning.parameters):
        return MetricAdmm
    if asked:
        raise InputError(
            f"--param {min(asked)} belongs to admm with a metric, which does not suit this problem "
            "(see docs/methods.md): leave it out."
        )
    return Admm


def make_spec(method: type[BaseMethod], facts: Facts, settings: Settings) -> RunSpec:
    """Tunes the method, and refuses options that do not apply to it."""
    name = name_of(method) or ""
    _refuse_what_does_not_apply(method, name, facts, settings)
    tuning = tuning_of(method, settings)
    given, method = tuning.parameters, admm_form(facts, tuning) if method is Admm else method
    defaults = method.tune(facts, tuning)
    for parameter in given:
        if parameter not in defaults:
            raise unknown(f"{name} parameter", parameter, defaults)
    parameters = {key: float(value) for key, value in {**defaults, **given}.items()}
    tuning = replace(tuning, parameters=parameters)

    rounds, tolerance = stopping_limits(
        settings, facts.formulation, method.round_limit(facts, tuning)
    )
    return RunSpec(
        name,
        name_of(facts.quantizer),
        facts.formulation,
        tuning,
        rounds,
        tolerance,
        float(facts.traits.value.sum()),
    )


def stopping_limits(
    settings: Settings, formulation: Formulation, usual_rounds: int
) -> tuple[int, float]:
    """The round limit and the tolerance: the user's, or else the defaults."""
    kinked = formulation.loss.curvature is None
    tolerance = _KINKED_TOLERANCE if kinked else _SMOOTH_TOLERANCE
    if formulation.model.loss == "quantile":
        tolerance = _QUANTILE_TOLERANCE
    if settings.target_gap:
        usual_rounds, tolerance = max(usual_rounds, _ROUNDS_FOR_A_TARGET), 0.0
    if settings.batch_size or (settings.local_steps or 1) > 1:
        tolerance = 0.0
    return settings.rounds or usual_rounds, tolerance if settings.tol is None else settings.tol


def _refuse_what_does_not_apply(
    method: type[BaseMethod], name: str, facts: Facts, settings: Settings
) -> None:
    if settings.range != "auto" and (not method.takes_range or facts.quantizer):
        raise InputError(
            "--range needs --method qdsg with its own quantizer: leave one of them out."
        )
    if (settings.batch_size or settings.local_steps) and not method.takes_batches:
        raise InputError("--batch-size and --local-steps need --method qdsg, dsg or choco.")
    if facts.quantizer and not method.takes_quantizer:
        raise InputError(f"{name} is defined by how it sends values: leave --quantizer out.")
    if settings.barrier == "none" and name_of(facts.quantizer) not in _WITHOUT_ROUNDS:
        raise InputError(
            "With no barrier there is no common round for a quantizer to go by: use --quantizer "
            "adaptive, damped or none."
        )
    if (settings.step != "sqrt" and not method.takes_step) or (
        settings.step_size and not method.takes_step_size
    ):
        remedy = "set its pace with --param rho=NUMBER" if name in _WITH_RHO else "leave that out"
        raise InputError(f"{name} has no step schedule: {remedy}.")
