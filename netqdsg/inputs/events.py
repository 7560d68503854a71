"""The CSV file of `--events`: nodes that leave and join, and links that go down and up."""

import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from netqdsg.errors import InputError, unknown
from netqdsg.graph.edges import pair_keys
from netqdsg.graph.membership import DOWN, EVENT_NAMES, JOIN, LEAVE, NO_PEER, UP, Event, Membership
from netqdsg.graph.topology import Topology
from netqdsg.inputs.files import naming
from netqdsg.inputs.text import read_text
from netqdsg.inputs.wording import excerpt, tidy

_COLUMNS = ("round", "event", "node", "peer")
_HEADER = f"start it with the line {','.join(_COLUMNS)}"
_ALREADY = {
    LEAVE: "has already left",
    JOIN: "is already there",
    DOWN: "is already down",
    UP: "is already up",
}


def read_events(path: str | os.PathLike[str], topology: Topology) -> list[Event]:
    """The events by round, and within a round in the file's order."""
    text = read_text(path)
    with naming(Path(path)):
        links, events = set(pair_keys(topology.edges, topology.size).tolist()), []
        for line, cells in _rows(text):
            try:
                events.append((_event(cells, topology, links), line))
            except InputError as error:
                raise InputError(f"Line {line}: {error}") from None
        events.sort(key=lambda each: each[0].round)
        _refuse_repeats(events, topology)
        plan = [event for event, _ in events]
        _refuse_an_empty_network(plan, topology)
    return plan


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its cells by column."""
    separator = re.search(r"(?im)^\W*(?:round|event|node|peer)[\"' ]*([,;\t|])", text)
    reader = csv.reader(
        io.StringIO(text, newline=""),
        delimiter=separator[1] if separator else ",",
        skipinitialspace=True,
        strict=True,
    )
    header: list[str] = []
    try:
        for row in reader:
            cells = list(map(tidy, row))
            # A spreadsheet's #REF! is no comment.
            if not any(cells) or re.match(r"#(\s|$)" if header else "#|sep=.?$", cells[0]):
                continue
            if not header:
                header = _header(cells)
            elif any(cells[len(header) :]):
                raise InputError(f"Line {reader.line_num} has more cells than the header.")
            else:
                yield reader.line_num, dict(zip(header, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} is not CSV ({error}).") from None
    if not header:
        raise InputError(f"The file is empty: {_HEADER}.")


def _header(cells: list[str]) -> list[str]:
    names = [cell.lower() for cell in cells]
    for name in _COLUMNS:
        if names.count(name) > 1:
            raise InputError(f"There are two columns {name!r}: keep one.")
        if name not in names and name != "peer":
            raise InputError(f"There is no column {name!r}: {_HEADER}.")
    return names


def _event(cells: dict[str, str], topology: Topology, links: set[int]) -> Event:
    when, name, node, peer = (cells.get(column, "") for column in _COLUMNS)
    # Programs write 100 as 100.0 or 1e+02, but 1.000 may well mean a thousand.
    number = re.fullmatch(r"[0-9]{1,12}(\.00?)?|[0-9](\.[0-9]+)?[eE]\+?0?[0-9]", when)
    if not (number and float(when).is_integer()):
        raise InputError(f"The round is {excerpt(when)}: give a whole number from 0.")
    if name.lower() not in EVENT_NAMES:
        raise unknown("event", name, EVENT_NAMES)
    event = Event(int(float(when)), EVENT_NAMES.index(name.lower()), _node(node, topology))
    if event.kind in (LEAVE, JOIN):
        if peer:
            raise InputError(f"{name} is for a node: leave the peer out, or use down or up.")
        return event
    if not peer:
        raise InputError(f"{name} is for a link: give its other end as the peer.")
    event = event._replace(peer=_node(peer, topology))
    if pair_keys(np.array([event.subject]), topology.size)[0] not in links:
        raise InputError(f"{_subject(event, topology)} is not in the network: add it there.")
    return event


def _node(name: str, topology: Topology) -> int:
    # pandas writes a column of whole numbers that has gaps, as `peer` does, as 3.0.
    plain = name.removesuffix(".0")
    return topology.number(plain if name not in topology.names and plain.isdecimal() else name)


def _subject(event: Event, topology: Topology) -> str:
    if event.peer == NO_PEER:
        return f"Node {topology.title(event.node)}"
    return f"The link from {topology.title(event.node)} to {topology.title(event.peer)}"


def _refuse_repeats(events: list[tuple[Event, int]], topology: Topology) -> None:
    last: dict[tuple[int, int], tuple[int, int]] = {}
    for event, line in events:
        kind, earlier = last.get(event.subject, (None, 0))
        if kind == event.kind:
            raise InputError(
                f"Line {line}: {_subject(event, topology)} {_ALREADY[kind]}, by line {earlier}: "
                "take one of them out."
            )
        last[event.subject] = event.kind, line


def _refuse_an_empty_network(plan: list[Event], topology: Topology) -> None:
    members, waiting = Membership(topology, plan), plan[::-1]
    for round_ in sorted({0, *(event.round for event in plan)}):
        while waiting and waiting[-1].round == round_:
            members.apply(waiting.pop())
        if not members.present.any():
            raise InputError(f"No node is there in round {round_}: keep at least one.")
