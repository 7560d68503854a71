"""`netqdsg compare`"""

import contextlib
import logging
import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netqdsg.cli.options import (
    CONFIG,
    FOLDER,
    JSON,
    PLURALS,
    RUN,
    GroupedCommand,
    Options,
    accepts,
    given,
    value,
)
from netqdsg.cli.output import note, printable, show, show_json, show_table

if TYPE_CHECKING:
    from netqdsg.experiments.compare.entries import Entry, Plan
    from netqdsg.experiments.compare.runner import Progress
    from netqdsg.results.report.comparison import Comparison

_OWN: Options = {
    "method": value("NAME,NAME", "The methods of `run` to compare (auto).", multiple=True),
    "bits": value("B,B", "Widths to compare (8; with no other list, 2,4,8,16).", multiple=True),
    "topology": value("SPEC", "As in `run`. Repeat it to compare networks.", multiple=True),
    "link": value(
        "SPEC", "As in `run` (wan with sim). Repeat it, or list: lan,lte.", multiple=True
    ),
    "seed": value("S,S", "Each setting runs once for each seed (0).", multiple=True),
    "target_gap": value("G", "The relative gap that each run tries to reach (0.01).", float),
    "rounds": value("K", "The rounds after which a run has missed (20,000).", int),
    "barrier": value("MODE,MODE", "global (default), local or none.", multiple=True),
    "runtime": value(
        "NAME,NAME",
        "sim (default) predicts the time; tcp, udp and actors measure it.",
        multiple=True,
    ),
    "samples": value("N", "Looks at the gap each time the rounds double (at least 64).", int),
    "plots": value("COLUMN,COLUMN", "Curve columns to plot besides the gap, such as distance."),
    "best_by": value("COST", "What tuning minimizes: link_bytes (default), rounds or seconds."),
    "processes": value("N", "Simulated runs to make side by side (one for each core).", int),
    **{plural: value("", "", multiple=True, hidden=True) for plural in PLURALS.values()},
}


@click.command("compare", cls=GroupedCommand)
@accepts(RUN | _OWN | FOLDER | JSON | CONFIG)
def command(**values: Any) -> int:
    """Run several settings to the same gap, and name the quickest and the cheapest.

    Every combination of --method, --bits, --barrier, --runtime, --topology, --link and --seed is
    run, if it can be. For example:

    netqdsg compare --method admm,primal-dual --bits 2,4,8 --link lan,lora

    To tune methods, give each a table [runs.LABEL] of its own options in --config. A list there is
    a grid. With the same --out again, runs that are finished are not repeated.
    """
    from netqdsg.experiments.compare.runner import run_plan
    from netqdsg.inputs.config import read_config
    from netqdsg.results.folder import default_folder
    from netqdsg.results.report.comparison_words import troubles

    path = values["config"]
    in_file = read_config(path, {*values, "intercept", "standardize"}) if path else {}
    options = {name: each for name, each in given(values).items() if name not in PLURALS.values()}
    as_json, out = options.pop("json", False), options.pop("out", None)
    how = {
        name: options.pop(name) for name in options.keys() & {"overwrite", "processes", "best_by"}
    }
    how["plots"] = options.pop("plots", "").replace(",", " ").split()
    with _each_note_once():
        plan = _plan(values, options | _lists(values, in_file), in_file)
        folder = Path(out).expanduser() if out else default_folder("compare")
        try:
            with _progress(plan) as progress:
                comparison = run_plan(plan, folder, progress=progress, **how)
        except BaseException:
            with contextlib.suppress(OSError):
                folder.rmdir()
            raise
    for text in troubles(comparison) + comparison.warnings:
        note(text)
    if as_json:
        show_json(comparison.to_json())
    else:
        _summarize(comparison)
    note(f"Saved in {folder}: open report.html")
    if comparison.interrupted:
        note(f"To go on, run it again with --out {shlex.quote(str(folder))} and no --overwrite.")
        return 130
    return int(any(run.status == "failed" for run in comparison.runs))


def _plan(values: dict[str, Any], options: dict[str, Any], in_file: dict[str, Any]) -> "Plan":
    from netqdsg.experiments.compare.config import plan_of_config
    from netqdsg.experiments.compare.plan import make_plan

    if "runs" not in in_file:
        return make_plan(options)
    typed = {name: each for name, each in values.items() if each not in (None, ())}
    return plan_of_config(options, in_file, typed)


def _lists(values: dict[str, Any], in_file: dict[str, Any]) -> dict[str, list[Any]]:
    """Under either spelling. A list on the command line replaces the file's."""
    from netqdsg.experiments.compare.lists import split_list
    from netqdsg.experiments.compare.plan import LISTS

    path = values["config"]
    lists = {}
    for name in LISTS:
        spellings = {name: None, PLURALS.get(name, name): None}
        texts = [text for each in spellings for text in values[each]] or [
            text
            for each in spellings
            if each in in_file
            for text in _as_texts(in_file[each], Path(path).parent if name == "topology" else None)
        ]
        if texts:
            lists[name] = split_list(name, texts)
    return lists


def _as_texts(cell: Any, beside: Path | None) -> Iterator[str]:
    """A TOML table is one link, and a file is looked for `beside` the config first."""
    for item in cell if isinstance(cell, list) else [cell]:
        if isinstance(item, dict):
            yield ",".join(f"{key}={each}" for key, each in item.items())
        elif beside and os.path.isfile(file := beside / str(item)):
            yield str(file)
        else:
            yield str(item)


@contextlib.contextmanager
def _each_note_once() -> Iterator[None]:
    """Every run would say again what was read and chosen."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        before = len(said)
        said.add(record.getMessage())
        return len(said) > before

    log = logging.getLogger("netqdsg")
    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


@contextlib.contextmanager
def _progress(plan: "Plan") -> Iterator["Progress"]:
    """A bar on a terminal, and elsewhere a line for each run."""
    from rich import progress as rich
    from rich.console import Console

    total, several = len(plan.entries), len({each.row.seed for each in plan.entries}) > 1

    def title(done: int, entry: "Entry") -> str:
        return f"{done}/{total} {entry.row.setting}" + f", seed {entry.row.seed}" * several

    if not sys.stderr.isatty():
        yield lambda done, entry: note(title(done, entry))
        return
    columns = (rich.BarColumn(20), rich.TimeElapsedColumn())
    text = rich.TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with rich.Progress(
        *columns, text, console=console, transient=True, refresh_per_second=2
    ) as bar:
        task = bar.add_task(f"0/{total}", total=total)
        yield lambda n, entry: bar.update(task, completed=n, description=printable(title(n, entry)))


def _summarize(comparison: "Comparison") -> None:
    from netqdsg.results.report import comparison_words as say

    columns, networks = say.columns(comparison), comparison.networks
    rows = []
    for setting in (each for group in networks.values() for each in group):
        cells = [say.cell(setting, figure, comparison.clock == "mixed") for figure in columns]
        texts = [f"{cell.text}\n{cell.spread}".strip() for cell in cells]
        rows.append([setting.name, say.outcome(setting), *texts])
    show_table(["Setting", "Reached", *columns.values()], rows)
    show("\n" + "\n".join(say.notes(comparison)) + "\n")
    for name, settings in networks.items():
        show(f"{name}: " * (len(networks) > 1) + say.verdict(comparison, settings, brief=True))
    if comparison.shipping:
        show(say.alternative(comparison))
