"""The report's drawing of a few rounds of `--timeline`."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from netqdsg.arrays import Ints
from netqdsg.results import words
from netqdsg.results.report.page import embedded
from netqdsg.results.report.run_figures import TIME_PARTS
from netqdsg.results.result import Result
from netqdsg.results.style import fixed_figure
from netqdsg.results.timeline.slices import ACTIVITIES, node_numbers, slices_of

_ROUNDS, _MOST_NODES, _MOST_SLICES, _MOST_ARROWS = 4, 12, 1500, 300
_COLOURS = ("#DDDDDD", *TIME_PARTS.values())
_HALF_BAR = 0.17


@dataclass(frozen=True)
class TimelineFigure:
    image: str
    key: list[tuple[str, str]]
    """Each activity that is drawn, and its colour."""
    rounds: tuple[int, int]
    nodes: int
    messages: int
    drawn: int
    """Of those messages."""
    any_lost: bool

    @classmethod
    def of(cls, result: Result) -> "TimelineFigure | None":
        """The middle rounds, around whatever held the others up. None if they took no time."""
        if not (result.timeline and (slices := slices_of(result)).end.any()):
            return None
        held_up, steps = result.timeline.held_up_by, result.records["steps"]
        name = steps["node"][0] if not held_up else held_up["node"] or held_up["link"][0]
        if not len(own := np.flatnonzero(steps["node"] == name)):
            own = np.flatnonzero(steps["node"] == (name := steps["node"][0]))
        own = own[max(len(own) - _ROUNDS, 0) // 2 :][:_ROUNDS]
        first, last = float(steps["began"][own[0]]), float(steps["ended"][own[-1]])
        if first == last:
            first, last, own = 0.0, float(slices.end.max()), np.flatnonzero(steps["node"] == name)
        nodes = _around(result, int(node_numbers(result, np.array([name]))[0]))
        lanes = np.full(result.nodes, -1)
        lanes[nodes] = np.arange(len(nodes))

        axes = _axes(result, nodes, first, last)
        inside = (lanes[slices.node] >= 0) & (slices.end > first) & (slices.start < last)
        shown = np.flatnonzero(inside & (slices.end > slices.start))
        shown = shown[np.argsort(slices.start[shown] - slices.end[shown])[:_MOST_SLICES]]
        key = []
        for activity in np.unique(slices.activity[shown]).tolist():
            key.append((ACTIVITIES[activity].capitalize(), _COLOURS[activity]))
            for lane, node in enumerate(nodes):
                rows = shown[(slices.activity[shown] == activity) & (slices.node[shown] == node)]
                start, end = 1e3 * (slices.start[rows] - first), 1e3 * (slices.end[rows] - first)
                bars, across = list(zip(start, end - start, strict=True)), lane - _HALF_BAR
                axes.broken_barh(bars, (across, 2 * _HALF_BAR), color=_COLOURS[activity], lw=0)
        counts = _draw_messages(axes, result, lanes, first, last)
        rounds = int(steps["round"][own[0]]), int(steps["round"][own[-1]])
        return cls(embedded(axes), key, rounds, len(nodes), *counts)


def _around(result: Result, centre: int) -> list[int]:
    """The nodes that are fewest links away from this one, in their own order."""
    edges, nodes = result._topology.edges, [centre]
    for node in nodes:
        if len(nodes) >= _MOST_NODES:
            break
        near = edges[:, ::-1][edges == node][: 2 * _MOST_NODES]
        nodes += [each for each in near.tolist() if each not in nodes]
    return sorted(nodes[:_MOST_NODES])


def _axes(result: Result, nodes: list[int], first: float, last: float) -> Axes:
    names = [words.shortened(result._topology.title(node), 20) for node in nodes]
    height, left = 0.75 + 0.36 * len(nodes), 0.05 + 0.009 * max(map(len, names))
    axes = fixed_figure(9.4, height).add_axes((left, 0.55 / height, 0.98 - left, 1 - 0.65 / height))
    axes.set_yticks(range(len(nodes)), names, parse_math=False)
    axes.set(xlim=(0, 1e3 * (last - first)), ylim=(len(nodes) - 0.5, -0.5), ylabel="Node")
    axes.set_xlabel(f"Milliseconds, from {words.duration(first)} after the first round began")
    axes.grid(visible=False, axis="y")
    return axes


def _draw_messages(
    axes: Axes, result: Result, lanes: Ints, first: float, last: float
) -> tuple[int, int, bool]:
    """Returns how many there are, how many were drawn, and whether any of those was lost."""
    table = result.records["messages"]
    rows = np.flatnonzero(
        (np.fmax(table["sent"], table["received"]) > first) & (table["sent"] < last)
    )
    ends = np.array([lanes[node_numbers(result, table[x][rows])] for x in ("sender", "receiver")])
    among = np.flatnonzero((ends >= 0).all(axis=0))
    drawn = among[:: -(-len(among) // _MOST_ARROWS) or 1]
    sent, received = (1e3 * (table[x][rows[drawn]] - first) for x in ("sent", "received"))
    (sender, receiver), lost = ends[:, drawn], np.isnan(received)
    edge = _HALF_BAR * np.sign(receiver - sender)
    ways = (
        np.stack([sent, received])[:, ~lost],
        np.stack([sender + edge, receiver - edge])[:, ~lost],
    )
    axes.plot(*ways, color="black", linewidth=0.5, alpha=0.55)
    axes.scatter(ways[0][1], ways[1][1], 6, "black", linewidths=0, zorder=3)
    axes.scatter(sent[lost], (sender + edge)[lost], 22, "#D55E00", marker="x", zorder=3)
    return len(among), len(drawn), bool(lost.any())
