"""The report of whatever a folder holds."""

import os
import shlex
from pathlib import Path

from netqdsg.errors import InputError
from netqdsg.results.report.comparison_files import SUMMARY, load_comparison
from netqdsg.results.report.comparison_page import write_comparison_report
from netqdsg.results.report.run_page import write_run_report
from netqdsg.results.saved import load


def rebuild_report(folder: Path) -> Path:
    saved = [file for name in (SUMMARY, "result.json") if os.path.isfile(file := folder / name)]
    # With --overwrite, one kind may have been saved over the other.
    if saved and max(saved, key=os.path.getmtime).name == SUMMARY:
        return write_comparison_report(folder, load_comparison(folder))
    if not saved:
        if os.path.isfile(folder / "run.json"):
            raise InputError(
                f"The run in {folder} has no result yet: let it end, or go on with "
                f"netqdsg resume {shlex.quote(str(folder))}."
            )
        if inner := max(folder.glob("*/report.html"), default=None):
            raise InputError(f"{folder} holds folders of runs: give one, such as {inner.parent}.")
    return write_run_report(folder, load(folder))
