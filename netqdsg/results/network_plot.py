"""A picture of the network, on axes that the caller owns."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize

from netqdsg.arrays import Floats, Ints
from netqdsg.graph.edges import edge_rows
from netqdsg.graph.topology import Topology
from netqdsg.results.network_layout import node_places

MOST_DRAWN_LINKS = 20_000
MOST_NAMED_NODES = 60
MOST_ARROWS = 2000
_INK, _PLAIN_LINK = "#1f3552", "#8c9bab"


def draw_network(
    axes: Axes, topology: Topology, edge_values: Floats | None = None, label: str = ""
) -> None:
    """Draw nodes and links. `edge_values`, one for each link, colour them on a labelled bar."""
    places, guessed = node_places(topology)
    rows = _links_to_draw(len(topology.edges), edge_values)
    _draw_links(axes, places[topology.edges[rows]], rows, edge_values, label)

    area = float(np.clip(2500 / topology.size, 0.2, 45))
    dense = topology.size > 2000
    layer = 0 if dense else 3  # So many nodes would bury the links.
    x, y = places.T
    axes.scatter(x[~guessed], y[~guessed], area, _INK, linewidths=0, zorder=layer, rasterized=dense)
    axes.scatter(x[guessed], y[guessed], area, "white", edgecolors=_INK, zorder=3)
    if topology.size <= MOST_NAMED_NODES:
        _name_nodes(axes, topology, places)

    remarks = []
    if len(rows) < len(topology.edges):
        remarks.append(f"{len(rows):,} of {len(topology.edges):,} links are drawn.")
    if topology.arcs is not None:
        remarks += filter(None, [_draw_arrows(axes, topology, places)])
    if guessed.any():
        remarks.append("Hollow nodes have no coordinates.")
    axes.text(0, 0, " ".join(remarks), transform=axes.transAxes, size=8, va="top", color="dimgray")
    # A degree of longitude shrinks away from the equator.
    squeeze = np.cos(np.radians(places[:, 1].mean())) if topology.geographic else 1.0
    axes.set_aspect(1 / max(squeeze, 0.2), adjustable="datalim")
    axes.margins(0.07)
    axes.set_axis_off()


def _links_to_draw(count: int, values: Floats | None) -> Ints:
    """An even sample. With values it spans their range, and the largest are drawn on top."""
    order = np.arange(count) if values is None else np.argsort(np.nan_to_num(values, nan=-np.inf))
    return order[np.linspace(0, count - 1, min(count, MOST_DRAWN_LINKS)).round().astype(np.int64)]


def _draw_links(
    axes: Axes, segments: Floats, rows: Ints, values: Floats | None, label: str
) -> None:
    width = float(np.clip(18 / np.sqrt(len(rows) + 1), 0.15, 2.0))
    lines = LineCollection(list(segments), linewidths=width, rasterized=len(rows) > 2000)
    axes.add_collection(lines)
    if values is None or not np.isfinite(values).any():
        lines.set_color(_PLAIN_LINK)
        return
    known = values[np.isfinite(values)]
    low, high = known.min(), known.max()
    skewed = low > 0 and high > 10 * np.median(known)
    lines.set_array(np.ma.masked_invalid(values[rows]))
    lines.set_cmap(colormaps["viridis"].with_extremes(bad=_PLAIN_LINK))
    lines.set_norm(LogNorm(low, high) if skewed else Normalize(low, high))
    bar = axes.figure.colorbar(lines, ax=axes, shrink=0.7)
    bar.set_label(label, parse_math=False)


def _draw_arrows(axes: Axes, topology: Topology, places: Floats) -> str:
    """An arrowhead on each link that runs only one way. Returns a remark on them."""
    assert topology.arcs is not None
    rows = edge_rows(topology.arcs, topology.edges, topology.size)
    one_way = topology.arcs[np.bincount(rows)[rows] == 1]
    if len(one_way) > MOST_ARROWS:
        return f"{len(one_way):,} links run one way, too many for arrows."
    if len(one_way):
        tails, spans = places[one_way[:, 0]], places[one_way[:, 1]] - places[one_way[:, 0]]
        inches = float(np.clip(0.9 / np.sqrt(len(topology.edges)), 0.04, 0.14))
        # Each is all head. It stands past the middle, where fewer links cross, and off the names.
        axes.quiver(
            *(tails + 0.62 * spans).T,
            *(spans / np.maximum(np.hypot(*spans.T), 1e-300)[:, None]).T,
            angles="xy",
            pivot="middle",
            units="inches",
            scale_units="inches",
            scale=1 / inches,
            width=inches / 5,
            headwidth=3.5,
            headlength=5,
            headaxislength=4,
            color=_INK,
            zorder=2.5,
        )
    return "Links without an arrow run both ways." if len(one_way) < len(topology.edges) else ""


def _name_nodes(axes: Axes, topology: Topology, places: Floats) -> None:
    for name, (x, y) in zip(topology.labels or topology.names, places, strict=True):
        printable = "".join(letter if letter.isprintable() else " " for letter in name)
        axes.annotate(
            printable if len(printable) <= 24 else printable[:23] + "…",
            (x, y),
            xytext=(0, 5),
            textcoords="offset points",
            ha="center",
            size=8 if topology.size <= 25 else 6.5,
            parse_math=False,
            bbox={"facecolor": "white", "alpha": 0.65, "linewidth": 0, "pad": 0.6},
        )
