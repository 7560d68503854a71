"""A comparison's folder."""

import json
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv

from netqdsg.errors import InputError
from netqdsg.problem.shipping import Shipping
from netqdsg.results.folder import (
    csv_cell,
    csv_text,
    read_csv,
    read_versioned,
    replacing,
    write_csv,
    write_json,
)
from netqdsg.results.report.comparison import (
    CURVE_COLUMNS,
    CURVES,
    RUNS,
    SUMMARY,
    Comparison,
    Run,
)
from netqdsg.results.report.comparison_figures import plots_of, save_plot
from netqdsg.results.report.comparison_page import write_comparison_report

__all__ = ["SUMMARY", "load_comparison", "save_comparison"]

_TEXTS = ("barrier", "runtime", "clock", "label")


def save_comparison(folder: Path, comparison: Comparison) -> None:
    summary = comparison.to_json()
    table = {name: [run[name] for run in summary["runs"]] for name in summary["runs"][0]}
    table["options"] = [each and json.dumps(each, ensure_ascii=False) for each in table["options"]]
    write_csv(folder / RUNS, table)
    _write_curves(folder / CURVES, comparison)
    write_json(folder / SUMMARY, summary)
    for column in (None, *comparison.plots):
        for plot in plots_of(comparison):
            save_plot(folder, comparison, column, plot)
    write_comparison_report(folder, comparison)


def _write_curves(path: Path, comparison: Comparison) -> None:
    """By Arrow, since `write_csv` would take a twentieth of the time that the runs did."""
    runs, curves = comparison.runs, comparison.curves
    owners = np.repeat(np.arange(len(runs)), [len(curve["round"]) for curve in curves])
    columns = {"seed": pyarrow.array([run.seed for run in runs]).take(owners)}
    for name in ("setting", *_TEXTS):
        cells = [_safe(getattr(run, name)) for run in runs]
        columns[name] = pyarrow.array(cells, pyarrow.string()).take(owners)
    for name in curves[0]:
        values = np.concatenate([curve[name] for curve in curves])
        columns[name] = pyarrow.array(values, mask=np.isnan(values))
    order = list(dict.fromkeys(["setting", "seed", *CURVE_COLUMNS, *columns]))
    table = pyarrow.table([columns[name] for name in order], order)
    with replacing(path) as draft, open(draft, "wb") as file:
        file.write(csv_text(dict.fromkeys(order, ())).encode(errors="backslashreplace"))
        pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))


def _safe(text: str | None) -> str | None:
    """As `write_csv` would have it, so that no spreadsheet runs it."""
    return None if text is None else csv_cell(text).encode(errors="backslashreplace").decode()


def load_comparison(folder: Path) -> Comparison:
    cells = read_versioned(folder / SUMMARY)
    try:
        # Before runs had these of their own, they had the comparison's.
        shared = {name: cells[name] for name in ("runtime", "target_gap")}
        rows = [shared | run for run in cells["runs"]]
        runs = [Run(**{name: row[name] for name in row.keys() - {"clock"}}) for row in rows]
        points = read_csv(folder / CURVES, ["setting", *_TEXTS])
        names = [name for name in points if name not in ("setting", "seed", *_TEXTS)]
        owned = ((points["setting"] == run.setting) & (points["seed"] == run.seed) for run in runs)
        curves = [{name: points[name][own] for name in names} for own in owned]
        plain = ["target_gap", "runtime", "interrupted", "command", "warnings"]
        plain += cells.keys() & {"best_by", "plots"}
        shipping = {name: Shipping(**cost) for name, cost in cells.get("shipping", {}).items()}
        return Comparison(
            **{name: cells[name] for name in plain}, runs=runs, curves=curves, shipping=shipping
        )
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"The comparison in {folder} is incomplete or damaged ({error}): run it again."
        ) from None
