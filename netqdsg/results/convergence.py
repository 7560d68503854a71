"""The gap against rounds, bytes or time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from netqdsg.arrays import Floats
from netqdsg.results import words
from netqdsg.results.result import Result
from netqdsg.results.style import (
    COLOURS,
    DASHES,
    fixed_figure,
    literal,
    log_ticks,
    power_of_ten,
    save_figure,
    styled,
)

AXES = {
    "round": "Rounds",
    "link_bytes": "Bytes between neighbours",
    "seconds": "Time, measured",
    "predicted_seconds": "Time, predicted",
}
GAP, OBJECTIVE = "Relative gap, worst node", "Objective, worst node"
SITES_OWN, NODES_OWN = "Sum of the sites' own objectives", "Sum of the nodes' own objectives"
TRAINING_LOSS = "Training loss"
STEPS = "Steps of the mean node"
EVENT_MARKS = {
    "Left or went down": (("leave", "down"), COLOURS[1], (1, 1.5)),
    "Joined or came up": (("join", "up"), COLOURS[2], (4, 1.5)),
}
"""By name: the kinds of event, and their lines' colour and dashes."""
# Below this, a gap is the rounding error of the objective.
SMALLEST_GAP = 1e-15
# Beyond this, the arithmetic of an axis overflows.
_LARGEST_DRAWN = 1e100


def label(result: Result) -> str:
    if not result._quantized:
        return f"{result.method}, float{result.bits}"
    if name := words.sizing_quantizer(result):
        return f"{result.method}, {name}"
    return words.method(result.method, result.bits)


def _has_only_own_objectives(result: Result) -> bool:
    """Long vectors are judged by all rows only at the end."""
    judged, own = (
        np.isfinite(result.records["curve"][f"{each}_objective"]).sum()
        for each in ("worst", "mean")
    )
    return bool(judged <= 1 < own)


def measure(results: Sequence[Result]) -> tuple[str, str]:
    """The best column of the curve that all of the results have, and its title."""
    if results[0].training:
        return "mean_objective", TRAINING_LOSS
    if all(map(_has_only_own_objectives, results)):
        return "mean_objective", NODES_OWN if results[0].objective and not results[0].settings.get(
            "sites"
        ) else SITES_OWN
    if all(result.optimum is not None for result in results):
        return "worst_gap", GAP
    curves = [result.records["curve"] for result in results]
    if any(np.isfinite(curve["worst_objective"]).any() for curve in curves):
        return "worst_objective", OBJECTIVE
    return "mean_objective", SITES_OWN


def drawable(values: Floats, title: str) -> Floats:
    values = np.where(np.abs(values) < _LARGEST_DRAWN, values, np.nan)
    return np.maximum(values, SMALLEST_GAP) if title == GAP else values


def dress(axes: Axes, against: str, title: str) -> None:
    """Sets scales, ticks and labels to suit the lines that have been drawn."""
    axes.set(xlabel=AXES[against], ylabel=title)
    left, bottom, right, top = axes.dataLim.extents
    if not np.isfinite([left, bottom, right, top]).all():
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "No finite values", ha="center", transform=axes.transAxes)
        return
    if left > 0:
        axes.set_xscale("log")
        if left == right:
            axes.set_xlim(left / 4, right * 4)
        log_ticks(axes.xaxis, _SPELLINGS[against])
    if bottom > 0 and (title == GAP or top > 10 * bottom):
        axes.set_yscale("log")
        if top < 4 * bottom:
            axes.set_ylim(bottom / 2, top * 2)
        log_ticks(axes.yaxis, power_of_ten, most=9)
    else:
        axes.locator_params(axis="y", nbins=5)


def _seconds(value: float) -> str:
    """Powers of ten are round in seconds, and not in minutes or hours."""
    return words.duration(value) if value < 1 else f"{power_of_ten(value)} s"


_SPELLINGS: dict[str, Callable[[float], str]] = {
    "round": lambda value: f"{value:,.0f}" if value == round(value) else "",
    "link_bytes": words.size,
    "seconds": _seconds,
    "predicted_seconds": _seconds,
}


def draw_convergence(
    axes: Axes, results: Sequence[Result], against: str, labels: Sequence[str] | None = None
) -> None:
    column, title = measure(results)
    for place, result in enumerate(results):
        curve = result.records["curve"]
        axes.plot(
            curve[against],
            drawable(curve[column], title),
            color=COLOURS[place % len(COLOURS)],
            linestyle=DASHES[(place + place // len(COLOURS)) % len(DASHES)],
            marker="o",
            markersize=4,
            markevery=slice(-1, None),
            label=literal(labels[place] if labels else label(result)),
        )
    dress(axes, against, title)
    if against == "round" and all(each.settings.get("barrier") == "none" for each in results):
        axes.set_xlabel(STEPS)
    if len(results) == 1:
        _mark_events(axes, results[0], against)


def event_rounds(result: Result) -> dict[str, list[int]]:
    """By the names in `EVENT_MARKS`. Round 0 is before the curve begins."""
    rounds = {
        name: sorted({each["round"] for each in result.events if each["event"] in kinds} - {0})
        for name, (kinds, _, _) in EVENT_MARKS.items()
    }
    return {name: each for name, each in rounds.items() if each}


def _mark_events(axes: Axes, result: Result, against: str) -> None:
    curve = result.records["curve"]
    for name, rounds in event_rounds(result).items() if len(curve["round"]) else ():
        _, colour, dashes = EVENT_MARKS[name]
        lines = LineCollection(
            [[(at, 0), (at, 1)] for at in np.interp(rounds, curve["round"], curve[against])],
            colors=colour,
            linestyles=[(0, dashes)],
            linewidths=1.1,
            transform=axes.get_xaxis_transform(),
            label=name,
            zorder=1,
        )
        axes.add_collection(lines, autolim=False)


def save_convergence(path: Path, results: Sequence[Result]) -> None:
    with styled():
        figure = fixed_figure(9, 3.8)
        margins = {"left": 0.1, "right": 0.97, "bottom": 0.14, "top": 0.89, "wspace": 0.08}
        by_rounds, by_bytes = figure.subplots(1, 2, sharey=True, gridspec_kw=margins)
        draw_convergence(by_rounds, results, "round")
        draw_convergence(by_bytes, results, "link_bytes")
        by_bytes.set_ylabel("")
        lines = [*by_rounds.lines, *by_rounds.collections]
        names = [str(line.get_label()) for line in lines]
        figure.legend(lines, names, loc="upper center", ncols=4, handlelength=3)
        save_figure(figure, path)
