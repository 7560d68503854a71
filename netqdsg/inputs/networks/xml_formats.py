"""GraphML, and the two XML formats that are mistaken for it: GEXF and SNDlib's."""

import io
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from netqdsg.errors import InputError
from netqdsg.inputs.limits import MOST_NESTING, too_deep
from netqdsg.inputs.networks.direction import Way, stated_way
from netqdsg.inputs.networks.draft import Draft


def read_xml(text: str) -> Draft:
    root = _parse(text)
    readers = {"graphml": _read_graphml, "gexf": _read_gexf, "network": _read_sndlib}
    if root.tag not in readers:
        raise InputError(f"This XML holds <{root.tag}>, not a network: export it as GraphML.")
    return readers[root.tag](root)


def _parse(text: str) -> Element:
    """The tree, with namespaces taken off its tags."""
    depth = 0
    body = text.lstrip()
    try:
        for event, element in iterparse(io.StringIO(body), events=("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > MOST_NESTING:
                raise too_deep()
            if event == "end":
                element.tag = element.tag.rpartition("}")[2].lower()
    except DefusedXmlException:
        raise InputError(
            "The XML declares entities, which are not expanded: remove its DOCTYPE."
        ) from None
    except ParseError as error:
        raise InputError(f"The XML is not well formed ({error}): correct or export it.") from None
    root: Element = element
    return root


def _needed(element: Element, attribute: str) -> str:
    value = element.get(attribute, element.findtext(attribute))
    if value is None:
        raise InputError(f"A <{element.tag}> has no {attribute}: give each one its {attribute}.")
    return value


def _read_graphml(root: Element) -> Draft:
    graphs = root.findall("graph")
    if len(graphs) != 1:
        raise InputError(f"The file holds {len(graphs)} graphs: keep one in each file.")
    if root.find(".//hyperedge") is not None:
        raise InputError("The graph has hyperedges: replace each by links between two nodes.")
    names: dict[str | None, str] = {}
    defaults: dict[str, dict[str, Any]] = {"node": {}, "edge": {}}
    for key in root.findall("key"):
        names[key.get("id")] = name = key.get("attr.name", key.get("id", ""))
        for kind, values in defaults.items():
            if key.get("for", "all") in (kind, "all") and key.findtext("default"):
                values[name] = key.findtext("default")

    def attributes(element: Element) -> dict[str, Any]:
        values = dict(defaults[element.tag])
        for data in element.findall("data"):
            if len(data):
                values = _yed_attributes(data) | values
            else:
                values[names.get(data.get("key"), data.get("key", ""))] = data.text
        return values

    draft = Draft()
    linked: set[str] = set()
    directed = "true" if graphs[0].get("edgedefault") == "directed" else "false"
    for edge in graphs[0].iter("edge"):
        ends = _needed(edge, "source"), _needed(edge, "target")
        linked.update(ends)
        draft.directed |= edge.get("directed", directed) == "true"
        way = stated_way({"directed": edge.get("directed", directed)})
        draft.add_link(*ends, attributes(edge), way=way)
    for node in graphs[0].iter("node"):
        # A node that only holds a graph is a box drawn round other nodes.
        if node.find("graph") is None or node.get("id") in linked:
            draft.add_node(_needed(node, "id"), attributes(node))
    return draft


def _yed_attributes(data: Element) -> dict[str, Any]:
    geometry = data.find(".//geometry")
    place = None if geometry is None else geometry.attrib
    return {"label": data.findtext(".//nodelabel"), "graphics": place}


def _read_gexf(root: Element) -> Draft:
    titles = {
        (group.get("class"), attribute.get("id")): attribute.get("title")
        for group in root.iter("attributes")
        for attribute in group
    }

    def attributes(element: Element) -> dict[Any, Any]:
        values: dict[Any, Any] = {
            titles.get((element.tag, value.get("for"))): value.get("value")
            for value in element.findall("attvalues/attvalue")
        }
        if (position := element.find("position")) is not None:
            values["position"] = position.attrib
        return values | element.attrib

    draft = Draft()
    draft.directed = root.find("graph[@defaultedgetype='directed']") is not None
    usual = Way.FORWARD if draft.directed else Way.BOTH
    for node in root.iter("node"):
        draft.add_node(_needed(node, "id"), attributes(node))
    for edge in root.iter("edge"):
        draft.directed |= edge.get("type") == "directed"
        draft.add_link(
            _needed(edge, "source"), _needed(edge, "target"), attributes(edge), way=usual
        )
    return draft


def _read_sndlib(root: Element) -> Draft:
    draft = Draft()
    on_earth = root.find(".//nodes[@coordinatesType='geographical']") is not None
    across, up = ("longitude", "latitude") if on_earth else ("x", "y")
    for node in root.iter("node"):
        place = {across: node.findtext(".//x"), up: node.findtext(".//y")}
        draft.add_node(_needed(node, "id"), place)
    for link in root.iter("link"):
        draft.add_link(_needed(link, "source"), _needed(link, "target"))
    return draft
