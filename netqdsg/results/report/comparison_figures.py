"""The plots of a comparison: a line for each setting, and a panel for each network."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from netqdsg.results import words
from netqdsg.results.convergence import GAP, OBJECTIVE, STEPS, drawable, dress
from netqdsg.results.report.comparison import Comparison, Run, Setting, by_clock
from netqdsg.results.report.comparison_words import short_name
from netqdsg.results.style import COLOURS, literal, save_figure

PLOTS = {"rounds": "round", "bytes": "link_bytes", "time": "seconds"}
MOST_PANELS = 12
_MOST_SEEDS_DRAWN = 9
# With more lines, the colour tells the method, barrier and runtime, and the dashes tell the bits.
_MOST_OWN_COLOURS = 4
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (4, 1, 1, 1, 1, 1))


@dataclass(frozen=True)
class Pen:
    name: str
    colour: str
    dashes: tuple[float, ...]


def _all_but_bits(run: Run) -> tuple[str, str | None, str]:
    return run.method, run.barrier, run.runtime


def panels_of(settings: list[Setting], plot: str) -> list[list[Setting]]:
    """Those that can share an axis."""
    return list(by_clock(settings).values()) if plot == "time" else [settings]


def pens(comparison: Comparison) -> dict[str, Pen]:
    """By the setting's name. A method at a given width looks the same in every panel."""
    by_network = "" in comparison.networks
    series = {
        each.name: short_name(comparison, each)
        for each in comparison.settings
        if each.spread("rounds")
    }
    names = list(dict.fromkeys(series.values()))
    methods = list(dict.fromkeys(map(_all_but_bits, comparison.runs)))
    widths = sorted({run.bits for run in comparison.runs}, key=lambda bits: -(bits or 0))
    by_method = len(names) > _MOST_OWN_COLOURS and 1 < len(methods) <= len(COLOURS)
    # With one width, lines that coincide would all be solid, and hide each other.
    by_method &= len(widths) > 1
    chosen = {}
    for each in comparison.settings:
        if name := series.get(each.name):
            colour = dash = names.index(name)
            if by_method and not by_network:
                colour = methods.index(_all_but_bits(each.first))
                dash = widths.index(each.first.bits)
            dashes = _DASHES[dash % len(_DASHES)]
            chosen[each.name] = Pen(name, COLOURS[colour % len(COLOURS)], dashes)
    return chosen


def draw_settings(axes: Axes, comparison: Comparison, settings: list[Setting], plot: str) -> None:
    """The seed with the median rounds is bold. A dot ends a hit, and a cross a miss."""
    column, title = ("worst_gap", GAP) if comparison.target_gap else ("worst_objective", OBJECTIVE)
    against, chosen = PLOTS[plot], pens(comparison)
    # A run that diverges would flatten all the others.
    starts = [start for each in comparison.curves for start in each[column][:1] if start > 0]
    ceiling = 1e3 * max(float(np.median(starts or [np.inf])), 1.0)
    for setting in settings:
        pairs = zip(setting.runs, setting.curves, strict=True)
        seeds = sorted((each for each in pairs if each[0].rounds), key=lambda e: e[0].rounds or 0)
        seeds = seeds[:: math.ceil(len(seeds) / _MOST_SEEDS_DRAWN) or 1]
        for place, (run, curve) in enumerate(seeds):
            pen, bold = chosen[setting.name], place == len(seeds) // 2
            values = drawable(np.where(curve[column] <= ceiling, curve[column], np.nan), title)
            axes.plot(
                curve[against],
                values,
                color=pen.colour,
                linestyle=(0, pen.dashes) if bold else "-",
                linewidth=1.6 if bold else 0.7,
                alpha=1 if bold else 0.3,
                zorder=3 if bold else 2,
                marker="o" if run.reached else "x",
                markersize=5 if bold else 3,
                markevery=np.flatnonzero(np.isfinite(values))[-1:].tolist(),
            )
    if comparison.target_gap and np.isfinite(axes.dataLim.extents).all():
        axes.axhline(comparison.target_gap, color="black", linewidth=0.7, linestyle=":")
    predicted = against == "seconds" and settings[0].first.clock == "predicted"
    dress(axes, "predicted_seconds" if predicted else against, title)
    if against == "round" and "none" in comparison.barriers:
        axes.set_xlabel(STEPS if len(comparison.barriers) == 1 else "Rounds, or mean steps")


def save_plot(stem: Path, comparison: Comparison, plot: str) -> None:
    """As PNG and SVG."""
    panels = comparison.networks
    only_time = "none" not in comparison.barriers and "udp" not in comparison.runtimes
    if plot != "time" and "" not in panels and only_time:
        # With no message lost for good, and no repeat counted, links change the time alone.
        panels = {group[0].first.topology: group for group in panels.values()}
    shown = [(name, each) for name, group in panels.items() for each in panels_of(group, plot)]
    shown = shown[:MOST_PANELS]
    across = 2 if len(shown) == 4 else min(len(shown), 3)
    down = math.ceil(len(shown) / across)
    legend = list(dict.fromkeys(pens(comparison).values()))
    names = [literal(words.shortened(pen.name)) for pen in legend]
    legend_width = 0.8 + 0.08 * max(map(len, names), default=0)
    height = max(3.3 * down + 0.4, 0.24 * len(legend))
    figure = Figure(figsize=(4.3 * across + 0.4 + legend_width, height))
    for place, (name, settings) in enumerate(shown):
        axes = figure.add_subplot(down, across, place + 1)
        draw_settings(axes, comparison, settings, plot)
        axes.set_title(literal(words.shortened(name, 50)), size=10)
    lines = [Line2D([], [], color=pen.colour, linestyle=(0, pen.dashes)) for pen in legend]
    figure.legend(lines, names, loc="outside right center", handlelength=3)
    save_figure(figure, stem.with_suffix(".png"))
    # The first saving has laid it out.
    figure.set_layout_engine("none")
    save_figure(figure, stem.with_suffix(".svg"))
