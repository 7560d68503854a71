"""A topology as a file. JSON, GraphML and GML keep everything; the others say what they lose."""

import csv
import io
import json
import math
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from netqdsg.arrays import Ints
from netqdsg.errors import InputError
from netqdsg.graph.edges import edge_rows
from netqdsg.graph.topology import Topology
from netqdsg.inputs.networks.attributes import LINK_KEYS
from netqdsg.inputs.networks.node_link import VERSION, VERSION_KEY
from netqdsg.inputs.networks.rows import FORMULA
from netqdsg.inputs.numbers import PLAIN_NUMBER
from netqdsg.inputs.topologies import load_topology
from netqdsg.inputs.wording import excerpt

# What a terminal would obey, and what UTF-8 or XML cannot hold.
_UNPRINTABLE = re.compile(
    r"[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufffe\uffff]"
)


def write_topology(topology: Topology, path: Path) -> list[str]:
    """Write in the format that the suffix names, and return notes on what it cannot hold."""
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path} names no format to write: end it with {', '.join(_WRITERS)}.")
    write, holds = _WRITERS[suffix]
    text = write(topology)
    try:
        if fault := _fault(topology, text, suffix):
            other = "" if suffix == ".json" else "convert to .json, or "
            raise InputError(f"{path} was not written, since {fault}: {other}rename the nodes.")
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}): choose another.") from None
    present = {key for _, node in _nodes(topology) for key in node}
    present |= {key for settings in topology.edge_attributes.values() for key in settings}
    if suffix == ".mtx" and topology.names != tuple(str(n + 1) for n in range(topology.size)):
        present.add("ids")
    if suffix == ".csv" and not topology.degrees.all():
        present.add("nodes without links")
    lost = [] if holds is None else sorted(present - set(holds))
    return [f"{path.name} cannot hold {', '.join(lost)}: .json keeps all."] if lost else []


def _fault(topology: Topology, text: str, suffix: str) -> str | None:
    """Why this text would not give the network back, if it would not."""
    if found := _UNPRINTABLE.search(text):
        return f"{suffix} has no safe way to write the character {found[0]!r}"
    with tempfile.TemporaryDirectory() as folder:
        (draft := Path(folder) / f"network{suffix}").write_text(text, encoding="utf-8")
        try:
            back = load_topology(draft, directed=topology.arcs is not None)
        except InputError as error:
            return (
                f"it could not be read back ({str(error).removeprefix(f'{draft}: ').rstrip('.')})"
            )
    if suffix == ".mtx":
        return None if back.size == topology.size else "it would be read back with other nodes"
    for pair in sorted(_named_pairs(topology) ^ _named_pairs(back)):
        return f"the link from {' to '.join(map(excerpt, pair))} would not be read back as it is"
    return None


def _named_pairs(topology: Topology) -> set[tuple[str, str]]:
    pairs = ((topology.names[a], topology.names[b]) for a, b in _pairs(topology).tolist())
    return set(pairs) if topology.arcs is not None else {(min(x), max(x)) for x in pairs}


def _nodes(topology: Topology) -> Iterator[tuple[str, dict[str, Any]]]:
    axes = ("longitude", "latitude") if topology.geographic else ("x", "y")
    for node, name in enumerate(topology.names):
        fields: dict[str, Any] = {"label": topology.labels[node]} if topology.labels else {}
        if topology.positions is not None and not math.isnan(topology.positions[node, 0]):
            fields.update(zip(axes, topology.positions[node].tolist(), strict=True))
        yield name, fields | dict(topology.node_attributes.get(node, {}))


def _pairs(topology: Topology) -> Ints:
    return topology.edges if topology.arcs is None else topology.arcs


def _links(topology: Topology) -> Iterator[tuple[str, str, dict[str, Any]]]:
    pairs = _pairs(topology)
    rows = edge_rows(pairs, topology.edges, topology.size)
    for row, (first, second) in zip(rows.tolist(), pairs.tolist(), strict=True):
        settings = dict(topology.edge_attributes.get(row, {}))
        yield topology.names[first], topology.names[second], settings


def _json(topology: Topology) -> str:
    def one_a_line(entries: list[dict[str, Any]]) -> str:
        text = ",".join("\n    " + json.dumps(entry, ensure_ascii=False) for entry in entries)
        return _UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)

    nodes = one_a_line([{"id": name, **fields} for name, fields in _nodes(topology)])
    links = one_a_line([{"source": a, "target": b, **rest} for a, b, rest in _links(topology)])
    directed = "" if topology.arcs is None else '  "directed": true,\n'
    return (
        f'{{\n  "{VERSION_KEY}": {VERSION},\n{directed}'
        f'  "nodes": [{nodes}\n  ],\n  "edges": [{links}\n  ]\n}}\n'
    )


