"""Text formats that announce their contents: Matrix Market, SNDlib, Pajek and DIMACS."""

import re

from netqdsg.errors import InputError
from netqdsg.graph.edges import check_size
from netqdsg.inputs.networks.direction import Way
from netqdsg.inputs.networks.draft import Draft
from netqdsg.inputs.networks.numbered_lines import (
    bad_line,
    check_count,
    content_lines,
    numbered_nodes,
    whole_numbers,
)
from netqdsg.inputs.networks.rows import words
from netqdsg.inputs.numbers import any_number


def read_matrix_market(text: str) -> Draft:
    """Not by scipy, which allocates what the size line claims and mirrors the entries."""
    banner = text.lstrip().partition("\n")[0].lower().split()
    lines = list(content_lines(text, "%"))
    if not lines:
        raise InputError("The Matrix Market file has no size line: fetch it again.")
    dense = "array" in banner
    mirrored = bool({"symmetric", "skew-symmetric", "hermitian"} & set(banner))
    size, columns, *claimed = whole_numbers(*lines[0], 2 if dense else 3)
    if size != columns:
        raise InputError(f"The matrix is {size} by {columns}: a network needs a square one.")
    below = int("skew-symmetric" in banner)
    expected = (
        claimed[0] if claimed else size * (size + 1 - 2 * below) // 2 if mirrored else size**2
    )
    draft = numbered_nodes(size, expected)
    check_count(lines[0][0], expected, len(lines) - 1, "entries")
    draft.directed = not mirrored
    places = ((i, j) for j in range(size) for i in range(j + below if mirrored else 0, size))
    for number, line in lines[1:]:
        cells = line.split()
        if dense:
            row, column = (index + 1 for index in next(places))
        else:
            row, column = whole_numbers(number, line, 2)
            cells = cells[2:]
        values = [any_number(cell) for cell in cells]
        if None in values:
            raise bad_line(number, line, "a matrix entry")
        if not values or any(values):
            draft.add_link(row, column, {"weight": values[0]} if len(values) == 1 else None)
    return draft


def read_sndlib(text: str) -> Draft:
    draft = Draft()
    section = None
    for number, line in content_lines(text, "#?"):
        line = line.partition("#")[0].strip()
        if opening := re.fullmatch(r"(NODES|LINKS)\s*\(", line, re.IGNORECASE):
            section = opening[1].upper()
        elif line == ")":
            section = None
        elif section:
            entry = re.match(r"([^\s(]+)\s*(?:\(\s*([^\s)]+)\s+([^\s)]+)\s*\)|$)", line)
            if not entry or (section == "LINKS" and not entry[2]):
                raise bad_line(number, line, "'name ( first second )'")
            if section == "NODES":
                draft.add_node(entry[1], {"longitude": entry[2], "latitude": entry[3]})
            else:
                capacity = line[entry.end() :].split()[:1]
                draft.add_link(entry[2], entry[3], dict(zip(["capacity"], capacity, strict=False)))
    if section:
        raise InputError(f"The {section} section never closes: the file is cut, fetch it again.")
    return draft


def read_pajek(text: str) -> Draft:
    draft = Draft()
    section, size = "", 0
    described: dict[str, dict[str, str]] = {}
    for number, line in content_lines(text, "%#"):
        cells, way = words(line), Way.FORWARD if section.startswith("*arcs") else Way.BOTH
        if line.startswith("*"):
            section = cells[0].lower()
            draft.directed |= section.startswith("*arcs")
            if section == "*vertices":
                (size,) = whole_numbers(number, " ".join(cells[1:]), 1)
                check_size(size)
            elif section == "*matrix":
                raise InputError("Pajek's *Matrix is not read: save the network with *Edges.")
        elif section == "*vertices":
            described[cells[0]] = dict(zip(("label", "x", "y"), cells[1:], strict=False))
        elif section in ("*edges", "*arcs"):
            source, target = whole_numbers(number, line, 2)
            # After the weight come pairs of a key and a value.
            attributes = dict(zip(["weight", *cells[3::2]], cells[2::2], strict=False))
            draft.add_link(source, target, attributes, number, way)
        elif section in ("*edgeslist", "*arcslist"):
            for neighbour in cells[1:]:
                draft.add_link(cells[0], neighbour, way=way)
    first = 0 if "0" in described else 1
    for node in range(first, first + size):
        draft.add_node(node, described.get(str(node)))
    return draft


def read_dimacs(text: str) -> Draft:
    draft = Draft()
    top, claimed, found = 0, 0, 0
    for number, line in content_lines(text, "c"):
        kind, *cells = line.split()
        if kind == "p":
            if top:
                raise InputError(f"Line {number} starts a second graph: keep one in a file.")
            top, (size, claimed) = number, whole_numbers(number, " ".join(cells[1:]), 2)
            draft = numbered_nodes(size, claimed)
        elif kind in ("e", "a"):
            draft.directed |= kind == "a"
            found += 1
            source, target = whole_numbers(number, " ".join(cells), 2)
            weight = dict(zip(["weight"], cells[2:], strict=False))
            draft.add_link(source, target, weight, way=Way.FORWARD if kind == "a" else Way.BOTH)
        elif kind != "n":
            raise bad_line(number, line, "'e first second'")
    # Published files count a link once or twice, whichever way they list it.
    if top and claimed not in (2 * found, found / 2):
        check_count(top, claimed, found, "links")
    return draft
