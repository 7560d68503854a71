"""From the user's settings and the nodes' few statistics to what every node will run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import SupportsFloat

from netqdsg.errors import InputError, unknown
from netqdsg.methods.base import BaseMethod, Facts, Tuning
from netqdsg.methods.registry import METHODS, import_method, name_of
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.training import TrainingSpec
from netqdsg.quantize.base import Quantizer, default_parameters
from netqdsg.quantize.registry import QUANTIZERS
from netqdsg.settings import Settings

# Defaults that the manual promises. With a kink, each further digit takes many more rounds.
_SMOOTH_TOLERANCE = 1e-5
_KINKED_TOLERANCE = 1e-3
# Quantiles are fitted for their coefficients. On four real tables those were up to 1e-2 off at a
# tolerance of 1e-3, 2e-3 off at 1e-5, and 1e-4 off at this one.
_QUANTILE_TOLERANCE = 1e-6
# It bounds the coefficients' error by 1e-4. Beside a masked Hessian, that costs few more bytes.
_BOUNDING_TOLERANCE = 1e-6
# Only a guard against running for ever, since a target says when to stop.
_ROUNDS_FOR_A_TARGET = 100_000

STANDARD_ERRORS = "standard-errors"
"""In the place of a method's name, for the stage that adds up the Hessians."""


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
    biased: bool = False
    """Whether the nodes' disagreements may not add up to zero, so that a method can stand still
    away from the optimum."""


def running_class(spec: RunSpec, plugin: type[BaseMethod] | None) -> type[BaseMethod] | None:
    """The class that runs this spec, given the user's own if the run has one."""
    method = METHODS.get(spec.method) or plugin
    if spec.training:
        from netqdsg.methods.training import training_form

        return method and training_form(method)
    if spec.method == STANDARD_ERRORS:
        method = import_method("information:InformationSum")
    if method and spec.tuning.masked:
        return method.masked_form()
    return method.tuned_form(spec.tuning.parameters) if method else None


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
        masked=settings.mask,
    )


def make_spec(method: type[BaseMethod], facts: Facts, settings: Settings) -> RunSpec:
    """Tunes the method, and refuses options that do not apply to it."""
    name = name_of(method) or ""
    refuse_what_does_not_apply(method, name, facts, settings)
    tuning = tuning_of(method, settings)
    method = (tuning.masked and method.masked_form()) or method.choose_form(facts, tuning)
    tuning = tuned(method, name, facts, tuning)
    rounds, tolerance = stopping_limits(
        settings, facts.formulation, method.round_limit(facts, tuning)
    )
    if facts.among_peers and method.reports_error and settings.tol is None:
        tolerance = _BOUNDING_TOLERANCE if tolerance == _SMOOTH_TOLERANCE else tolerance
    return RunSpec(
        name,
        name_of(facts.quantizer),
        facts.formulation,
        tuning,
        rounds,
        tolerance,
        float(facts.traits.value.sum()),
    )


def tuned(method: type[BaseMethod], name: str, facts: Facts, asked: Tuning) -> Tuning:
    """The user's settings, with the method's choice for each parameter that they leave open."""
    return with_defaults(asked, method.tune(facts, asked), name, facts.quantizer)


def with_defaults(
    asked: Tuning, defaults: Mapping[str, float], name: str, quantizer: type[Quantizer] | None
) -> Tuning:
    """Adds the defaults of the quantizer and of the method `name`. Refuses any other parameter."""
    known = {**default_parameters(quantizer), **defaults}
    for parameter in sorted(asked.parameters.keys() - known.keys()):
        if takers := [key for key, kind in QUANTIZERS.items() if parameter in kind.parameters]:
            raise InputError(
                f"--param {parameter} belongs to --quantizer {' or '.join(takers)}, which this run "
                "does not use: choose one of them, or leave it out."
            )
        raise unknown(f"{name} parameter", parameter, known)
    chosen = {**known, **asked.parameters}
    # A quantizer's default of None is left to the quantizer.
    parameters = {
        key: float(each) for key, each in chosen.items() if isinstance(each, SupportsFloat)
    }
    return replace(asked, parameters=parameters)


def stopping_limits(
    settings: Settings, formulation: Formulation, usual_rounds: int
) -> tuple[int, float]:
    """The round limit and the tolerance: the user's, or else the defaults."""
    kinked = formulation.loss.curvature is None
    tolerance = _KINKED_TOLERANCE if kinked else _SMOOTH_TOLERANCE
    if formulation.model.loss == "quantile":
        tolerance = _QUANTILE_TOLERANCE
    if settings.mask:
        tolerance = _BOUNDING_TOLERANCE
    if settings.target_gap:
        usual_rounds, tolerance = max(usual_rounds, _ROUNDS_FOR_A_TARGET), 0.0
    if settings.batch_size or (settings.local_steps or 1) > 1:
        tolerance = 0.0
    return settings.rounds or usual_rounds, tolerance if settings.tol is None else settings.tol


def refuse_what_does_not_apply(
    method: type[BaseMethod], name: str, facts: Facts, settings: Settings
) -> None:
    if settings.range != "auto" and (not method.takes_range or facts.quantizer):
        raise InputError(
            "--range needs --method qdsg with its own quantizer: leave one of them out."
        )
    if (settings.batch_size or settings.local_steps) and not method.takes_batches:
        raise InputError(
            "--batch-size and --local-steps need --method qdsg, dsg or choco, or a method of your "
            "own that sets takes_batches = True and calls self.batch_subgradient."
        )
    if facts.quantizer and not method.takes_quantizer:
        raise InputError(f"{name} is defined by how it sends values: leave --quantizer out.")
    if settings.start is not None and settings.range != "auto":
        raise InputError("Under --range the start must lie on the grid: leave one of them out.")
    # A method with a step size and no schedule has a constant step already.
    has_the_step = method.takes_step or (settings.step == "constant" and method.takes_step_size)
    if (settings.step != "sqrt" and not has_the_step) or (
        settings.step_size and not method.takes_step_size
    ):
        raise InputError(f"{name} has no step schedule: {method.instead_of_step}.")
