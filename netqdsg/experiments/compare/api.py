"""`netqdsg.compare`"""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netqdsg.api.problem import Problem
from netqdsg.errors import InputError
from netqdsg.experiments.compare.entries import Entry
from netqdsg.experiments.compare.labels import labelled_plan
from netqdsg.experiments.compare.runner import run_plan
from netqdsg.results.report.comparison import Comparison
from netqdsg.results.report.comparison_words import troubles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

log = logging.getLogger("netqdsg")


class ComparisonResult:
    """What `compare` returns.

    Attributes:
        runs: A dict for each run, with the columns of `runs.csv`. Its `options` are those of its
            `label`, with one value of each grid, as `solve` takes them.
        curves: For each of `runs`, the columns of its curve as arrays.
        best: By label: the best setting's `options`, whether it `reached` the target with every
            seed, and its median `rounds`, `link_bytes`, `seconds`, `relative_gap` and `objective`.
        warnings: What is doubtful, such as a best value at the edge of its grid.
    """

    def __init__(self, _comparison: Comparison, _options: Mapping[str, dict[str, Any]]) -> None:
        self._comparison, summary = _comparison, _comparison.to_json()

        def as_given(row: dict[str, Any]) -> dict[str, Any]:
            return row | {"options": dict(_options[row["setting"]])}

        self.runs = [as_given(row) for row in summary["runs"]]
        self.best = {label: as_given(row) for label, row in summary["best"].items()}
        self.curves, self.warnings = _comparison.curves, _comparison.warnings

    def __repr__(self) -> str:
        return f"ComparisonResult({len(self.runs)} runs, best={self.best!r})"

    def to_json(self) -> dict[str, Any]:
        """What `comparison.json` holds."""
        return self._comparison.to_json()

    def plot(
        self,
        column: str | None = None,
        against: str = "rounds",
        *,
        ax: "Axes | None" = None,
        xscale: str | None = None,
        out: str | os.PathLike[str] | None = None,
    ) -> "Axes":
        """Draws each label's best setting: the median over the seeds, in a band for their range.

        Args:
            column: One of the curve's, such as "distance". By default the worst node's gap, or
                without an optimum the objective.
            against: "rounds", "bytes" or "time".
            ax: Matplotlib axes to draw on. By default a new figure, as wide as a paper's column.
            xscale: "linear" or "log". By default it is "log" if the lines differ much in length.
            out: A file to write the figure to, such as "distance.pdf", or its numbers if the name
                ends in ".csv". As with `savefig`, a file of that name is replaced.

        Returns:
            The axes. Change them as you like, and save them with `ax.figure.savefig`.
        """
        from netqdsg.results.report.comparison_figures import plot_for_user

        path = None if out is None else Path(out).expanduser()
        return plot_for_user(self._comparison, column, against, ax, xscale, path)


def compare(
    problem: Problem,
    topology: Any = None,
    *,
    runs: Mapping[str, Mapping[str, Any]],
    seeds: Iterable[int] | None = None,
    best_by: str = "link_bytes",
    plots: Sequence[str] = (),
    processes: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> ComparisonResult:
    """Tunes several methods on one problem, and finds the best setting of each.

    It works in a notebook, and needs no `__main__` guard. After Ctrl-C, the finished runs are
    saved before `KeyboardInterrupt` is raised. docs/compare.md has the details.

    Args:
        problem, topology: As for `solve`.
        runs: Each label's options of `solve`. A list is a grid to tune over, also inside `param`.
            Where one value may be a list, as for `start`, write a grid as `{"grid": [...]}`.
        seeds: Each setting runs once with each. By default only with 0.
        best_by: What the best setting spends least of to reach `target_gap`, as a median over the
            seeds: "link_bytes", "rounds" or "seconds". If none reaches it, the smallest gap wins.
        plots: Curve columns to save plots of in `out`, besides the gap.
        processes: How many simulated runs go side by side. By default one for each core.
        out: A folder for the tables, plots and report. Runs that are finished there are not made
            again, unless something that they depend on has changed.
        overwrite: Whether to start afresh in `out`, whatever it holds.
        **options: Those of `solve`, for each label that does not give its own. `runtime` is "sim"
            by default.

    Returns:
        A `ComparisonResult`. A run that diverges or fails has that as its `status`.

    Raises:
        InputError: The problem, an option or a grid cannot be used. No run is made then.

    Example:
        >>> runs = {"paper": {"method": "qdsg", "bits": 4, "step_size": [0.001, 0.1, 100]}}
        >>> compare(Problem.synthetic(), "ring:4", runs=runs, rounds=50).best["paper"]["options"]
        {'method': 'qdsg', 'bits': 4, 'step_size': 0.1}
    """
    if not isinstance(problem, Problem):
        raise InputError("The problem must be a netqdsg.Problem: try Problem.from_arrays(X, y).")
    if seeds is None:
        seed: Any = options.pop("seed", 0)
        seeds = seed if isinstance(seed, Iterable) else [seed]
    if not isinstance(seeds, Iterable):
        raise InputError(f"seeds is {seeds!r}: give a list, such as [0, 1, 2] or range(5).")
    plan = labelled_plan(problem, runs, options | {"topology": topology}, seeds)

    def progress(done: int, entry: Entry) -> None:
        log.info("%d/%d %r, seed %d", done, len(plan.entries), entry.row.setting, entry.row.seed)

    folder = None if out is None else Path(out).expanduser()
    columns = [plots] if isinstance(plots, str) else list(plots)
    comparison = run_plan(plan, folder, overwrite, processes, best_by, columns, progress)
    if comparison.interrupted:
        raise KeyboardInterrupt
    for text in troubles(comparison) + comparison.warnings:
        log.warning("%s", "".join(each if each.isprintable() else " " for each in text))
    return ComparisonResult(comparison, {each.row.setting: each.options for each in plan.entries})
