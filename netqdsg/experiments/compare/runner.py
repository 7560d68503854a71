"""Makes a plan's runs one after another, and keeps only a row and a curve of each."""

import secrets
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from time import perf_counter

import numpy as np

from netqdsg.api.options import command_line, saved_options
from netqdsg.api.prepare import prepare
from netqdsg.drivers.execute import execute
from netqdsg.drivers.hooks import Hooks
from netqdsg.emulation.settings import emulated_network
from netqdsg.engine.orders import Interrupted
from netqdsg.engine.outcome import Outcome
from netqdsg.errors import InputError, RunError
from netqdsg.experiments.compare.plan import Entry, Plan
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint
from netqdsg.results.assemble import assemble
from netqdsg.results.plain_values import Records, json_safe
from netqdsg.results.report.comparison import CURVE_COLUMNS, Comparison, Run
from netqdsg.results.report.savings import wire_bytes
from netqdsg.results.result import Result

Watcher = Callable[[str], AbstractContextManager[Hooks]]
"""Takes a run's title, and gives the hooks to use while it lasts."""


def run_plan(plan: Plan, watch: Watcher) -> Comparison:
    """After Ctrl-C, gives the runs that were finished. One run's trouble stops no other."""
    runner, runs, curves = _Runner(plan), [], []
    with suppress(KeyboardInterrupt, Interrupted):
        for number, entry in enumerate(plan.entries(), 1):
            seed = f", seed {entry.settings.seed}" * (len(plan.seeds) > 1)
            with watch(f"{number}/{len(plan)} {entry.name}{seed}") as hooks:
                run, curve = runner.measure(entry, hooks)
                runs.append(run)
                curves.append(curve)
                if hooks.interrupt.is_set():
                    break
    if not runs:
        raise KeyboardInterrupt
    interrupted, warnings = len(runs) < len(plan), list(plan.warnings)
    if interrupted:
        warnings.insert(0, f"Interrupted: these are the first {len(runs)} of {len(plan)} runs.")
    elif all(run.status == "refused" for run in runs):
        raise InputError(runs[0].note)
    return Comparison(
        plan.base.target_gap,
        ",".join(dict.fromkeys(run.runtime for run in runs)),
        interrupted,
        plan.command,
        warnings,
        runs,
        curves,
        plan.shipping,
    )


class _Runner:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._judged, self._evaluator = (
            (next(iter(plan.topologies)), plan.seeds[0]),
            plan.first_evaluator,
        )
        self._last: tuple[object, Outcome] | None = None

    def measure(self, entry: Entry, hooks: Hooks) -> tuple[Run, Records]:
        plan, settings = self._plan, entry.settings
        command = command_line("run", saved_options(plan.problem, entry.topology, settings)[0])
        blank = Run(
            entry.name,
            entry.variant.method,
            entry.variant.bits,
            plan.topologies[entry.topology],
            settings.link,
            settings.seed,
            "refused",
            command=command,
            barrier=settings.barrier,
            runtime=settings.runtime,
        )
        try:
            return _measured(blank, self._result(entry, hooks), settings.target_gap)
        except (InputError, RunError) as error:
            status = "refused" if isinstance(error, InputError) else "failed"
            nothing = {name: np.zeros(0, int) for name in CURVE_COLUMNS}
            return replace(blank, status=status, note=str(error)), nothing

    def _result(self, entry: Entry, hooks: Hooks) -> Result:
        settings, began = entry.settings, perf_counter()
        key = entry.topology, replace(settings, link=None)
        in_lockstep = settings.runtime == "sim" and settings.barrier != "none"
        if in_lockstep and self._last and self._last[0] == key:
            # Under a barrier, links never change the estimates: one simulation serves them all.
            outcome, ran = self._last[1], self._last[1].job
            job = replace(ran, settings=settings, network=emulated_network(ran.topology, settings))
            outcome = replace(outcome, job=job)
        else:
            self._last = None
            outcome = execute(self._job(entry), StartPoint(secrets.token_hex(4)), hooks)
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            if not outcome.checkpoint.round:
                raise RunError(outcome.failure)
            self._last = key, outcome
        return assemble(outcome, began, {}, None)

    def _job(self, entry: Entry) -> Job:
        """Runs on the same rows share a judge, and so its central solve."""
        settings = entry.settings
        job = prepare(self._plan.problem, entry.topology, replace(settings, target_gap=None))
        if self._judged != (entry.topology, settings.seed):
            self._judged, self._evaluator = (entry.topology, settings.seed), job.evaluator
        return replace(job, settings=settings, evaluator=self._evaluator, stops_at_the_gap=True)


def _measured(blank: Run, result: Result, target_gap: float | None) -> tuple[Run, Records]:
    curve, predicted = result.records["curve"], result.runtime == "sim"
    seconds = curve["predicted_seconds" if predicted else "seconds"]
    gap, broken = result.relative_gap, result.status in ("diverged", "failed", "split")
    reached = result.converged if target_gap is None else gap is not None and gap <= target_gap
    # That a run missed is in the table already.
    notes = [text for text in result.warnings if not text.startswith("It did not converge")]
    figures = {
        "status": result.status,
        "reached": reached and not broken,
        "rounds": result.rounds,
        "objective": result.objective,
        "relative_gap": gap,
        "payload_bytes": result.bytes.payload,
        "link_bytes": result.bytes.links,
        "wire_bytes": wire_bytes(result) or result.bytes.predicted_wire,
        "seconds": seconds[-1],
        "note": " ".join(notes) or None,
    }
    points = {name: curve[name] for name in CURVE_COLUMNS} | {"seconds": seconds}
    return replace(blank, **json_safe(figures)), points
