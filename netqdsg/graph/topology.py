"""A network's nodes and links, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import unknown

Attributes = Mapping[int, Mapping[str, str | float]]


@dataclass(frozen=True, eq=False)
class Topology:
    """A simple graph, undirected but for any `arcs`. A node's number is its place in `names`."""

    names: tuple[str, ...]
    """Distinct ids, as text."""
    edges: Ints
    """Shape (edges, 2): distinct pairs with the lower number first, in sorted order."""
    labels: tuple[str, ...] | None = None
    """Display names, which may repeat."""
    positions: Floats | None = None
    """Shape (nodes, 2), with NaN where a node has none."""
    geographic: bool = False
    """Whether positions are (longitude, latitude) in degrees."""
    edge_attributes: Attributes = field(default_factory=dict)
    """By row of `edges`: link settings, and `weight`."""
    node_attributes: Attributes = field(default_factory=dict)
    generated: bool = False
    """Whether the names are mere numbers from a generator, which a table may replace."""
    notes: tuple[str, ...] = ()
    """What was merged, dropped or assumed on the way in."""
    other_attributes: tuple[str, ...] = ()
    """The names of the links' attributes that are not in `edge_attributes`."""
    setting_fault: str | None = None
    """The error for the first link setting that cannot be used. It stops only emulation."""
    arcs: Ints | None = None
    """If links are one-way: each sender and receiver, in sorted order. `edges` then holds the pairs
    that have an arc in either direction."""
    trace_files: tuple[str, ...] = ()
    """The links' traces, as the file names them. `edge_attributes` has their absolute paths."""

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def degrees(self) -> Ints:
        return np.bincount(self.edges.ravel(), minlength=self.size)

    def title(self, node: int) -> str:
        """How a message names a node: its id, and its label if that says more."""
        name = self.names[node]
        label = self.labels[node] if self.labels else name
        return name if label in ("", name) else f"{name} ({label})"

    def number(self, name: str) -> int:
        """The node with this id, or else the only one with this label."""
        if name in self.names:
            return self.names.index(name)
        if self.labels and self.labels.count(name) == 1:
            return self.labels.index(name)
        raise unknown("node", name, self.names)
