"""What every node is told, for a neural network."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from netqdsg.errors import InputError
from netqdsg.methods.base import BaseMethod, Facts, Tuning
from netqdsg.methods.networks import NetworkKind
from netqdsg.methods.registry import name_of
from netqdsg.methods.spec import (
    RunSpec,
    refuse_what_does_not_apply,
    tuned,
    tuning_of,
    with_defaults,
)
from netqdsg.methods.subclassing import is_built_in
from netqdsg.methods.training_step import training_step
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.model import Model
from netqdsg.problem.training import TrainingSpec, TrainingTask
from netqdsg.problem.traits import Traits
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.low_rank import LowRank
from netqdsg.settings import Settings, flag

# Nothing says when a network is trained, so this is only a guard against running for ever.
_ROUNDS = 100


def refuse_what_training_lacks(method: type[BaseMethod], settings: Settings) -> None:
    built_in = is_built_in(method)
    exchange = method.training_exchange(None, Tuning(), 1) if built_in else None
    if built_in and not exchange:
        raise InputError(
            f"{name_of(method)} cannot train a neural network: use qdsg, dsg or choco, or a method "
            "of your own."
        )
    if settings.range != "auto":
        raise InputError("--range needs a box, which a neural network lacks: leave it out.")
    for name in ("step", "step_size") if built_in else ():
        if getattr(settings, name) != getattr(Settings, name):
            raise InputError(
                f"{flag(name)} does not apply to a neural network, whose optimizer sets the steps."
            )
    for name in ("tol", "target_gap", "standard_errors"):
        if getattr(settings, name):
            raise InputError(
                f"{flag(name)} needs an optimum, and a neural network has none to find: "
                "use --rounds."
            )
    # A run that resumes names the quantizer that its method chose.
    own = name_of(exchange[0]) if exchange else None
    if settings.quantizer not in (None, own) and not method.takes_quantizer:
        raise InputError(
            f"{name_of(method)} is defined by how it sends values: leave --quantizer out."
        )


def _low_rank_defaults(kind: type[Quantizer], tuning: Tuning, facts: Facts) -> dict[str, float]:
    """Nodes can mix in full only where all references follow the mixing: see `LowRankStepper`."""
    step = training_step(kind, tuning, facts.formulation.dimension)
    if NetworkKind.VARYING not in facts.networks:
        return {"consensus_step": step}
    return {"consensus_step": step if NetworkKind.ONE_WAY in facts.networks else 1, "own_share": 1}


def training_spec(
    task: TrainingTask,
    method: type[BaseMethod],
    settings: Settings,
    nodes: int,
    facts_of: Callable[[Formulation, Traits], Facts],
) -> RunSpec:
    """The built-in methods differ here only in their quantizer, and in how far they mix."""
    model, tuning, name = (
        task.description(settings.seed),
        tuning_of(method, settings),
        name_of(method) or "",
    )
    plain = Model(intercept=False, standardize=False)
    formulation = Formulation.plain(plain, model.dimension, nodes, False)
    # The data stays with the workers, and no bound on a network's curvature would be of use.
    unknown: Any = np.full(nodes, np.nan)
    facts = facts_of(formulation, Traits(*[unknown] * len(fields(Traits))))
    quantizer = facts.quantizer
    if is_built_in(method):
        exchange = method.training_exchange(quantizer, tuning, model.dimension)
        assert exchange
        quantizer, share = exchange
        defaults = {"consensus_step": share}
        if quantizer and issubclass(quantizer, LowRank):
            defaults = _low_rank_defaults(quantizer, tuning, facts)
        if tuning.parameters.get("own_share", 0) > defaults.get("own_share", 0):
            raise InputError(
                "--param own_share is a share, at most 1, of what --quantizer low-rank has yet to "
                "send under --varying: give those two with it, or leave it out."
            )
        tuning = with_defaults(tuning, defaults, "training", quantizer)
    else:
        refuse_what_does_not_apply(method, name, facts, settings)
        with np.errstate(all="ignore"):
            tuning = tuned(method, name, facts, tuning)
    for key, value in tuning.parameters.items():
        if math.isnan(value):
            option = "--step-size" if key == "step_size" else f"--param {key}=NUMBER"
            raise InputError(
                f"The method's default for {key} comes from facts.traits, which a neural network "
                f"lacks: give {option}."
            )
    return RunSpec(
        name,
        name_of(quantizer),
        formulation,
        tuning,
        settings.rounds or _ROUNDS,
        tolerance=0.0,
        first_value=0.0,
        training=TrainingSpec(model.weight_sums, settings.test_fraction),
    )
