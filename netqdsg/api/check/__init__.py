"""`check_plugin`: finds what would make a plug-in's results depend on how it is run."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from netqdsg.api.check.calls import Fault
from netqdsg.api.check.quantizer import check_quantizer
from netqdsg.api.check.runs import check_runs
from netqdsg.api.prepare import prepare
from netqdsg.api.problem import Problem
from netqdsg.errors import InputError, RunError
from netqdsg.plan.job import Job
from netqdsg.plan.prediction import quantizer_of
from netqdsg.plan.tuning import first_spec
from netqdsg.settings import Settings

log = logging.getLogger("netqdsg")

_OWN_OPTIONS = ("runtime", "isolate", "workers", "barrier", "tol", "target_gap", "collect_bits")


def check_plugin(
    method: Any = None,
    quantizer: Any = None,
    *,
    problem: Problem | None = None,
    topology: Any = None,
    **options: Any,
) -> list[str]:
    """Checks that a method, a quantizer or both will give the same answer however they are run.

    It makes a few short runs, one of them with two worker processes, and takes some seconds. It
    stops at a fault that would mislead the checks after it, so call it again after each fix.

    Args:
        method: As for `solve`. By default, `choco` tries the quantizer. A quantizer's class may
            stand here too.
        quantizer: As for `solve`. By default, the method's own.
        problem: By default, least squares on a small random table.
        topology: By default, a grid of 6 nodes or, for a `problem` of yours, as for `solve`.
        **options: Such as `bits`, `param`, `batch_size` or `rounds` (12), as for `solve`.

    Returns:
        For each fault found, what is wrong and what to do about it. Each is also logged as a
        warning. The list is empty if all is well.

    Raises:
        InputError: The problem, an option or a class cannot be used at all.

    Example:
        >>> check_plugin(get_method("nids"), "qsgd")
        []
    """
    if quantizer is None and isinstance(method, type) and hasattr(method, "encode"):
        method, quantizer = None, method
    if method is None and quantizer is None:
        raise InputError("There is nothing to check: give a method, a quantizer or both.")
    if fixed := [name for name in _OWN_OPTIONS if name in options]:
        raise InputError(f"check_plugin chooses {fixed[0]} itself: leave it out.")
    if problem is None:
        # With the intercept there are 11 variables. No other count is 11, so mixed-up axes fail.
        table = np.random.default_rng(0).standard_normal((96, 11))
        problem = Problem.from_arrays(table[:, 1:], table.sum(axis=1))
        topology = "grid:2x3" if topology is None else topology
    own = {"method": method or "choco", "quantizer": quantizer, "runtime": "sim", "tol": 0}
    job = prepare(problem, topology, Settings.of({"rounds": 12} | options | own))
    # In a thread, for the same reason as in `solve`.
    with ThreadPoolExecutor(1) as pool:
        faults = pool.submit(lambda: list(_faults(job))).result()
    for fault in faults:
        log.warning("%s", fault)
    return faults


def _faults(job: Job) -> Iterator[str]:
    try:
        with np.errstate(all="ignore"):
            spec = first_spec(job)
            if kind := job.extensions.quantizer:
                check_quantizer(kind, quantizer_of(job, spec).dimension, spec.tuning)
            yield from check_runs(job)
    except (Fault, RunError) as error:
        yield str(error)
