"""Each method at each width, barrier and runtime, with just those options that it takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from netqdsg.errors import InputError
from netqdsg.experiments.compare.skipped import Skipped
from netqdsg.inputs.plugins import resolve_class
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.registry import METHODS, name_of
from netqdsg.methods.spec import RunSpec
from netqdsg.plan.job import Job
from netqdsg.plan.prediction import quantizer_of
from netqdsg.plan.tuning import first_spec
from netqdsg.quantize.base import Unquantized, default_parameters
from netqdsg.settings import Settings, flag

TAKEN_BY: dict[str, Callable[[type[BaseMethod]], bool]] = {
    "range": lambda method: method.takes_range and name_of(method) != "dsg",
    "step": lambda method: method.takes_step,
    "step_size": lambda method: method.takes_step_size,
    "quantizer": lambda method: method.takes_quantizer,
}
_PLAIN_ADMM = {"rho", "relax_after", "softest", "consensus_step", "inner_steps"}


@dataclass(frozen=True)
class Variant:
    method: str
    bits: int | None
    """64 if it sends float64, and None if it chooses its own widths."""
    options: dict[str, Any]
    """What it changes in the comparison's settings."""


def method_and_bits(job: Job, spec: RunSpec) -> tuple[str, int | None]:
    """As a `Variant` has them."""
    if isinstance(quantizer_of(job, spec), Unquantized):
        return spec.method, 64
    return spec.method, job.settings.width if spec.tuning.fixed_bits else None


def variants(
    prepare: Callable[[Settings], Job],
    given: Settings,
    lists: Mapping[str, Sequence[Any]],
    skipped: Skipped,
) -> list[Variant]:
    """Those that can run. The others go into `skipped`."""
    methods, bits = lists["method"], lists["bits"]
    named = {m: resolve_class("method", m, METHODS, BaseMethod) for m in methods if m != "auto"}
    usual = Settings()
    wanted = [name for name in TAKEN_BY if getattr(given, name) != getattr(usual, name)]
    unclaimed = [name for name in wanted if not any(map(TAKEN_BY[name], named.values()))]
    if unclaimed and "auto" not in methods:
        raise InputError(
            f"{flag(unclaimed[0])} applies to none of these methods: leave it out, or add qdsg."
        )
    found: dict[tuple[str, int | None, str, str], Variant] = {}
    unused, any_refused = set(given.param), False
    for runtime, barrier, method in product(lists["runtime"], lists["barrier"], methods):
        # Step options would turn `auto` into qdsg, so it gets them only if no other takes them.
        taken = [*unclaimed, "quantizer"]
        if method in named:
            taken = [name for name in wanted if TAKEN_BY[name](named[method])]
        options = {name: getattr(usual, name) for name in wanted if name not in taken}
        options |= {"barrier": barrier, "runtime": runtime}
        # Unquantized, the width can only refine the starting point, so the most bits are fairest.
        widest = max(bits, key=lambda width: width or 0)
        for width in bits:
            own: dict[str, Any] = options | {"method": method, "bits": width, "param": {}}
            if method in ("auto", "admm"):
                # These decide which method it is, so they must be there when it is tuned.
                own["param"] = {key: given.param[key] for key in given.param.keys() & _PLAIN_ADMM}
            try:
                job = prepare(replace(given, **own))
            except InputError as error:
                skipped.add(error, method=method, barrier=barrier, runtime=runtime)
                continue
            name = name_of(job.method) or method
            shown: int | None = job.settings.width
            try:
                spec = first_spec(job)
                parameters = {
                    **default_parameters(job.extensions.quantizer),
                    **spec.tuning.parameters,
                }
                own["param"] = {key: each for key, each in given.param.items() if key in parameters}
                unused -= parameters.keys()
                name, shown = method_and_bits(job, spec)
                if shown == 64:
                    own["bits"] = widest
            except InputError:
                # Its runs will meet the same error at once, and report it.
                any_refused = True
            if method == "auto":
                # Links and topologies could change its choice, and a setting has one name.
                own["method"] = name
            found.setdefault((name, shown, barrier, runtime), Variant(name, shown, own))
    if not found:
        raise skipped.error()
    if unused and not any_refused:
        raise InputError(f"None of these methods has the parameter {min(unused)!r}: leave it out.")
    return list(found.values())
