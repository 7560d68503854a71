"""`netqdsg run`"""

from time import perf_counter
from typing import Any

import click

from netqdsg.cli.options import CONFIG, FOLDER, JSON, RUN, GroupedCommand, accepts, given, switch
from netqdsg.startup import importing


@click.command("run", cls=GroupedCommand)
@accepts(RUN | FOLDER | {"no_save": switch("Writes no files.")} | JSON | CONFIG)
def command(**values: Any) -> int:
    """Solve one problem on one network."""
    began = perf_counter()
    with importing():
        from netqdsg.cli.driver import run_and_show

    return run_and_show(given(values), began)
