"""A comparison's folder."""

from pathlib import Path

import numpy as np

from netqdsg.errors import InputError
from netqdsg.problem.shipping import Shipping
from netqdsg.results.folder import read_csv, read_versioned, write_csv, write_json
from netqdsg.results.report.comparison import CURVE_COLUMNS, Comparison, Run
from netqdsg.results.report.comparison_figures import PLOTS, save_plot
from netqdsg.results.report.comparison_page import write_comparison_report
from netqdsg.results.report.page import REPORT
from netqdsg.results.style import styled

SUMMARY, _RUNS, _CURVES = "comparison.json", "runs.csv", "curves.csv"
_LABELS = ("barrier", "runtime", "clock")
FILES = (
    *(SUMMARY, _RUNS, _CURVES, REPORT),
    *(f"gap-{plot}.{kind}" for plot in PLOTS for kind in ("png", "svg")),
)


def save_comparison(folder: Path, comparison: Comparison) -> None:
    summary, runs, curves = comparison.to_json(), comparison.runs, comparison.curves
    names = summary["runs"][0]
    write_csv(folder / _RUNS, {name: [run[name] for run in summary["runs"]] for name in names})
    lengths = [len(curve["round"]) for curve in curves]
    keys, labels = (
        {
            name: np.repeat(np.array([getattr(run, name) for run in runs], dtype=object), lengths)
            for name in group
        }
        for group in (("setting", "seed"), _LABELS)
    )
    points = {name: np.concatenate([curve[name] for curve in curves]) for name in CURVE_COLUMNS}
    write_csv(folder / _CURVES, keys | points | labels)
    write_json(folder / SUMMARY, summary)
    with styled():
        for plot in PLOTS:
            save_plot(folder / f"gap-{plot}", comparison, plot)
    write_comparison_report(folder, comparison)


def load_comparison(folder: Path) -> Comparison:
    cells = read_versioned(folder / SUMMARY)
    try:
        # Before runs had a runtime of their own, they had the comparison's.
        rows = [{"runtime": cells["runtime"]} | run for run in cells["runs"]]
        runs = [Run(**{name: row[name] for name in row.keys() - {"clock"}}) for row in rows]
        points = read_csv(folder / _CURVES, ["setting", *_LABELS])
        owned = ((points["setting"] == run.setting) & (points["seed"] == run.seed) for run in runs)
        curves = [{name: points[name][own] for name in CURVE_COLUMNS} for own in owned]
        plain = ("target_gap", "runtime", "interrupted", "command", "warnings")
        shipping = {name: Shipping(**cost) for name, cost in cells.get("shipping", {}).items()}
        return Comparison(
            **{name: cells[name] for name in plain}, runs=runs, curves=curves, shipping=shipping
        )
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"The comparison in {folder} is incomplete or damaged ({error}): run it again."
        ) from None
