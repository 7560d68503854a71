"""`netqdsg paper`"""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import click

from netqdsg.cli.options import FOLDER, JSON, accepts, given, switch, value
from netqdsg.cli.output import note, show_json, show_table

_Item = TypeVar("_Item")
_OWN = {
    "quick": switch("Short runs that show the figures in under a minute, but settle no claim."),
    "workers": value("N", "Processes to run in. Default: one for each core.", int),
}


@click.command("paper")
@accepts(_OWN | FOLDER | JSON)
def command(**values: Any) -> None:
    """Repeat the paper's experiments, draw its figures and judge its claims.

    This takes several minutes on two cores.
    """
    from netqdsg.experiments.paper import claims, design, files
    from netqdsg.experiments.paper.pool import run_trials
    from netqdsg.results.folder import claim_folder, default_folder
    from netqdsg.settings import Settings
    from netqdsg.system import usable_cores

    options = given(values)
    workers = Settings(workers=options.get("workers")).workers or usable_cores()
    folder = Path(options["out"]).expanduser() if "out" in options else default_folder("paper")
    claim_folder(folder, "overwrite" in options)
    chosen = design.QUICK if "quick" in options else design.FULL
    try:
        trials = chosen.trials()
        with contextlib.closing(run_trials(trials, workers)) as traces:
            findings = design.Findings(chosen, list(_with_progress(traces, len(trials))))
        verdicts = claims.judge(findings)
        files.save(folder, findings, verdicts)
    except BaseException:
        if "out" not in options:
            with contextlib.suppress(OSError):
                folder.rmdir()
        raise
    if "json" in options:
        show_json(files.summary(findings, verdicts))
    else:
        rows = [(each.statement, each.test, each.measured, each.outcome) for each in verdicts]
        show_table(["Claim", "Test", "Measured", "Holds"], rows)
    if "quick" in options:
        note("These runs are too short to settle the claims: leave --quick out for that.")
    note(f"Saved in {folder}")


def _with_progress(items: Iterable[_Item], total: int) -> Iterator[_Item]:
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, "Running", total, console=Console(stderr=True), transient=True)
        return
    for done, item in enumerate(items, 1):
        if done * 10 // total > (done - 1) * 10 // total:
            note(f"{done} of {total} runs are done.")
        yield item
