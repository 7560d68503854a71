"""Which links a run used, and how many messages each carried."""

import math

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.graph.edges import edge_rows
from netqdsg.graph.membership import EVENT_NAMES, NO_PEER, Event, Membership
from netqdsg.methods.link_method import LinkMethod
from netqdsg.results.result import Result
from netqdsg.results.words import method_of


def has_no_barrier(result: Result) -> bool:
    return result.settings.get("barrier") == "none"


def link_ends(result: Result) -> tuple[Ints, Ints, Ints]:
    """For each row of the links' records: its sender, its receiver and its edge, as numbers."""
    numbers = _numbers(result)
    senders, receivers = (
        np.array([numbers[name] for name in result.records["links"][end].tolist()], dtype=int)
        for end in ("sender", "receiver")
    )
    keys = np.minimum(senders, receivers) * result.nodes + np.maximum(senders, receivers)
    known = result._topology.edges @ np.array([result.nodes, 1])
    return senders, receivers, np.searchsorted(known, keys)


def directions(result: Result) -> Ints:
    """For each edge: 1 if it is one-way, and else 2."""
    topology = result._topology
    if topology.arcs is None:
        return np.full(result.edges, 2)
    return np.bincount(edge_rows(topology.arcs, topology.edges, topology.size))


def events_of(result: Result) -> list[Event]:
    numbers = _numbers(result) if result.events else {}
    return [
        Event(
            each["round"],
            EVENT_NAMES.index(each["event"]),
            numbers[each["node"]],
            NO_PEER if each["peer"] is None else numbers[each["peer"]],
            int(each["cause"] == "events"),
        )
        for each in result.events
    ]


def messages_by_edge(result: Result) -> Floats:
    """Both ways together."""
    senders, receivers, edges = link_ends(result)
    if "messages" in result.records["links"]:
        return np.bincount(edges, result.records["links"]["messages"], result.edges).astype(float)
    # Earlier releases saved no such column.
    if has_no_barrier(result):
        return np.bincount(edges, _messages_by_row(result), result.edges).astype(float)
    if issubclass(method := method_of(result), LinkMethod) and method.variable_width:
        due = method.timetable(result.nodes, senders, receivers).count(0, result.rounds)
        return np.bincount(edges, due, result.edges).astype(float)
    return np.asarray(directions(result) * _rounds_in_use(result))


def _messages_by_row(result: Result) -> Floats:
    links = result.records["links"]
    if result.runtime != "udp":
        return np.asarray(links["packets"], float)
    # Datagrams are not messages, so this counts payloads of the usual size.
    return np.asarray(links["payload_bytes"] / math.ceil(result.bits * result.dimension / 8))


def _rounds_in_use(result: Result) -> Floats:
    if not (events := events_of(result)):
        return np.full(result.edges, float(result.rounds))
    members = Membership(result._topology, [each for each in events if each.planned])
    rounds, since = np.zeros(result.edges), 0
    for event in events:
        if event.round > since:
            rounds += (event.round - since) * members.working
            since = event.round
        members.apply(event)
    return np.asarray(rounds + (result.rounds - since) * members.working)


def _numbers(result: Result) -> dict[str, int]:
    return {name: row for row, name in enumerate(result.records["nodes"]["node"].tolist())}
