"""A network as a file gives it, and its tidying into a simple graph."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, listing
from netqdsg.graph.edges import (
    MOST_EDGES,
    MOST_NODES,
    check_size,
    edge_rows,
    edges_within,
    edges_within_km,
    simple_arcs,
    simple_edges,
)
from netqdsg.graph.quantities import LINK_QUANTITIES, quantity
from netqdsg.graph.topology import Topology
from netqdsg.inputs.networks.attributes import (
    LINK_KEYS,
    Settings,
    by_lower_key,
    near_miss,
    node_name,
    point_in_plane,
    point_on_earth,
    settings_among,
)
from netqdsg.inputs.networks.direction import Way, stated_way
from netqdsg.inputs.networks.ports import port_owners
from netqdsg.inputs.wording import counted, excerpt, lookalike_note, tidy

# What names a link or its ends is no attribute to report as unused.
_IDENTITY = {"id", "key", "source", "target", "from", "to", "src", "dst", "u", "v", "data"}


class Draft:
    def __init__(self) -> None:
        self.directed = False
        """Whether the file says that it has one-way links."""
        self.ordered = False
        """Whether it is a plain list of pairs, which `--directed` takes in their order."""
        self.ways: dict[int, Way] = {}
        """By row, for the links that have a direction of their own."""
        self.geographic = False
        self.notes: list[str] = []
        self.numbers: dict[str, int] = {}
        self._labels: dict[int, str] = {}
        self._points: dict[int, list[float]] = {}
        self._node_settings: dict[int, Settings] = {}
        self._ends: list[str] = []
        self._link_settings: dict[int, Settings] = {}
        self._unread: set[str] = set()
        self._checked: set[tuple[str, str | float]] = set()
        self._fault: str | None = None

    def add_node(self, name: object, attributes: Mapping[Any, Any] | None = None) -> None:
        node, text = len(self.numbers), node_name(name)
        if self.numbers.setdefault(text, node) != node:
            raise InputError(f"Two nodes have the id {excerpt(text)}: give each its own.")
        if node >= MOST_NODES:
            check_size(node + 1)
        if not attributes:
            return
        given = by_lower_key(attributes)
        if (label := given.get("label", given.get("name"))) is not None:
            self._labels[node] = tidy(str(label))
        if settings := settings_among(given, ("slow",))[0]:
            self._node_settings[node] = settings
        if point := point_on_earth(given):
            if not self.geographic:
                # Drawing coordinates cannot share a map with real ones.
                self._points.clear()
            self.geographic, self._points[node] = True, point
        elif not self.geographic and (point := point_in_plane(given)):
            self._points[node] = point

    def add_link(
        self,
        source: object,
        target: object,
        attributes: Mapping[Any, Any] | None = None,
        line: int | None = None,
        way: Way | None = None,
    ) -> None:
        row = len(self._ends) // 2
        self.add_links([node_name(source), node_name(target)])
        if attributes:
            self.describe_link(row, attributes, line)
        if way:
            self.ways.setdefault(row, way)

    def add_links(self, ends: list[str]) -> None:
        """Two names for each link, already tidy."""
        self._ends += ends
        if len(self._ends) > 2 * MOST_EDGES:
            check_size(0, len(self._ends) // 2)

    def describe_link(self, row: int, attributes: Mapping[Any, Any], line: int | None) -> None:
        given = by_lower_key(attributes)
        if way := stated_way(given):
            self.ways[row] = way
        settings, left = settings_among(given, LINK_KEYS)
        self._unread.update(left)
        if settings:
            self._link_settings[row] = settings
        for setting in settings.items():
            if setting[0] in LINK_QUANTITIES and not self._fault and setting not in self._checked:
                self._checked.add(setting)
                try:
                    quantity(*setting, bare_numbers=True)
                except InputError as error:
                    ends = " to ".join(self._ends[2 * row : 2 * row + 2])
                    where = f"Line {line}, on" if line else "On"
                    self._fault = f"{where} the link from {ends}: {error}"

    def describe_link_as(self, row: int, earlier: int) -> None:
        if earlier in self.ways:
            self.ways[row] = self.ways[earlier]
        if earlier in self._link_settings:
            self._link_settings[row] = self._link_settings[earlier]

    def join_ports(self, nodes: Collection[str] = ()) -> dict[str, str]:
        """Leads links to a port's node in place of the port. Returns each port's node.

        `nodes` are known to be no ports, though they have not been added yet.
        """
        owners = port_owners(self._ends, self.numbers, nodes)
        if owners:
            self._ends = [owners.get(name, name) for name in self._ends]
            port, node = next(iter(owners.items()))
            self.notes.append(
                f"Joined {counted(len(owners), 'port')} to their nodes, as {port!r} to {node!r}."
            )
        return owners

    def add_linked_nodes(self) -> None:
        """For formats that do not declare nodes: numbers in order, names as they come."""
        names = [name for name in dict.fromkeys(self._ends) if name not in self.numbers]
        if all(name.isdecimal() for name in names):
            names.sort(key=lambda name: (len(name.lstrip("0")), name.lstrip("0")))
        for name in names:
            self.add_node(name)
        self.notes.extend(filter(None, [lookalike_note(self.numbers)]))

    def finish(self, radius: float | None = None, directed: bool = False) -> Topology:
        if not self.numbers:
            self.join_ports()
            self.add_linked_nodes()
        if not self.numbers:
            raise InputError("No nodes were found: check that the file holds a network.")
        names, pairs = tuple(self.numbers), self._pairs()
        points = self._positions()
        if radius is not None or (points is not None and len(names) > 1 and not len(pairs)):
            pairs = self._join(points, radius)
            self.directed = self.ordered = False
        edges = simple_edges(pairs, len(names))
        arcs = self._arcs(pairs) if directed else None
        if not directed:
            self._note_merging(pairs, len(edges))
        self._note_settings()
        labels = tuple(self._labels.get(node, name) for node, name in enumerate(names))
        return Topology(
            names,
            edges,
            labels=None if labels == names else labels,
            positions=None if points is None else points[:, :2].copy(),
            geographic=self.geographic and points is not None,
            edge_attributes=self._settings_by_edge(pairs, edges),
            node_attributes=self._node_settings,
            notes=tuple(self.notes),
            other_attributes=tuple(sorted(self._unread - _IDENTITY)),
            setting_fault=self._fault,
            arcs=arcs,
        )

    def _pairs(self) -> Ints:
        try:
            return np.fromiter(map(self.numbers.__getitem__, self._ends), np.int64).reshape(-1, 2)
        except KeyError:
            if self.join_ports():
                return self._pairs()
        strangers = [name for name in dict.fromkeys(self._ends) if name not in self.numbers]
        raise InputError(
            f"Links lead to {listing(strangers)}, not among the nodes: "
            "add those nodes or correct the links."
        )

    def _positions(self) -> Floats | None:
        if not self._points:
            return None
        points = np.full((len(self.numbers), 3), np.nan)
        points[list(self._points)] = list(self._points.values())
        if self.geographic and (np.nanmax(np.abs(points[:, :2]), axis=0) > (360, 90)).any():
            self.geographic = False
            self.notes.append("The coordinates are not degrees, so they are taken as plain x, y.")
        return points

    def _join(self, points: Floats | None, radius: float | None) -> Ints:
        if self._ends or points is None:
            raise InputError("--radius joins positions that have no links: leave it out here.")
        if radius is None:
            unit = "km" if self.geographic else "the positions' units"
            raise InputError(f"There are positions but no links: join them by --radius, in {unit}.")
        if lost := [name for name, node in self.numbers.items() if node not in self._points]:
            raise InputError(f"There is no position for {listing(lost)}: give one for each node.")
        if self.geographic:
            self.notes.append(f"Joined the nodes within {radius:g} km of each other.")
            return edges_within_km(points[:, :2], radius)
        return edges_within(points, radius)

    def _arcs(self, pairs: Ints) -> Ints:
        ways = np.full(len(pairs), Way.FORWARD if self.directed or self.ordered else Way.BOTH)
        ways[list(self.ways)] = list(self.ways.values())
        loops = pairs[:, 0] == pairs[:, 1]
        links, ways = pairs[~loops], ways[~loops]
        given = np.vstack([links[ways != Way.BACK], links[ways != Way.FORWARD, ::-1]])
        arcs, done = simple_arcs(given, len(self.numbers)), []
        if two_way := int(np.count_nonzero(ways == Way.BOTH)):
            which = "every link" if two_way == len(links) else counted(two_way, "link")
            done.append(f"kept both directions of {which}, which the network gives as two-way")
        if len(given) > len(arcs):
            done.append(f"merged {counted(len(given) - len(arcs), 'parallel link')}")
        if loops.any():
            done.append(f"dropped {counted(int(loops.sum()), 'self-loop')}")
        if done:
            self.notes.append("; ".join(done).capitalize() + ".")
        return arcs

    def _note_merging(self, pairs: Ints, edges: int) -> None:
        links = pairs[pairs[:, 0] != pairs[:, 1]]
        keys = np.sort(links[:, 0] * len(self.numbers) + links[:, 1])
        arcs = int(np.count_nonzero(np.diff(keys, prepend=-1)))
        done = []
        if self.directed:
            done.append(f"made the directed graph undirected ({2 * edges - arcs:,} one-way)")
        if arcs > edges:
            done.append(f"merged {counted(arcs - edges, 'link')} given in both directions")
        if len(links) > arcs:
            done.append(f"merged {counted(len(links) - arcs, 'parallel link')}")
        if len(pairs) > len(links):
            done.append(f"dropped {counted(len(pairs) - len(links), 'self-loop')}")
        if done:
            hint = " --directed keeps the directions." if self.directed else ""
            self.notes.append("; ".join(done).capitalize() + "." + hint)

    def _note_settings(self) -> None:
        self.notes += [
            f"The links' {name!r} is not used: if it is their {key}, name it so, with a unit."
            for name in sorted(self._unread)
            if (key := near_miss(name))
        ]
        if self._fault:
            self.notes.append(f"--link would refuse this network. {self._fault}")

    def _settings_by_edge(self, pairs: Ints, edges: Ints) -> dict[int, Settings]:
        if not self._link_settings:
            return {}
        rows = edge_rows(pairs, edges, len(self.numbers)).tolist()
        loops = (pairs[:, 0] == pairs[:, 1]).tolist()
        by_edge: dict[int, Settings] = {}
        differing = set()
        for link, settings in self._link_settings.items():
            if not loops[link] and by_edge.setdefault(rows[link], settings) is not settings:
                by_edge[rows[link]] = kept = settings | by_edge[rows[link]]
                if not settings.items() <= kept.items():
                    differing.add(rows[link])
        if differing:
            self.notes.append(
                f"Kept the first of the differing settings on {counted(len(differing), 'link')}."
            )
        return by_edge
