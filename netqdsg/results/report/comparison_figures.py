"""The plots of a comparison: a line for each setting shown, and a panel for each network."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from netqdsg.errors import InputError, unknown
from netqdsg.results import words
from netqdsg.results.convergence import GAP, STEPS, dress
from netqdsg.results.folder import write_csv
from netqdsg.results.report.comparison import (
    MEASURES,
    PLOTS,
    Comparison,
    Run,
    Setting,
    by_clock,
    plot_name,
)
from netqdsg.results.report.comparison_lines import is_error, lines_of
from netqdsg.results.report.comparison_words import short_name
from netqdsg.results.style import COLOURS, PaperFigure, literal, save_figure, styled

MOST_PANELS = 12
# With more lines, the colour tells the method, barrier and runtime, and the dashes tell the bits.
_MOST_OWN_COLOURS = 4
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (4, 1, 1, 1, 1, 1))
# In greyscale these stand for the colours.
_MARKERS = "os^DvP*<>"
# In inches: the width fits a column of IEEE, ACM or ICML.
_PANEL_WIDTH, _PANEL_HEIGHT = 3.25, 2.3
# On a linear axis, a line this many times shorter than the longest is hard to read.
_MOST_LINEAR_RATIO = 8


@dataclass(frozen=True)
class Pen:
    name: str
    colour: str
    dashes: tuple[float, ...]
    marker: str

    @property
    def style(self) -> dict[str, Any]:
        line = {"color": self.colour, "linestyle": (0, self.dashes), "linewidth": 1.2}
        face = {"markersize": 3.5, "markerfacecolor": "white", "markeredgewidth": 0.8}
        return line | face | {"marker": self.marker}


def _all_but_bits(run: Run) -> tuple[str, str | None, str]:
    return run.method, run.barrier, run.runtime


def panels_of(settings: list[Setting], plot: str) -> list[list[Setting]]:
    """Those that can share an axis."""
    timed = [each for each in settings if each.spread("seconds")]
    return list(by_clock(timed or settings).values()) if plot == "time" else [settings]


def plots_of(comparison: Comparison) -> list[str]:
    """With no links to predict it from, a simulation has no time."""
    return [plot for plot in PLOTS if plot != "time" or "seconds" in comparison.measures]


def _label(setting: Setting) -> str | None:
    """Little of a line that diverged is drawn, so the legend says why."""
    label = setting.first.label
    diverged = all(run.status == "diverged" for run in setting.runs)
    return label and words.shortened(label, 45) + " (diverged)" * diverged


def pens(comparison: Comparison) -> dict[str, Pen]:
    """By the setting's name. A method at a given width looks the same in every panel."""
    by_network = "" in comparison.networks
    series = {
        each.name: _label(each) or short_name(comparison, each)
        for each in comparison.shown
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
            dashes, marker = _DASHES[dash % len(_DASHES)], _MARKERS[colour % len(_MARKERS)]
            chosen[each.name] = Pen(name, COLOURS[colour % len(COLOURS)], dashes, marker)
    return chosen


def draw_settings(
    axes: Axes,
    comparison: Comparison,
    settings: list[Setting],
    column: str,
    plot: str,
    xscale: str | None = None,
) -> None:
    """The median over the seeds, in a band for their range."""
    against, chosen = PLOTS[plot], pens(comparison)
    lines = lines_of(comparison, settings, column, against)
    for place, (setting, line) in enumerate(lines.items()):
        pen, x = chosen[setting.name], line[against]
        # Staggered, so that lines which coincide still show their markers.
        every = (0.2 * (place + 1) / (len(lines) + 1), 0.2) if len(x) > 2 else None
        axes.plot(x, line["median"], markevery=every, label=_legend_text(pen), **pen.style)
        if len(setting.runs) > 1:
            axes.fill_between(x, line["least"], line["most"], color=pen.colour, alpha=0.18, lw=0)
    if comparison.target_gap and column == "worst_gap" and lines:
        axes.axhline(comparison.target_gap, color="black", linewidth=0.8, linestyle=(0, (1, 2.5)))
    predicted = against == "seconds" and settings[0].first.clock == "predicted"
    dress(axes, "predicted_seconds" if predicted else against, GAP if is_error(column) else "")
    axes.set_ylabel(_title(comparison, column))
    if against == "round" and "none" in comparison.barriers:
        axes.set_xlabel(STEPS if len(comparison.barriers) == 1 else "Rounds, or mean steps")
    ends = [float(line[against][-1]) for line in lines.values()]
    if xscale is None and ends and comparison.labels:
        xscale = "linear" if max(ends) <= _MOST_LINEAR_RATIO * min(ends) else "log"
    if xscale == "linear" and ends:
        axes.set_xscale("linear")
        axes.set_xlim(0, 1.03 * max(ends) or 1)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5], integer=plot != "time"))
        unit = {"rounds": "", "bytes": "B", "time": "s"}[plot]
        axes.xaxis.set_major_formatter(ticker.EngFormatter(unit) if unit else "{x:,.0f}")


