"""Makes the runs of a plan that are not yet done, and saves the comparison."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from netqdsg.api.session import stopping_on_signals
from netqdsg.drivers.hooks import Hooks
from netqdsg.engine.orders import Interrupted
from netqdsg.errors import InputError, unknown
from netqdsg.experiments.compare.entries import Entry, Plan
from netqdsg.experiments.compare.identity import run_keys
from netqdsg.experiments.compare.journal import Journal
from netqdsg.experiments.compare.measure import Measured, measure, share_a_simulation
from netqdsg.experiments.compare.pool import Pool, Task
from netqdsg.inputs.wording import counted
from netqdsg.problem.training import TrainingTask
from netqdsg.results.report.comparison import COSTS, CURVE_COLUMNS, MEASURES, Comparison
from netqdsg.results.report.comparison_tuning import tuning_warnings
from netqdsg.results.saved import RunFolder
from netqdsg.settings import whole
from netqdsg.system import usable_cores

log = logging.getLogger("netqdsg")

Progress = Callable[[int, Entry], None]
"""Takes the number of runs that are done, and the last of them."""


def run_plan(
    plan: Plan,
    out: Path | None = None,
    overwrite: bool = False,
    processes: int | None = None,
    best_by: str = COSTS[0],
    plots: Sequence[str] = (),
    progress: Progress = lambda done, entry: None,
) -> Comparison:
    """After Ctrl-C, gives the runs that were finished. One run's trouble stops no other."""
    _refuse_what_cannot_be_shown(plan, best_by, plots)
    most = usable_cores() if processes is None else whole("processes", processes, 1, 10**6) or 1
    with ExitStack() as stack:
        journal = None
        if out:
            stack.enter_context(RunFolder(out))
            journal = Journal(out, plots, overwrite)
        runner = _Runner(plan, journal, progress)
        with stopping_on_signals(runner.interrupt), suppress(KeyboardInterrupt, Interrupted):
            runner.run(most)
        comparison = _gathered(plan, runner.done, best_by, list(dict.fromkeys(plots)))
        if journal:
            journal.save(comparison, runner.keys.values())
    return comparison


def _refuse_what_cannot_be_shown(plan: Plan, best_by: str, plots: Sequence[str]) -> None:
    if best_by not in COSTS:
        raise unknown("cost to choose the best by", str(best_by), COSTS)
    rows = [each.row for each in plan.entries]
    if best_by == "seconds" and any(row.runtime == "sim" and not row.link for row in rows):
        raise InputError("To choose the best by seconds, sim needs links to predict: give --link.")
    trains = isinstance(plan.jobs.problem._source, TrainingTask)
    for column in plots:
        # A neural network's metrics have the user's names.
        if column not in MEASURES and not (trains and isinstance(column, str)):
            raise unknown("curve column to plot", str(column), MEASURES)


class _Runner:
    def __init__(self, plan: Plan, journal: Journal | None, progress: Progress) -> None:
        self._plan, self._journal, self._progress = plan, journal, progress
        self.interrupt = threading.Event()
        self.keys: dict[Entry, str | None] = {}
        self.done: dict[Entry, Measured] = {}

    def run(self, processes: int) -> None:
        size = min(processes, len(self._tasks(side_by_side=True)))
        with Pool(size if size > 1 else 0) as pool:
            self._take_finished()
            pool.start(self._plan.jobs, tasks := self._tasks(side_by_side=True))
            for place, runs in pool.answers(self.interrupt):
                self._add(tasks[place], runs)
                if self._journal:
                    # This takes a second, which is not missed while the processes work.
                    import_module("netqdsg.results.report.comparison_files")
        # In a thread, since a coordinator needs a loop of its own and a notebook has one running.
        with ThreadPoolExecutor(1) as thread:
            for task in self._tasks(side_by_side=False):
                if self.interrupt.is_set():
                    break
                hooks = Hooks(self.interrupt)
                self._add(task, thread.submit(measure, self._plan.jobs, task, hooks).result())

    def _tasks(self, side_by_side: bool) -> list[Task]:
        """A measured time needs the machine to itself, and a callback the user's own process."""
        tasks: list[Task] = []
        for entry in self._plan.entries:
            alone = entry.settings.runtime != "sim" or entry.settings.callback
            if entry in self.done or (side_by_side and alone):
                continue
            if tasks and share_a_simulation(tasks[-1][0], entry):
                tasks[-1].append(entry)
            else:
                tasks.append([entry])
        return tasks

    def _take_finished(self) -> None:
        if not self._journal:
            return
        entries = self._plan.entries
        self.keys = dict(zip(entries, run_keys(self._plan.jobs, entries), strict=True))
        for entry, key in self.keys.items():
            if run := self._journal.finished(key):
                self.done[entry] = run
        if self.done:
            log.info(
                "Found %s of %d already finished.", counted(len(self.done), "run"), len(entries)
            )
        if lacking := list(self.keys.values()).count(None):
            log.warning(
                "%s would be repeated if this comparison were run again, since there is no telling "
                "whether your objects have changed.",
                counted(lacking, "run"),
            )

    def _add(self, task: Task, runs: list[Measured]) -> None:
        for entry, run in zip(task, runs, strict=True):
            self.done[entry] = run
            if self._journal:
                self._journal.add(self.keys[entry], run)
            self._progress(len(self.done), entry)


def _gathered(
    plan: Plan, done: dict[Entry, Measured], best_by: str, plots: list[str]
) -> Comparison:
    if not done:
        raise KeyboardInterrupt
    entries = [each for each in plan.entries if each in done]
    runs = [replace(each.row, **done[each].figures) for each in entries]
    interrupted, warnings = len(runs) < len(plan.entries), list(plan.warnings)
    if interrupted:
        warnings.insert(0, f"Interrupted: these are {len(runs)} of {len(plan.entries)} runs.")
    elif all(run.status == "refused" for run in runs):
        raise InputError(runs[0].note)
    if any(each.settings.timeline for each in entries):
        warnings.append(
            "A comparison saves no timeline: for one, repeat a run with `netqdsg run` or `solve`."
        )
    found = [done[each].curve for each in entries]
    names = dict.fromkeys([*CURVE_COLUMNS, *(name for curve in found for name in curve)])
    curves = [
        {name: curve.get(name, np.full(len(curve["round"]), np.nan)) for name in names}
        if curve
        else dict.fromkeys(names, np.zeros(0, int))
        for curve in found
    ]
    targets = {run.target_gap for run in runs}
    comparison = Comparison(
        targets.pop() if len(targets) == 1 else None,
        ",".join(dict.fromkeys(run.runtime for run in runs)),
        interrupted,
        plan.command,
        warnings,
        runs,
        curves,
        plan.shipping,
        best_by,
    )
    warnings += [] if interrupted else tuning_warnings(comparison)
    empty = [each for each in plots if each not in comparison.measures]
    warnings += [f"No run has values of {each!r}, so it has no plot." for each in empty]
    return replace(comparison, plots=[each for each in plots if each not in empty])
