"""Node-link JSON as networkx, D3 and TopoHub write it. Our own format is one of these."""

import json
import re
from typing import Any

from netqdsg.errors import InputError, listing
from netqdsg.inputs.limits import MOST_NESTING, too_deep
from netqdsg.inputs.networks.attributes import node_name
from netqdsg.inputs.networks.draft import Draft
from netqdsg.inputs.wording import excerpt

VERSION_KEY = "netqdsg_topology"
VERSION = 1
_ID_WORD = re.compile(r"id$|^(key|node|number|no)$")
_KINDS_OF_NODE = {"hosts", "switches", "routers", "servers", "devices", "vertices"}
_END_KEYS = (("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v"))


def read_json(text: str) -> Draft:
    try:
        document = json.loads(text)
    except RecursionError:
        raise too_deep() from None
    except ValueError as error:
        raise InputError(f"The JSON is not valid ({error}): correct it.") from None
    level = [document]
    for _ in range(MOST_NESTING):
        members = (item.values() if isinstance(item, dict) else item for item in level)
        level = [
            inner
            for group in members
            if not isinstance(group, str | int | float | None)
            for inner in group
            if isinstance(inner, dict | list)
        ]
    if level:
        raise too_deep()
    return read_node_link(document)


def read_node_link(document: Any) -> Draft:
    parts = _lowered(_with_sections(document))
    if parts.get(VERSION_KEY, VERSION) not in (VERSION, str(VERSION)):
        raise InputError(
            f"The file is in version {excerpt(str(parts[VERSION_KEY]))} of the topology format, "
            f"and this netqdsg reads version {VERSION}: upgrade netqdsg."
        )
    # Cytoscape, the JSON Graph Format and older Freifunk maps put the same lists one level down.
    for wrapper in ("elements", "graph", "batadv"):
        if "nodes" not in parts and isinstance(parts.get(wrapper), dict):
            parts |= _lowered(parts[wrapper])
    if not {"nodes", "links", "edges"} & parts.keys():
        raise InputError("This JSON has no 'nodes' and 'links' (or 'edges'): use node-link JSON.")

    draft = Draft()
    draft.directed = parts.get("directed") in (True, "true")
    draft.ordered = not {"directed", VERSION_KEY} & parts.keys()
    nodes = _nodes(parts.get("nodes") or [])
    from_topohub = _is_from_topohub(parts, nodes)
    links = [_link(entry) for entry in _link_entries(parts, nodes)]
    key = _id_key(nodes, [end for link in links for end in link[:2]])
    for place, node in enumerate(nodes):
        if from_topohub:
            node["longitude"], node["latitude"] = node["pos"]
        if key:
            # Freifunk's maps keep a node's name and place under these keys.
            location = node.get("location")
            node = (location if isinstance(location, dict) else {}) | node
            node.setdefault("name", node.get("hostname"))
        draft.add_node(node[key] if key else _usual_id(node, place), node)
    if key:
        draft.notes.append(f"Took {key!r} for the nodes' ids, since the links name them by it.")
    if len(nodes) > 1 and not {"links", "edges", "adjacency"} & parts.keys():
        _refuse_other_lists(parts)

    names = list(draft.numbers)
    # Older D3 files refer to nodes by their place in the list.
    by_place = not any(node_name(end) in draft.numbers for link in links for end in link[:2])
    for *ends, attributes in links:
        if by_place and all(type(end) is int and 0 <= end < len(names) for end in ends):
            ends = [names[end] for end in ends]
        if from_topohub:
            attributes.setdefault("km", attributes.pop("dist", None))
        draft.add_link(ends[0], ends[1], attributes)
    return draft


def _usual_id(node: dict[str, Any], place: int) -> Any:
    return node.get("id", node.get("name", place))


