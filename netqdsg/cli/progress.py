"""A progress bar on standard error, or an occasional line where that is not a terminal."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from time import monotonic
from typing import TYPE_CHECKING

from netqdsg.cli.output import note, printable

if TYPE_CHECKING:
    from netqdsg.engine.outcome import Progress

_SECONDS_BETWEEN_LINES = 5.0


def _state(progress: "Progress") -> str:
    if not progress.limit:
        return progress.detail.lstrip(", ")
    residual = f", residual {progress.residual:.1e}" if math.isfinite(progress.residual) else ""
    return f"round {progress.rounds:,} of at most {progress.limit:,}{residual}{progress.detail}"


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[["Progress"], None]]:
    if not sys.stderr.isatty():
        last = monotonic()

        def log_line(progress: "Progress") -> None:
            nonlocal last
            if monotonic() - last > _SECONDS_BETWEEN_LINES:
                last = monotonic()
                note(f"{title}: {_state(progress)}")

        yield log_line
        return

    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(bar_width=20),
        rich.TextColumn("{task.fields[state]}", markup=False),
    )
    # Drawing holds the interpreter's lock, which the coordinator needs, so it is kept rare.
    bar = rich.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    )
    with bar:
        task = bar.add_task(printable(title), total=None, state="starting")
        yield lambda p: bar.update(task, completed=p.rounds, total=p.limit or None, state=_state(p))
