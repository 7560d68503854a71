"""The figures of a run's report, each as an image's address."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from netqdsg.arrays import Floats
from netqdsg.results import words
from netqdsg.results.convergence import AXES, STEPS, draw_convergence, drawable, measure
from netqdsg.results.network_layout import node_places
from netqdsg.results.network_plot import draw_network
from netqdsg.results.report.changes import Changes
from netqdsg.results.report.page import embedded, panel
from netqdsg.results.report.traffic import has_no_barrier
from netqdsg.results.result import Result
from netqdsg.results.style import COLOURS, fixed_figure, log_ticks

TIME_PARTS = {"compute": COLOURS[0], "neighbours": COLOURS[4], "barrier": COLOURS[2]}
_MISSING = COLOURS[1]
_MOST_STEPS = 150
_HISTOGRAM_BINS = 48


def has_mean_curve(result: Result) -> bool:
    column, _ = measure([result])
    mean = result.records["curve"][column.replace("worst", "mean")]
    return column.startswith("worst") and result.nodes > 1 and np.isfinite(mean).sum() > 1


def convergence(result: Result) -> dict[str, str]:
    """By the title of the horizontal axis."""
    curve, (column, title) = result.records["curve"], measure([result])
    clock = (
        "predicted_seconds" if result.runtime == "sim" and result.seconds.predicted else "seconds"
    )
    if result.training:
        return _training(result)
    images = {}
    for against in ("round", "link_bytes", clock) if result.edges else ("round", clock):
        axes = panel()
        if has_mean_curve(result):
            mean = drawable(curve[column.replace("worst", "mean")], title)
            axes.plot(curve[against], mean, color=COLOURS[-1], linestyle="--", linewidth=1.2)
        draw_convergence(axes, [result], against)
        if has_mean_curve(result):
            axes.set_ylabel(title.partition(",")[0])
        images[AXES[against]] = embedded(axes)
    return images


def _training(result: Result) -> dict[str, str]:
    curve, images = result.records["curve"], {}
    metrics = (result.test and result.test.metrics) or {}
    for column, title, factor in (
        ("mean_objective", "Training loss", 1),
        ("test_loss", "Held-out loss", 1),
        ("test_accuracy", "Held-out accuracy, %", 100),
        *((name, f"Held-out {name}", 1) for name in metrics),
        ("disagreement", "Disagreement", 1),
    ):
        if column == "mean_objective" or np.isfinite(curve[column]).any():
            axes = panel()
            axes.plot(
                curve["round"],
                drawable(factor * curve[column], title),
                color=COLOURS[0],
                marker="o",
                markersize=3,
            )
            axes.set_xlabel(AXES["round"])
            axes.set_ylabel(title, parse_math=False)
            axes.locator_params(axis="x", integer=True)
            axes.set_xlim(left=0)
            images[f"{AXES['round']}. Vertical axis: {title}"] = embedded(axes)
    return images


def network(result: Result, changes: Changes | None, values: Floats | None, title: str) -> str:
    axes = fixed_figure(5.6, 4.2).add_axes((0.03, 0.05, 0.94, 0.93))
    draw_network(axes, result._topology, values, title)
    if changes:
        _mark_the_missing(axes, result, changes)
    return embedded(axes)


def _mark_the_missing(axes: Axes, result: Result, changes: Changes) -> None:
    """Breaks up the links that are out of use, crosses out the absent, and rings the cut off."""
    places, edges = node_places(result._topology)[0], result._topology.edges
    present = result._present_rows
    unused = np.vstack([edges[~present[edges].all(axis=1)], changes.down_ends])
    gaps = LineCollection(
        list(places[unused]),
        colors="white",
        linewidths=1.3 * np.asarray(axes.collections[0].get_linewidth()),
        linestyles=[(0, (1.5, 1.5))],
    )
    axes.add_collection(gaps, autolim=False)
    area, (x, y) = float(np.clip(6000 / result.nodes, 8, 110)), places.T
    axes.scatter(x[~present], y[~present], area, _MISSING, marker="X", edgecolors="white", zorder=3)
    if result.parts:
        cut_off = present & ~np.isin(result.node, result.parts[0])
        axes.scatter(x[cut_off], y[cut_off], 1.4 * area, "none", edgecolors=_MISSING, zorder=3)


def latency_distribution(result: Result) -> str:
    latency = result.records["latency"]
    seconds = latency["latency_ms"] / 1e3
    # The records are in bins 1% wide, so ours must be whole multiples of that to look even.
    low, span = seconds.min() / 1.01**0.5, np.log(seconds.max() / seconds.min()) / np.log(1.01)
    ratio = 1.01 ** np.ceil((span + 1) / _HISTOGRAM_BINS)
    edges = low * ratio ** np.arange(np.log(seconds.max() / low) // np.log(ratio) + 2)
    axes = panel(4.6, 2.8)
    counts, _ = np.histogram(seconds, edges, weights=latency["rounds"])
    axes.stairs(counts, edges, fill=True, color=COLOURS[0])
    axes.set(xscale="log", xlim=(edges[0] / 1.1, edges[-1] * 1.1), ylim=(0, 1.18 * counts.max()))
    quantiles = result.round_latency_ms
    for name, value, side in (("p50 ", quantiles.p50, "right"), (" p99", quantiles.p99, "left")):
        axes.axvline(value / 1e3, color="black", linewidth=0.8, linestyle=":")
        axes.text(value / 1e3, 1.1 * counts.max(), name.replace(" ", "\u00a0"), ha=side, size=9)
    unit = "step" if has_no_barrier(result) else "round"
    axes.set(xlabel=f"Time for a {unit}", ylabel=f"{unit.title()}s")
    axes.locator_params(axis="y", nbins=4, integer=True)
    log_ticks(axes.xaxis, words.duration)
    return embedded(axes)


def time_by_round(result: Result) -> str:
    rounds = result.records["rounds"]
    starts = np.arange(0, len(rounds["round"]), -(-len(rounds["round"]) // _MOST_STEPS))
    edges = np.append(rounds["round"][starts], result.rounds)
    axes, below = panel(4.6, 2.8), np.zeros(len(starts))
    for part, colour in TIME_PARTS.items():
        total = np.add.reduceat(rounds[f"{part}_ms"] * rounds["rounds"], starts)
        above = below + total / np.diff(edges)
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0)
        below = above
    across, unit = (STEPS, "step") if has_no_barrier(result) else ("Round", "round")
    axes.set(xlabel=across, ylabel=f"Time for a {unit} (ms)", xlim=(0, result.rounds))
    axes.set_ylim(0, 1.05 * below.max() or 1)
    axes.locator_params(nbins=4)
    axes.locator_params(axis="x", integer=True)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    return embedded(axes)