def _title(comparison: Comparison, column: str) -> str:
    if column == "mean_objective" and "disagreement" in comparison.measures:
        return "Training loss"
    return MEASURES.get(column) or literal(words.shortened(column, 35))


def _legend_text(pen: Pen) -> str:
    return literal(words.shortened(pen.name))


def _add_legend(owner: Figure | Axes, comparison: Comparison, **placing: Any) -> None:
    shown = list(dict.fromkeys(pens(comparison).values()))
    lines = [Line2D([], [], **pen.style) for pen in shown]
    legend = owner.legend(lines, ["-"] * len(lines), handlelength=3, columnspacing=1, **placing)
    # Afterwards, since matplotlib leaves out a name that starts with an underscore.
    for text, pen in zip(legend.get_texts(), shown, strict=True):
        text.set_text(_legend_text(pen))


def _panels(comparison: Comparison, plot: str) -> list[tuple[str, list[Setting]]]:
    panels = comparison.networks
    only_time = "none" not in comparison.barriers and "udp" not in comparison.runtimes
    if plot != "time" and "" not in panels and only_time:
        # With no message lost for good, and no repeat counted, links change the time alone.
        panels = {group[0].first.topology: group for group in panels.values()}
    shown = [(name, each) for name, group in panels.items() for each in panels_of(group, plot)]
    return shown[:MOST_PANELS]


def _figure(comparison: Comparison, column: str, plot: str, xscale: str | None = None) -> Figure:
    """The legend is above the panels, where it hides no line."""
    panels = _panels(comparison, plot)
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down, width = math.ceil(len(panels) / across), _PANEL_WIDTH * across
    names = {_legend_text(pen) for pen in pens(comparison).values()}
    entry_width = 0.52 + 0.066 * max(map(len, names), default=0)
    columns = max(1, min(len(names), int(width / entry_width)))
    rows = math.ceil(len(names) / columns)
    figure = PaperFigure(figsize=(max(width, entry_width), _PANEL_HEIGHT * down + 0.17 * rows))
    for place, (name, settings) in enumerate(panels):
        axes = figure.add_subplot(down, across, place + 1)
        draw_settings(axes, comparison, settings, column, plot, xscale)
        if len(panels) > 1:
            axes.set_title(literal(words.shortened(name, 45)))
    if names:
        _add_legend(figure, comparison, loc="outside upper center", ncols=-(-len(names) // rows))
    return figure


def _save_numbers(path: Path, comparison: Comparison, column: str, plot: str) -> None:
    against = PLOTS[plot]
    table: dict[str, list[Any]] = {
        name: [] for name in ("label", "setting", against, "median", "least", "most", "seeds")
    }
    for _, settings in _panels(comparison, plot):
        for setting, line in lines_of(comparison, settings, column, against).items():
            names = {"label": setting.first.label, "setting": setting.name}
            for name, cells in table.items():
                cells += (
                    [names[name]] * len(line[against]) if name in names else line[name].tolist()
                )
    write_csv(path, table)


def save_plot(folder: Path, comparison: Comparison, column: str | None, plot: str) -> None:
    """As PNG, SVG, PDF and CSV. With no `column`, of the comparison's own measure."""
    stem, column = plot_name(column, plot), column or comparison.measure
    with styled(paper=True):
        figure = _figure(comparison, column, plot)
        for kind in ("svg", "pdf", "png"):
            save_figure(figure, folder / f"{stem}.{kind}")
            # The first saving has laid it out.
            figure.set_layout_engine("none")
    _save_numbers(folder / f"{stem}.csv", comparison, column, plot)


def plot_for_user(
    comparison: Comparison,
    column: str | None,
    against: str,
    axes: Axes | None,
    xscale: str | None,
    path: Path | None,
) -> Axes:
    """`against` is a plot's name or its column. The user's own axes keep the user's style."""
    column = column or comparison.measure
    plot = {each: name for name, each in PLOTS.items()}.get(against, against)
    if column not in comparison.measures:
        raise unknown("curve column with values", str(column), comparison.measures)
    if plot not in PLOTS:
        raise unknown("axis to plot against", str(against), PLOTS)
    if xscale not in (None, "linear", "log"):
        raise unknown("xscale", str(xscale), ("linear", "log"))
    if plot not in plots_of(comparison):
        raise InputError("These runs have no time: give a link for sim to predict, or use tcp.")
    if axes is None:
        with styled(paper=True):
            axes = _figure(comparison, column, plot, xscale).axes[0]
    elif len(panels := panels_of(comparison.shown, plot)) > 1:
        raise InputError("Predicted and measured times cannot share an axis: leave ax out.")
    else:
        draw_settings(axes, comparison, panels[0], column, plot, xscale)
        _add_legend(axes, comparison)
    if path and path.suffix.lower() == ".csv":
        _save_numbers(path, comparison, column, plot)
    elif path:
        figure = axes.figure.figure
        assert isinstance(figure, Figure)
        if path.suffix[1:].lower() not in (kinds := figure.canvas.get_supported_filetypes()):
            raise unknown("kind of file", path.suffix[1:], ["csv", *kinds])
        with styled(paper=True):
            save_figure(figure, path)
    return axes
