"""One run from request to saved result: what `solve` and the commands have in common."""

import contextlib
import logging
import math
import os
import secrets
import signal
import threading
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

from netqdsg.api.options import command_line, saved_options
from netqdsg.api.prepare import prepare
from netqdsg.api.problem import Problem, Synthetic
from netqdsg.api.resume import STOPPING_RULES, resumed
from netqdsg.drivers.endpoint import Endpoint
from netqdsg.drivers.execute import execute
from netqdsg.drivers.hooks import Hooks, Verdict
from netqdsg.drivers.watcher import Watcher
from netqdsg.engine.orders import Interrupted
from netqdsg.engine.outcome import Outcome
from netqdsg.errors import InputError, RunError
from netqdsg.plan.choice import caveats
from netqdsg.plan.start_point import StartPoint
from netqdsg.results.assemble import assemble
from netqdsg.results.result import Result
from netqdsg.results.saved import RunFolder
from netqdsg.results.timeline.summary import with_timeline
from netqdsg.settings import Settings

log = logging.getLogger("netqdsg")


@dataclass(frozen=True)
class Request:
    """One run, as `solve` or a command asks for it."""

    problem: Problem
    topology: Any
    settings: Settings
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    given: Collection[str] = ()
    """The settings that the user gave. On resuming, some others come from the saved run."""
    endpoint: Endpoint | None = None
    endpoint_options: dict[str, Any] = field(default_factory=dict)
    """The options of `netqdsg coordinator` that made the endpoint, which `resume` needs again."""
    began: float = field(default_factory=perf_counter)


def run_request(request: Request, hooks: Hooks) -> Result | None:
    """Prepares, runs and saves it.

    A failed or interrupted run gives its last checkpoint's result, or None before round 1.
    """
    with contextlib.ExitStack() as stack:
        settings, start_point, folder = request.settings, StartPoint(secrets.token_hex(4)), None
        if request.resume:
            folder, settings, start_point = _reopen(request, stack)
        # A checkpoint has the start, whose file may be gone by now.
        needed = replace(settings, start=None) if start_point.saved else settings
        earlier = start_point.saved.spec.formulation if start_point.saved else None
        job = prepare(request.problem, request.topology, needed, earlier)
        # Only a report or a command would show it, and made-up rows need no advice.
        shown = request.out is not None or log.isEnabledFor(logging.INFO)
        real = not isinstance(request.problem._source, Synthetic)
        job = replace(job, compares_with_shipping=shown and real)
        options, repeatable = saved_options(request.problem, request.topology, settings)
        options |= request.endpoint_options
        verb = "coordinator" if request.endpoint else "run"
        command = command_line(verb, options) if repeatable else None
        if folder and start_point.saved:
            changeable = ("rounds", "standard_errors", "timeline", *STOPPING_RULES)
            folder.amend({name: options.get(name) for name in changeable})
        elif folder:
            folder.amend(dict.fromkeys(folder.manifest()["settings"]) | options)
        elif request.out is not None:
            folder = stack.enter_context(RunFolder(request.out))
            folder.begin(start_point.run, options, command, request.overwrite)
        hooks.keep = folder.keep if folder else None
        hooks.state_folder = folder.state_folder if folder else None
        hooks.verdict = verdict_of
        expected = caveats(job.method, job.network_kinds)
        for warning in expected:
            log.warning("%s", warning)
        try:
            outcome = execute(job, start_point, hooks, request.endpoint)
        except Interrupted:
            return None
        except InputError:
            if folder and not request.resume:
                folder.withdraw()
            raise
        if not outcome.checkpoint.state.arrays or not outcome.checkpoint.round:
            if outcome.failure:
                raise RunError(outcome.failure)
            return None
        try:
            # First, since the central solve that follows can be slow.
            if folder and outcome.checkpoint.is_worth_keeping:
                folder.keep(outcome.checkpoint)
        except RunError:
            if not outcome.failure:
                raise
            raise RunError(outcome.failure) from None
        tuning = outcome.checkpoint.spec.tuning
        options = options | {"bits": tuning.bits if tuning.fixed_bits else None}
        resumed_from = start_point.saved.round if start_point.saved else None
        watcher = Watcher(hooks)
        result = assemble(outcome, request.began, options, command, resumed_from, watcher)
        if settings.timeline:
            result = with_timeline(result, outcome)
        if folder or job.compares_with_shipping:
            result = replace(result, shipping=outcome.job.shipping)
        if folder:
            folder.save(result)
    for warning in result.warnings[result.status == "failed" :]:
        if warning not in expected:
            log.warning("%s", warning)
    return result


def verdict_of(outcome: Outcome) -> Verdict:
    result = assemble(outcome, 0, {}, None)
    if result.status == "diverged" or not math.isfinite(result.objective or 0.0):
        return Verdict(False, "The run diverged")
    if result.parts:
        return Verdict(False, f"The network split into {len(result.parts):,} parts")
    if not result.rows:
        return Verdict(False, "No site that was present at the end had any rows")
    return Verdict(result.converged)


def _reopen(
    request: Request, stack: contextlib.ExitStack
) -> tuple[RunFolder, Settings, StartPoint]:
    """Locks a saved run's folder for as long as `stack` lasts, and finds where to go on from."""
    if request.out is None:
        raise InputError("resume=True needs the run's folder: give it as out.")
    folder = RunFolder(request.out)
    manifest = folder.manifest()
    saved = stack.enter_context(folder).checkpoint()
    if saved:
        settings, saved = resumed(request.settings, request.given, manifest["settings"], saved)
        log.info("Resuming from round %d.", saved.round)
        return folder, settings, StartPoint(manifest["run"], saved)
    if folder.has_result:
        raise InputError(
            f"The checkpoint in {folder.path} is gone, and to start again would replace the "
            "result there: put checkpoint.msgpack back, or start a new run."
        )
    log.warning("%s has no checkpoint, so the run starts afresh from round 0.", folder.path)
    return folder, request.settings, StartPoint(manifest["run"])


@contextlib.contextmanager
def stopping_on_signals(interrupt: threading.Event) -> Iterator[None]:
    """Ctrl-C and SIGTERM ask for an orderly stop. A second Ctrl-C gets its usual treatment.

    A second SIGTERM does not: schedulers send one to each process, and wrappers pass theirs on.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    asked: list[int] = []

    def restore(*numbers: signal.Signals) -> None:
        for number in numbers:
            handler = usual[number]
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def ask_to_stop(number: int, frame: object) -> None:
        restore(signal.SIGINT)
        # A handler can run inside another, which may hold the event's lock.
        if not asked:
            asked.append(number)
            interrupt.set()

    for number in usual:
        signal.signal(number, ask_to_stop)
    try:
        yield
    finally:
        restore(*usual)
