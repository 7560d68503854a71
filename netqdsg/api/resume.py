"""Going on from a checkpoint. Each option is then obeyed, taken from the saved run, or refused."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from netqdsg.api.options import start_option
from netqdsg.errors import InputError
from netqdsg.inputs.plugins import resolve_class
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.registry import METHODS, name_of
from netqdsg.methods.spec import RunSpec, stopping_limits
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.registry import QUANTIZERS
from netqdsg.settings import Settings, flag
from netqdsg.store.checkpoint import Checkpoint

_OF_THE_TUNING = ("bits", "seed", "range", "step", "batch_size", "local_steps")
STOPPING_RULES = ("tol", "target_gap")
"""To give either on resuming replaces both, as it would in a new run."""


def resumed(
    settings: Settings, given: Collection[str], earlier: Mapping[str, Any], saved: Checkpoint
) -> tuple[Settings, Checkpoint]:
    """The settings that the run goes on with, and its checkpoint under their limits.

    Args:
        settings: As asked for now.
        given: The names of those that the user gave, as against left at their defaults.
        earlier: The options that the run has had so far.
        saved: Its checkpoint.
    """
    settings = replace(settings, **_fixed(settings, given, earlier, saved.spec))
    if settings.rounds and settings.rounds < saved.round:
        raise InputError(
            f"The run has done {saved.round:,} rounds already: give --rounds at least that."
        )
    for name in {"standard_errors", "timeline", "collect_bits"}.difference(given):
        settings = replace(settings, **{name: earlier.get(name, getattr(Settings, name))})
    if not settings.rounds and "rounds" in earlier:
        settings = replace(settings, rounds=saved.spec.rounds)
    old: dict[str, Any] = {name: earlier.get(name) for name in STOPPING_RULES}
    if not any(name in given for name in STOPPING_RULES):
        settings = replace(settings, **old)
    rounds, tolerance = stopping_limits(settings, saved.spec.formulation, saved.spec.rounds)
    history = saved.history
    if all(getattr(settings, name) == value for name, value in old.items()):
        tolerance = saved.spec.tolerance
    else:
        rule = replace(history.rule.restarted(), tolerance=tolerance)
        history = replace(history, rule=rule, reached_target=False)
    spec = replace(saved.spec, rounds=rounds, tolerance=tolerance)
    return settings, replace(saved, spec=spec, history=history)


def _fixed(
    settings: Settings, given: Collection[str], earlier: Mapping[str, Any], spec: RunSpec
) -> dict[str, Any]:
    """The options that define the iterates, as saved. Any that was given otherwise is refused."""
    tuning = spec.tuning
    fixed = {name: getattr(tuning, name) for name in _OF_THE_TUNING}
    if not tuning.fixed_bits:
        fixed["bits"] = None
    fixed["mask"] = tuning.masked
    fixed |= {name: earlier.get(name) for name in ("test_fraction", "partition")}
    for name in fixed.keys() & given:
        _require_same(flag(name), getattr(settings, name), fixed[name])
    if settings.start is not None:
        _require_same("--start", start_option(settings.start), earlier.get("start"))
    if settings.step_size:
        _require_same("--step-size", settings.step_size, tuning.parameters.get("step_size"))
    for name, value in settings.param.items():
        _require_same(f"--param {name}", value, tuning.parameters.get(name))
    method = None if settings.method == "auto" else settings.method
    return fixed | {
        "method": _same_class("method", method, spec.method, METHODS, BaseMethod),
        "quantizer": _same_class(
            "quantizer", settings.quantizer, spec.quantizer, QUANTIZERS, Quantizer
        ),
        "step_size": earlier.get("step_size"),
        "param": earlier.get("param", {}),
    }


def _same_class(
    kind: str, choice: Any, saved: str | None, table: Mapping[str, type], base: type
) -> Any:
    if choice is not None:
        _require_same(flag(kind), name_of(resolve_class(kind, choice, table, base)), saved)
        return choice
    if saved is not None and saved not in table:
        raise InputError(f"The run has a {kind} of your own, {saved}: give it again as {kind}=.")
    return saved


def _require_same(option: str, value: object, saved: object) -> None:
    if value != saved:
        had = "none" if saved is None else saved
        raise InputError(
            f"{option} is {value}, and the run started with {had}. It cannot change on resuming: "
            "leave it out, or start a new run."
        )