def _graphml(topology: Topology) -> str:
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    default = "undirected" if topology.arcs is None else "directed"
    graph = ElementTree.Element("graph", edgedefault=default)
    entries = [("node", {"id": name}, fields) for name, fields in _nodes(topology)]
    entries += [("edge", {"source": a, "target": b}, rest) for a, b, rest in _links(topology)]
    types: dict[tuple[str, str], str] = {}
    for kind, identity, fields in entries:
        element = ElementTree.SubElement(graph, kind, identity)
        for key, value in fields.items():
            ElementTree.SubElement(element, "data", key=key).text = str(value)
            types[kind, key] = (
                "string" if isinstance(value, str) else types.get((kind, key), "double")
            )
    for (kind, key), type_name in types.items():
        described = {"id": key, "for": kind, "attr.name": key, "attr.type": type_name}
        ElementTree.SubElement(root, "key", described)
    root.append(graph)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _gml(topology: Topology) -> str:
    def spelled(key: str, value: str | float) -> str:
        if not isinstance(value, str):
            # GML's real numbers need their point.
            return repr(value) if "." in repr(value) else f"{value:.1e}"
        if key in ("id", "source", "target") and value.isdecimal() and value == str(int(value)):
            return value
        safe = (c if " " <= c <= "~" and c not in '"&' else f"&#{ord(c)};" for c in value)
        return f'"{"".join(safe)}"'

    def block(kind: str, fields: dict[str, Any]) -> str:
        return f"  {kind} [ {' '.join(f'{k} {spelled(k, v)}' for k, v in fields.items())} ]\n"

    blocks = [block("node", {"id": name, "label": name} | rest) for name, rest in _nodes(topology)]
    blocks += [block("edge", {"source": a, "target": b} | rest) for a, b, rest in _links(topology)]
    directed = "" if topology.arcs is None else "  directed 1\n"
    return f"graph [\n{directed}{''.join(blocks)}]\n"


def _csv(topology: Topology) -> str:
    def cell(value: Any) -> Any:
        runs = isinstance(value, str) and FORMULA.match(value) and not PLAIN_NUMBER.fullmatch(value)
        return f"'{value}" if runs else value

    used = {key for settings in topology.edge_attributes.values() for key in settings}
    keys = [key for key in LINK_KEYS if key in used]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["source", "target", *keys])
    writer.writerows(map(cell, [a, b, *map(rest.get, keys)]) for a, b, rest in _links(topology))
    return text.getvalue()


def _edges(topology: Topology) -> str:
    def word(name: str) -> str:
        return name if name.isalnum() else '"' + name.replace('"', '""') + '"'

    lines = [
        f"{word(a)} {word(b)} {rest.get('weight', '')}".rstrip() for a, b, rest in _links(topology)
    ]
    alone = (
        name for name, links in zip(topology.names, topology.degrees, strict=True) if not links
    )
    directed = [] if topology.arcs is None else ["# directed"]
    return "\n".join([*directed, "# source target", *lines, *map(word, alone)]) + "\n"


def _matrix_market(topology: Topology) -> str:
    weights = [settings.get("weight") for _, _, settings in _links(topology)]
    weighted = any(weight is not None for weight in weights)
    # A symmetric matrix is given by its lower triangle.
    shape, entries = "symmetric", topology.edges[:, ::-1]
    if topology.arcs is not None:
        shape, entries = "general", topology.arcs
    lines = [
        f"%%MatrixMarket matrix coordinate {'real' if weighted else 'pattern'} {shape}",
        f"{topology.size} {topology.size} {len(weights)}",
    ]
    for (row, column), weight in zip(entries.tolist(), weights, strict=True):
        value = f" {1.0 if weight is None else weight}" if weighted else ""
        lines.append(f"{row + 1} {column + 1}{value}")
    return "\n".join(lines) + "\n"


# Each writer, and the attributes that it holds (None for all).
_WRITERS: dict[str, tuple[Callable[[Topology], str], tuple[str, ...] | None]] = {
    ".json": (_json, None),
    ".graphml": (_graphml, None),
    ".gml": (_gml, None),
    ".csv": (_csv, LINK_KEYS),
    ".edges": (_edges, ("weight",)),
    ".mtx": (_matrix_market, ("weight",)),
}
