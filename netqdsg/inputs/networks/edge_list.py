"""Edge lists, under whatever titles, header or counts they have."""

import ast
import re
from typing import Any

from netqdsg.errors import InputError
from netqdsg.inputs.networks import edge_shape
from netqdsg.inputs.networks.adjacency_list import is_complete
from netqdsg.inputs.networks.attributes import AMBIGUOUS_KEYS, LINK_KEYS
from netqdsg.inputs.networks.counts import counted_nodes, starts_with_counts
from netqdsg.inputs.networks.direction import Way
from netqdsg.inputs.networks.draft import Draft
from netqdsg.inputs.networks.edge_header import (
    end_columns,
    split_heading,
    stands_apart_note,
    unnamed_ends,
)
from netqdsg.inputs.networks.numbered_lines import all_whole
from netqdsg.inputs.networks.rows import Row, Rows, fault, plain_id
from netqdsg.inputs.wording import counted


def read_edge_list(parsed: Rows, certain: bool) -> Draft:
    """With `certain`, the user has said that these are links: a line that may be one is one."""
    draft = Draft()
    draft.directed, draft.ordered = parsed.directed, not parsed.undirected
    # A comment may say so too, as in the files that we write.
    declared = len(parsed.last_comment) == 2 and bool(end_columns(parsed.last_comment, parsed.rows))
    # An adjacency list with at most one neighbour a line is an edge list with lone names anywhere.
    lone_anywhere = _lists_each_node(parsed.rows, declared)
    above, header, rows = ([], [], parsed.rows) if lone_anywhere else split_heading(parsed)
    counts = [row for row in above if all_whole(row.cells)]
    titles = [row for row in above if not all_whole(row.cells)]
    if rows and not counts and not lone_anywhere and starts_with_counts(rows, certain):
        counts, rows = rows[:1], rows[1:]
    if titles:
        draft.notes.append(f"Skipped {counted(len(titles), 'line')} above the links.")

    columns = end_columns(header, rows) or unnamed_ends(header, rows, certain)
    links, lone = _links_and_lone_names(rows, header, columns)
    ends = [row.cells[end] for row in links for end in columns]
    spelled = {cell: plain_id(cell) for cell in set(ends)}
    ends = [spelled[cell] for cell in ends]
    names = set(ends)
    if not links and titles:
        raise fault(titles[0], "is no link, and none follows", "give two nodes on each line")
    edge_shape.check_titles(titles, names)
    if lone and not lone_anywhere:
        edge_shape.check_lone_names(rows, names)
    if len(header) < 3:
        edge_shape.check_shape(links, names, certain or declared)
    edge_shape.check_names(links, ends, declared or bool(header))

    draft.add_links(ends)
    _describe_links(draft, links, header, columns)
    if two_way := parsed.two_way_lines:
        draft.ways |= {place: Way.BOTH for place, row in enumerate(links) if row.line in two_way}
    if ports := draft.join_ports():
        names = {ports.get(name, name) for name in names}
    elif not header and not declared and (doubt := stands_apart_note(rows)):
        draft.notes.append(doubt)
    if counts and (every := counted_nodes(counts, names | lone, ends)):
        for node in every:
            draft.add_node(node)
        if links:
            unlinked = counted(len(every) - len(names), "node")
            draft.notes.append(
                f"By the count on line {counts[0].line}, added {unlinked} without links."
            )
    draft.add_linked_nodes()
    for name in sorted(lone - draft.numbers.keys()):
        draft.add_node(name)
    return draft


def _lists_each_node(rows: list[Row], declared: bool) -> bool:
    if not is_complete(rows) or {len(row.cells) for row in rows} - {2} != {1}:
        return False
    # Above the links, a lone name that no link has is rather a title or a count.
    return declared or any(rows[0].cells[0] in row.cells for row in rows if len(row.cells) > 1)


def _links_and_lone_names(
    rows: list[Row], header: list[str], columns: tuple[int, int]
) -> tuple[list[Row], set[str]]:
    links, lone = [], set()
    needed, repeat = max(columns) + 1, None if all_whole(header) else header
    for row in rows:
        cells = row.cells
        if not header and "" in cells:
            row = row._replace(cells=[cell for cell in cells if cell])
        if cells == repeat:
            continue
        if len(row.cells) >= needed and row.cells[columns[0]] and row.cells[columns[1]]:
            links.append(row)
        elif header or len(cells) > 1:
            raise fault(row, "lacks one end of its link", "correct it")
        elif row.attributes:
            raise fault(
                row,
                "has attributes but no link, as in networkx's multiline adjacency lists",
                "write the graph with write_edgelist",
            )
        else:
            lone.add(plain_id(cells[0]))
        if header and len(cells) > max(len(header), 3):
            raise fault(row, "has more cells than the header", "correct it")
    return links, lone


def _describe_links(
    draft: Draft, links: list[Row], header: list[str], columns: tuple[int, int]
) -> None:
    width = max((len(row.cells) for row in links), default=0)
    keys = {place: cell for place, cell in enumerate(header) if cell and place not in columns}
    if len(header) < 3:
        keys = {2: "weight"} | {place: f"column {place + 1}" for place in range(3, width)}
        if width > 3:
            draft.notes.append(
                "Read the first three cells as two nodes and a weight: a header can name the rest."
            )
    elif not set(map(str.lower, keys.values())) & (set(LINK_KEYS) - set(AMBIGUOUS_KEYS)):
        weights = ("w", "weights", "value", "cost")
        keys = {place: "weight" if key.lower() in weights else key for place, key in keys.items()}
    for place, key in list(keys.items()):
        if key in [keys[earlier] for earlier in keys if earlier < place]:
            keys[place] = f"column {place + 1}"
    # Large files repeat a few values, so each set of them is read once.
    first_with: dict[tuple[object, ...], int] = {}
    for place, (line, cells, literal) in enumerate(links):
        if len(cells) > 2 or literal not in ("", "{}"):
            given = tuple([(key, cells[at]) for at, key in keys.items() if at < len(cells)])
            if (first := first_with.setdefault((literal, given), place)) != place:
                draft.describe_link_as(place, first)
            else:
                draft.describe_link(place, _literal(line, literal) | dict(given), line)


def _literal(line: int, literal: str) -> dict[str, Any]:
    if not literal:
        return {}
    try:
        # networkx writes numpy's numbers as calls.
        attributes = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", literal.strip()))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        attributes = None
    if not isinstance(attributes, dict):
        raise InputError(f"Line {line} has attributes that cannot be read: write {{'a': 1}}.")
    return attributes
