"""The demo's table, its worker that is killed, and its plot."""

import os
import signal
from pathlib import Path

import numpy as np

from netqdsg.drivers.hooks import Hooks
from netqdsg.engine.outcome import Progress
from netqdsg.results.convergence import draw_convergence
from netqdsg.results.folder import write_bytes
from netqdsg.results.result import Result
from netqdsg.results.style import fixed_figure, save_figure, styled

TOPOLOGY, NODES, ROWS_PER_NODE, COLUMNS = "torus:4x4", 16, 600, 40


def write_table(path: Path, seed: int) -> None:
    """Made-up readings that are correlated, and whose level differs from node to node.

    They have three digits or so, as measurements do, since more would flatter us against gzip.
    """
    random, count = np.random.default_rng([seed, 0xDE30]), NODES * ROWS_PER_NODE
    shared = random.normal(size=(count, 4)) @ random.normal(0, 0.15, (4, COLUMNS))
    levels = np.repeat(random.normal(0, 0.1, (NODES, COLUMNS)), ROWS_PER_NODE, axis=0)
    readings = (20 + 2 * (random.normal(size=(count, COLUMNS)) + shared + levels)).round(1)
    output = readings @ random.normal(0, 0.2, COLUMNS) + random.normal(0, 2, count)
    line = ",".join(["%.1f"] * (COLUMNS + 1))
    lines = [",".join([*(f"sensor{number + 1}" for number in range(COLUMNS)), "output"])]
    lines += [line % tuple(row) for row in np.column_stack([readings, output]).tolist()]
    write_bytes(path, "\n".join(lines).encode())


def summed_gram_bytes(result: Result) -> int:
    """Up each link of a tree go XᵀX's triangle and Xᵀy, and down comes the answer, in float64."""
    count = result.dimension
    return (result.nodes - 1) * 8 * (count * (count + 1) // 2 + 2 * count)


class WorkerKiller:
    """Adds to a run's hooks, so that its first worker is killed once `round_` is reached."""

    def __init__(self, hooks: Hooks, round_: int) -> None:
        self._round, self._progress = round_, hooks.progress
        self._workers: list[int] = []
        self.killed_at: int | None = None
        hooks.progress, hooks.worker_started = self._watch, self._workers.append

    def _watch(self, progress: Progress) -> None:
        if self.killed_at is None and progress.rounds >= self._round:
            self.killed_at = progress.rounds
            os.kill(self._workers[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        self._progress(progress)


def save_plot(path: Path, results: list[Result], labels: list[str], rivals: dict[str, int]) -> None:
    """The gap against the bytes, with a line at the bytes of each rival."""
    with styled():
        figure = fixed_figure(7.5, 4.2)
        margins = {"left": 0.11, "right": 0.97, "bottom": 0.13, "top": 0.89}
        axes = figure.subplots(gridspec_kw=margins)
        draw_convergence(axes, results, "link_bytes", labels)
        figure.legend(loc="upper center", ncols=3, handlelength=3)
        for name, size in rivals.items():
            axes.axvline(size, color="grey", linewidth=1, linestyle=":")
            along = axes.get_xaxis_transform()
            axes.text(1.05 * size, 0.02, name, transform=along, rotation=90, va="bottom")
        save_figure(figure, path)
