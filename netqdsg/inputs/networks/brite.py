"""BRITE's own output. Its lengths are in km, delays in ms and bandwidths in Mbit/s."""

import re

from netqdsg.errors import InputError
from netqdsg.inputs.networks.direction import Way
from netqdsg.inputs.networks.draft import Draft
from netqdsg.inputs.networks.numbered_lines import (
    bad_line,
    check_count,
    content_lines,
    whole_numbers,
)
from netqdsg.inputs.numbers import any_number

BRITE_MARK = r"^[ \t]*Topology:\s*\(\s*(\d{1,20})\s+Nodes,\s*(\d{1,20})\s+Edges"
_SECTION = re.compile(r"(Nodes|Edges):\s*\(\s*(\d{1,20})\s*\):?", re.IGNORECASE)


def read_brite(text: str) -> Draft:
    claims: list[tuple[int, str, int]] = []
    sections: dict[str, list[tuple[int, str]]] = {}
    rows = None
    for number, line in content_lines(text, "#"):
        if opening := _SECTION.fullmatch(line):
            rows = sections.setdefault(opening[1].lower(), [])
            claims.append((number, opening[1].lower(), int(opening[2])))
        elif rows is not None:
            rows.append((number, line))
        elif counts := re.match(BRITE_MARK, line, re.IGNORECASE):
            claims += [(number, "nodes", int(counts[1])), (number, "edges", int(counts[2]))]
    if len(sections) < 2:
        raise InputError("BRITE has a 'Nodes: ( n )' and an 'Edges: ( m )' section: add both.")
    for number, kind, claimed in claims:
        check_count(number, claimed, len(sections[kind]), kind)

    draft = Draft()
    for number, line in sections["nodes"]:
        (node,) = whole_numbers(number, line, 1)
        draft.add_node(node, dict(zip("xy", line.split()[1:], strict=False)))
    for number, line in sections["edges"]:
        _, source, target = whole_numbers(number, line, 3)
        cells = line.split()
        if len(cells) < 6:
            raise bad_line(number, line, "id, from, to, length, delay and bandwidth")
        draft.directed |= cells[-1] == "D"
        given = zip(("km", "delay (ms)", "rate (Mbit)"), cells[3:], strict=False)
        # BRITE writes -1 for what it has not worked out, such as delays between ASes.
        known = {key: cell for key, cell in given if any_number(cell) != -1}
        draft.add_link(source, target, known, number, Way.FORWARD if cells[-1] == "D" else Way.BOTH)
    return draft
