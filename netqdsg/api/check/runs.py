"""Runs a job in the ways that must all give the same bits, and says what a difference means."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from netqdsg.api.check.calls import Fault, watched
from netqdsg.drivers.execute import execute
from netqdsg.drivers.hooks import Hooks
from netqdsg.errors import InputError, RunError
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint
from netqdsg.store.checkpoint import Checkpoint


def check_runs(job: Job) -> Iterator[str]:
    """Yields each fault, or raises one that leaves nothing to compare with."""
    name, kind = job.method.__name__, watched(job.method)
    _run(replace(job, method=kind, extensions=replace(job.extensions, method=kind)), isolate=True)
    alone = _run(job, isolate=True)
    if not _same(alone, _run(job, isolate=True)):
        raise Fault(
            f"{name} gives another answer when it is run again: draw random numbers from "
            "np.random.default_rng([self.tuning.seed, node, round_]) for each node of "
            "self.local.nodes, and keep nothing in its class or in a global."
        )
    if fault := _check_rows(job, name, alone):
        yield fault
    if not _same(alone, _resumed(job, alone.round)):
        yield (
            f"{name} gives another answer when it is resumed, so it keeps something outside its "
            "state: return all that changes from start and update, and set nothing on self."
        )
    if job.extensions.has_plugin and (fault := _check_workers(job, name, alone)):
        yield fault
    if job.method.takes_batches and not job.extensions.training:
        yield from _check_batches(job, name)


def _run(job: Job, start: Checkpoint | None = None, **changes: Any) -> Checkpoint:
    job = replace(job, settings=replace(job.settings, **changes))
    # With somewhere to keep it, the last checkpoint has the whole state.
    outcome = execute(job, StartPoint("check", start), Hooks(keep=lambda _: None), None)
    if outcome.failure:
        raise RunError(outcome.failure)
    return outcome.checkpoint


def _same(one: Checkpoint, other: Checkpoint) -> bool:
    pairs = (one.outputs, other.outputs), (one.state.arrays["x"], other.state.arrays["x"])
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _resumed(job: Job, rounds: int) -> Checkpoint:
    # An odd round, since a method may well do the same in every second or fourth.
    half = _run(job, isolate=True, rounds=min(rounds // 2 | 1, rounds))
    return _run(job, replace(half, spec=replace(half.spec, rounds=rounds)), isolate=True)


def _check_rows(job: Job, name: str, alone: Checkpoint) -> str | None:
    try:
        together = _run(job, isolate=False)
    except RunError as error:
        return f"{name} fails on several nodes' rows at once, as `sim` gives them: {error}"
    if _same(alone, together):
        return None
    if np.allclose(alone.outputs, together.outputs, rtol=1e-10, atol=1e-13):
        return (
            f"{name}'s last digits depend on how many nodes' rows it is given, so `sim` and `tcp` "
            "will drift apart: in place of @ and np.dot, multiply and then sum along an axis."
        )
    return (
        f"{name} reads other nodes' rows, so it gives one answer on `sim` and another on `tcp`: "
        "take each mean, norm or sum along axis=1, seed each row by its own node, and learn of "
        "other nodes only from messages."
    )


def _check_workers(job: Job, name: str, alone: Checkpoint) -> str | None:
    try:
        apart = _run(job, runtime="tcp", workers=2, restarts=0)
    except (InputError, RunError) as error:
        return (
            "The plug-in cannot run in a worker process: let its class refer to no open file, "
            f"lock or module that a new process lacks. {error}"
        )
    if _same(alone, apart):
        return None
    return (
        f"{name} gives another answer in worker processes, so its nodes share something outside "
        "their messages: keep nothing in its class or in a global."
    )


def _check_batches(job: Job, name: str) -> Iterator[str]:
    if not job.rows:
        return
    plain: dict[str, Any] = {"batch_size": 1, "local_steps": 1}
    first = _run(job, **plain)
    for option, remedy in (
        ("batch_size", "take its gradients from self.batch_subgradient(x, round_, step)"),
        ("local_steps", "take a step for each of range(self.local_steps)"),
    ):
        # With the same parameters, so that only the steps themselves can differ.
        if _same(first, _run(job, None, **plain | {option: 2}, param=first.spec.tuning.parameters)):
            yield f"{name} sets takes_batches, but ignores {option}: {remedy}."
