"""`netqdsg report`"""

from pathlib import Path
from typing import Any

import click

from netqdsg.cli.options import JSON, accepts
from netqdsg.cli.output import show, show_json


@click.command("report")
@click.argument("folder", metavar="DIR")
@accepts(JSON)
def command(folder: str, **values: Any) -> int:
    """Build the HTML report of a saved run or comparison again."""
    from netqdsg.results.rebuild import rebuild_report

    report = rebuild_report(Path(folder).expanduser())
    if values["json"]:
        show_json({"report": str(report)})
    else:
        show(f"Wrote {report}")
    return 0
