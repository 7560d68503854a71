"""The numbers that a comparison's plots show: a median and a range over the seeds."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.results.convergence import SMALLEST_GAP
from netqdsg.results.plain_values import Records
from netqdsg.results.report.comparison import Comparison, Setting

# Beyond this, the arithmetic of an axis overflows.
_LARGEST = 1e100


def is_error(column: str) -> bool:
    """Whether it falls towards 0, and so belongs on a logarithmic axis."""
    return column.endswith("_gap") or column in ("distance", "consensus", "disagreement")


def lines_of(
    comparison: Comparison, settings: list[Setting], column: str, against: str
) -> dict[Setting, Records]:
    """For each setting that has values: `against`, `median`, `least`, `most` and `seeds`."""
    ceiling = _ceiling(comparison, column)
    lines = {each: _line(each, column, against, ceiling) for each in settings}
    return {each: line for each, line in lines.items() if line and len(line[against])}


def _ceiling(comparison: Comparison, column: str) -> float:
    """Lines are cut here, since one that diverges would flatten all the others."""
    if not (is_error(column) or column.endswith(("_objective", "_loss"))):
        return _LARGEST
    starts, peaks = [], [0.0]
    for curve in (curve for each in comparison.shown for curve in each.curves):
        if len(values := curve[column][curve[column] > 0]):
            starts.append(values[0])
            if curve[column][-1] < values.max() / 10:
                peaks.append(values.max())
    return min(max(1e3 * max(float(np.median(starts or [np.inf])), 1.0), *peaks), _LARGEST)


def _line(setting: Setting, column: str, against: str, ceiling: float) -> Records | None:
    """It is over the runs that are still going, and ends where the median run does."""
    seeds: list[tuple[Floats, Floats, float]] = []
    for run, curve in zip(setting.runs, setting.curves, strict=True):
        x, y, diverged = curve[against], curve[column].astype(float), run.status == "diverged"
        known = np.isfinite(x) & (diverged | ~np.isnan(y))
        if known.any():
            y = np.where(np.abs(y) <= ceiling, y, np.inf)[known]
            # To leave out a run that has blown up or got there would bias the median.
            there = run.status == "target" and column == "worst_gap"
            seeds.append((x[known], y, np.inf if diverged else y[-1] if there else np.nan))
    if not seeds:
        return None
    at = sorted((x for x, _, _ in seeds), key=lambda x: float(x[-1]))[len(seeds) // 2]
    values = np.empty((len(seeds), len(at)))
    for row, (x, y, afterwards) in zip(values, seeds, strict=True):
        with np.errstate(invalid="ignore"):
            row[:] = y if np.array_equal(x, at) else np.interp(at, x, y)
        row[np.isnan(row)] = np.inf
        row[at > x[-1]] = afterwards
    if column.endswith("_gap"):
        values = np.maximum(values, SMALLEST_GAP)
    elif is_error(column) and (values > 0).any():
        # A logarithmic axis has no 0.
        values = np.maximum(values, values[values > 0].min())
    line = {
        against: at,
        "median": np.nanmedian(values, axis=0),
        "least": np.nanmin(values, axis=0),
        "most": np.minimum(np.nanmax(values, axis=0), ceiling),
        "seeds": np.sum([at <= x[-1] for x, _, _ in seeds], axis=0),
    }
    drawn = np.isfinite(line["median"])
    return {name: cells[drawn] for name, cells in line.items()}
