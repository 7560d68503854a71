"""Which node holds each row, from a table's node column."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Ints
from netqdsg.errors import InputError, listing
from netqdsg.graph.generators import one_way_ring, ring
from netqdsg.graph.topology import Topology
from netqdsg.inputs.wording import counted, folded, lookalike_note, natural_order


def assign_rows(
    row_nodes: NDArray[Any], topology: Topology | None, directed: bool = False
) -> tuple[Topology, Ints]:
    """The topology, renamed if the values name its nodes, and each row's node number."""
    cells = [str(cell) for cell in row_nodes.tolist()]
    values = sorted(set(cells), key=natural_order)
    if topology is None:
        note = f"With no topology given, the {counted(len(values), 'node')} form a ring."
        topology = (one_way_ring if directed else ring)(len(values))
        topology = replace(topology, notes=(note, *topology.notes))

    if topology.generated and topology.size == len(values):
        notes = (*topology.notes, *filter(None, [lookalike_note(values)]))
        topology = replace(topology, names=tuple(values), generated=False, notes=notes)
        nodes = {value: node for node, value in enumerate(values)}
    else:
        nodes = _match(values, topology)
        empty = sorted(set(range(topology.size)) - set(nodes.values()))
        if empty:
            titles = listing([topology.title(node) for node in empty], 4)
            note = f"No rows for {counted(len(empty), 'node')}, which only relay: {titles}."
            topology = replace(topology, notes=(*topology.notes, note))
    return topology, np.fromiter(map(nodes.__getitem__, cells), np.int64, len(cells))


def _match(values: list[str], topology: Topology) -> dict[str, int]:
    """Ids or labels, whichever explain all the values; failing that, a mixture."""
    namings = [topology.names, *([topology.labels] if topology.labels else [])]
    readings = [
        _lookup(values, names, spelling) for spelling in (str, _loosely) for names in namings
    ]
    whole = [reading for reading in readings if len(reading) == len(values)]
    found = whole[0] if whole else {v: n for reading in readings[::-1] for v, n in reading.items()}

    if strangers := [value for value in values if value not in found]:
        if topology.generated:
            raise InputError(
                f"The node column has {counted(len(values), 'value')} ({listing(values, 4)}) but "
                f"the network has {counted(topology.size, 'node')}: use a generator of the same "
                f"size, such as ring:{len(values)}, or leave out --topology."
            )
        known = listing([topology.title(node) for node in range(min(topology.size, 3))])
        raise InputError(
            f"The topology has no node for {listing(strangers, 12)} in the node column: "
            f"use its ids or labels, such as {known}."
        )
    for value, nodes in found.items():
        if len(nodes) > 1:
            ids = listing([topology.names[node] for node in nodes])
            raise InputError(f"{value!r} in the node column fits the nodes {ids}: use their ids.")
    return {value: nodes[0] for value, nodes in found.items()}


def _lookup(
    values: list[str], names: Sequence[str], spelling: Callable[[str], str]
) -> dict[str, list[int]]:
    nodes = defaultdict(list)
    for node, name in enumerate(names):
        nodes[spelling(name)].append(node)
    return {value: nodes[key] for value in values if (key := spelling(value)) in nodes}


def _loosely(name: str) -> str:
    """Also 7 for 007 and 7.0, as spreadsheets rewrite ids."""
    whole_number = re.fullmatch(r"0*(\d+)(?:[.,]0{1,2})?", name.strip())
    return whole_number[1] if whole_number else folded(name)