def _id_key(nodes: list[dict[str, Any]], ends: list[Any]) -> str | None:
    """The key by which the links name the nodes, if not by their id, name or place."""
    wanted = set(map(node_name, ends))
    usual = {node_name(_usual_id(node, place)) for place, node in enumerate(nodes)}
    if not nodes or not wanted or (wanted <= usual and {"id", "name"} & nodes[0].keys()):
        return None
    places = [str(place) for place in range(len(nodes))]
    by_place = wanted <= usual or (all(type(end) is int for end in ends) and wanted <= set(places))
    columns = {}
    for key in nodes[0]:
        if all(isinstance(node.get(key), str | int) for node in nodes):
            column = [node_name(node[key]) for node in nodes]
            names_ids = wanted <= set(column) and column != places and _ID_WORD.search(key)
            if len(set(column)) == len(nodes) and (names_ids or not by_place):
                columns[key] = column
    found = {key: len(wanted.intersection(column)) for key, column in columns.items()}
    most = max(found.values(), default=0)
    if not most or (not by_place and most <= len(wanted & usual)):
        return None
    best = [key for key in found if found[key] == most]
    if any(columns[key] != columns[best[0]] for key in best):
        raise InputError(f"The links may name nodes by {listing(best)}: rename the right one 'id'.")
    return best[0]


def _refuse_other_lists(parts: dict[str, Any]) -> None:
    """Nodes alone may be joined by --radius, but not while their links go unread."""
    if others := [k for k, v in parts.items() if k != "nodes" and v and isinstance(v, list)]:
        raise InputError(
            f"This JSON has 'nodes' and {listing(others)}, but no 'links': rename the list of "
            "links, or remove the other lists."
        )


def _with_sections(document: Any) -> Any:
    """A bare list of links, or each node's list of neighbours, as nodes and links."""
    if isinstance(document, list):
        return {"links": document}
    if not isinstance(document, dict) or {"nodes", "links", "edges"} & _lowered(document).keys():
        return document
    if not all(isinstance(others, list) for others in document.values()):
        return document
    links = [[node, other] for node, others in document.items() for other in others]
    if (
        any(isinstance(other, dict | list) for _, other in links)
        or document.keys() <= _KINDS_OF_NODE
    ):
        return document
    names = [*document, *(other for _, other in links)]
    return {"nodes": list(dict.fromkeys(map(node_name, names))), "links": links}


def _lowered(entry: Any) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise InputError(f"The JSON has {excerpt(str(entry))} where an object belongs: correct it.")
    inner = entry.get("data")
    merged = entry | inner if isinstance(inner, dict) else entry
    return {key.strip().lower(): value for key, value in merged.items() if value is not None}


def _listed(entries: Any, kind: str) -> list[Any]:
    if not isinstance(entries, list):
        raise InputError(f"The JSON's {kind} are not a list: put them in [ ].")
    return entries


def _nodes(entries: Any) -> list[dict[str, Any]]:
    if isinstance(entries, dict):
        return [_lowered(entry or {}) | {"id": name} for name, entry in entries.items()]
    entries = _listed(entries, "nodes")
    return [_lowered(entry) if isinstance(entry, dict) else {"id": entry} for entry in entries]


def _is_from_topohub(parts: dict[str, Any], nodes: list[dict[str, Any]]) -> bool:
    """Whether `pos` is in degrees and `dist` in km. A few of its networks are only sketches."""
    graph = parts.get("graph")
    if not isinstance(graph, dict) or "stats" not in graph:
        return False
    try:
        return all(abs(x) <= 180 and abs(y) <= 90 for x, y in (node["pos"] for node in nodes))
    except (KeyError, TypeError, ValueError):
        return False


def _link_entries(parts: dict[str, Any], nodes: list[dict[str, Any]]) -> list[Any]:
    if "adjacency" in parts:
        names = [_usual_id(node, place) for place, node in enumerate(nodes)]
        return [
            {**neighbour, "source": name, "target": neighbour.get("id")}
            for name, neighbours in zip(names, _listed(parts["adjacency"], "links"), strict=False)
            for neighbour in map(_lowered, _listed(neighbours, "links"))
        ]
    return [entry for key in ("links", "edges") for entry in _listed(parts.get(key, []), key)]


def _link(entry: Any) -> tuple[Any, Any, dict[str, Any]]:
    if isinstance(entry, list) and len(entry) in (2, 3):
        extra = entry[2] if len(entry) == 3 else {}
        return entry[0], entry[1], _lowered(extra) if isinstance(extra, dict) else {"weight": extra}
    link = _lowered(entry)
    for keys in _END_KEYS:
        if all(key in link for key in keys):
            source, target = (
                end.get("id") if isinstance(end, dict) else end for end in map(link.get, keys)
            )
            return source, target, link
    raise InputError(f"The link {excerpt(str(entry))} lacks a 'source' or a 'target': add it.")
