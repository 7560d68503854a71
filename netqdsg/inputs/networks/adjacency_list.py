"""Adjacency lists: a node and its neighbours on each line."""

import re

from netqdsg.errors import InputError
from netqdsg.inputs.networks.counts import counted_nodes
from netqdsg.inputs.networks.draft import Draft
from netqdsg.inputs.networks.numbered_lines import all_whole
from netqdsg.inputs.networks.rows import Row, fault
from netqdsg.inputs.numbers import is_number
from netqdsg.inputs.wording import excerpt, tidy

_SECTION_WORDS = {"nodes", "links", "edges", "vertices"}
_SYNTAX = re.compile(r"[={}]|->|:$|^\w+\([\d.]+\)$|^\d+:[\d.]+$")
_WANTED = "give a node and then only its neighbours"


def is_complete(rows: list[Row]) -> bool:
    """Whether every node that is named starts exactly one row."""
    firsts: set[str] = set()
    for row in rows:
        if row.cells[0] in firsts:
            return False
        firsts.add(row.cells[0])
    return all(firsts.issuperset(row.cells) for row in rows)


def lists_neighbours(rows: list[Row]) -> bool:
    """Whether each row is plainly a node and all its neighbours, not a link and its weight."""
    rows = _split_counts(rows)[1]
    widths = {len(row.cells) for row in rows}
    if max(widths) < 3 or not is_complete(rows):
        return False
    neighbours = {row.cells[0]: set(row.cells[1:]) for row in rows}
    mutual = all(node in neighbours[other] for node in neighbours for other in neighbours[node])
    if widths == {2, 3} and not mutual:
        raise InputError(
            "The third cells may be weights or more neighbours: add --format edges or adjlist."
        )
    return mutual or len(widths) > 1


def shares_no_name(lists: list[list[str]]) -> bool:
    """Whether no name comes twice, as in `key: value` settings, and unlike in a network."""
    names = [name for cells in lists for name in cells]
    return sum(len(cells) > 1 for cells in lists) > 1 and len(set(names)) == len(names)


def may_list_neighbours(rows: list[Row]) -> bool:
    """Whether it is safe to suggest this format for rows that are no edge list."""
    firsts = {row.cells[0] for row in rows}
    others = {cell for row in rows for cell in row.cells[1:]}
    widths = {len(row.cells) for row in rows[1:]}
    if (
        len(firsts) < len(rows)
        or max(widths, default=0) < 3
        or 2 * len(others & firsts) < len(others)
    ):
        return False
    try:
        read_adjacency_list(rows)
    except InputError:
        return False
    return len(widths) > 1 or not any(map(is_number, others))


def read_adjacency_list(rows: list[Row]) -> Draft:
    counts, rows = _split_counts(rows)
    _check(rows)
    draft = Draft()
    draft.ordered = True
    draft.notes.append("Read each line as a node and its neighbours.")
    ends = [tidy(end) for _, (node, *rest), _ in rows for n in rest if n for end in (node, n)]
    for name in dict.fromkeys(row.cells[0] for row in rows):
        draft.add_node(name)
    draft.add_links(ends)
    draft.join_ports()
    draft.add_linked_nodes()
    if counts:
        for node in counted_nodes(counts, set(draft.numbers), ends):
            if str(node) not in draft.numbers:
                draft.add_node(node)
    return draft


def _split_counts(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """A first row of counts starts with the number of rows below it, and is no row of theirs."""
    first = rows[0].cells
    if len(rows) < 3 or len(first) > 2 or not all_whole(first):
        return [], rows
    starts = {row.cells[0] for row in rows[1:]}
    named = {cell for row in rows[1:] for cell in row.cells}
    if int(first[0]) in (len(starts), len(named)):
        is_counts = first[0] in starts or first[0] not in named
    else:
        is_counts = first[0] in starts and len(starts) == len(rows) - 1
    return (rows[:1], rows[1:]) if is_counts else ([], rows)


def _check(rows: list[Row]) -> None:
    firsts = {row.cells[0] for row in rows}
    named = {cell for row in rows for cell in row.cells[1:] if cell}
    numbered = 5 * sum(not name.isdecimal() for name in firsts) < len(firsts)
    strays = {name for name in named - firsts if numbered and not name.isdecimal()}
    strays |= {name for name in named | firsts if _SYNTAX.search(name)}
    for name in firsts - named:
        if name.lower() in _SECTION_WORDS or (numbered and not name.isdecimal()):
            strays.add(name)
    titles = {cells[0] for _, cells, _ in rows if len(cells) == 1 and " " in cells[0]} - named
    strays |= titles if not any(" " in name for name in named) else set()
    for row in rows:
        if row.attributes:
            raise fault(row, "has attributes, which an adjacency list cannot hold", _WANTED)
        if stray := next((cell for cell in row.cells if cell in strays), None):
            raise fault(row, f"has {excerpt(stray)}, which is unlike a node", _WANTED)
        if not row.cells[0]:
            raise fault(row, "starts with no node", _WANTED)
    if len(rows) > 3 and all(row.cells[1:2] == [str(len(row.cells) - 2)] for row in rows):
        raise fault(rows[0], "counts its neighbours in its second cell, as all lines do", _WANTED)
