"""Held-out loss against bytes, with a panel for each task and split."""

from pathlib import Path

from matplotlib import ticker
from matplotlib.figure import Figure

from benchmarks.training.curves import Point
from benchmarks.training.ways import CHOCO, DDP, ONCE, OURS, SIGNS, WAYS
from netqdsg.results.style import styled

_MARKERS = "oPsD^vx"


def plot(panels: dict[str, tuple[dict[str, list[Point]], list[float]]], path: Path) -> None:
    """Each panel has its curves, and its target losses."""
    names = [OURS, SIGNS, *(name for name, way in WAYS.items() if way.rival and name != DDP), CHOCO]
    with styled():
        rows = (len(panels) + 1) // 2
        figure = Figure(figsize=(9, 1 + 2.8 * rows))
        for place, (title, (curves, losses)) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, min(len(panels), 2), place)
            for name, marker in zip(names, _MARKERS, strict=False):
                start = curves[ONCE] if curves[name][0].setting.rule != "gradients" else []
                points = start + curves[name]
                sizes, by_seed = [p.megabytes for p in points], [p.scores for p in points]
                means = [p.score() for p in points]
                (line,) = axes.plot(sizes, means, marker=marker, markersize=4, label=name)
                line.set_zorder(3 if name == OURS else 2)
                low, high = ([f(s["loss"] for s in each) for each in by_seed] for f in (min, max))
                axes.fill_between(sizes, low, high, color=line.get_color(), alpha=0.15, lw=0)
            ddp = curves[DDP][0]
            axes.plot(ddp.megabytes, ddp.score(), "k*", markersize=9, label=DDP)
            for loss in losses:
                label = "The three target losses" if loss == losses[0] else None
                axes.axhline(loss, color="0.4", linestyle=":", linewidth=1, label=label)
            axes.set(title=title, xscale="log")
            axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
            axes.grid(False, axis="y")
        figure.supxlabel("MB on the device, with the collecting of the final weights", size=10)
        figure.supylabel("Held-out loss of the mean model", size=10)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
        figure.savefig(path, dpi=110)
