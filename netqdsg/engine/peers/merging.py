"""Merges the answers of a subtree, so that they take about as many bytes as one node's.

The leader still gets an answer for each node. Where it only adds answers up, the nodes are all
given the mean, or the first is given the total and the others zeros. Equal answers then travel
once, and nearly equal ones compress to a few bytes.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np

from netqdsg.arrays import Floats, to_bits
from netqdsg.errors import RunError
from netqdsg.masks import ring
from netqdsg.problem.scaling import SCALING_BITS
from netqdsg.problem.traits import Traits
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError
from netqdsg.store.history import TIMING_COLUMNS
from netqdsg.store.totals import PAYLOAD_SENT, SENT

Answer: TypeAlias = tuple[set[int], Any]
"""Some nodes, and the message that each of them is taken to have sent."""

# For numbers that are only shown, and that only tune the method.
_SHOWN_BITS, _TUNING_BITS = 5, 20


def merged(group: Sequence[Answer], totals_only: bool) -> list[Answer]:
    """The messages are of one kind. Without `totals_only`, all that steers a fit stays exact."""
    by_node = {node: message for nodes, message in group for node in nodes}
    nodes = sorted(by_node)
    messages = [by_node[node] for node in nodes]
    steps = _ALWAYS.get(type(messages[0]), ())
    steps += _WITH_TOTALS_ONLY.get(type(messages[0]), ()) if totals_only else ()
    if not steps:
        return list(group)
    try:
        for step in steps:
            messages = step(messages)
    except (IndexError, RunError, TypeError, ValueError):
        raise ProtocolError("its answers do not fit those of the other peers") from None
    return [({node}, message) for node, message in zip(nodes, messages, strict=True)]


def _total_first(messages: list[Any], **totals: Any) -> list[Any]:
    totals = {name: total for name, total in totals.items() if total is not None}
    zeros = {name: np.zeros_like(total) for name, total in totals.items()}
    return [replace(messages[0], **totals), *(replace(each, **zeros) for each in messages[1:])]


def _sum(messages: list[Any], name: str, add: np.ufunc = np.add) -> Any:
    values = [getattr(each, name) for each in messages]
    return None if values[0] is None else add.reduce(values)


def _timings(messages: list[Any]) -> list[Any]:
    """Each node and round gets the mean."""
    timings = [each.timings for each in messages]
    if len(set(map(len, timings))) > 1 or not timings[0]:
        return messages
    mean = np.reshape(timings, (-1, len(TIMING_COLUMNS))).mean(axis=0)
    mean[:3] = to_bits(mean[:3], _SHOWN_BITS)
    even = np.rint(mean).astype(int).tolist() * (len(timings[0]) // len(mean))
    return [replace(each, timings=even) for each in messages]


def _counters(messages: list[Any]) -> list[Any]:
    """Peers keep no record of single links, so only the sums of what was sent are left."""
    counters = [each.counters for each in messages if each.counters]
    if len(counters) < len(messages):
        return messages
    blank = [replace(each, links=0 * each.links, nodes=0 * each.nodes) for each in counters]
    for column in (SENT, PAYLOAD_SENT):
        blank[0].links[0, column] = sum(each.links[:, column].sum() for each in counters)
    return [replace(each, counters=own) for each, own in zip(messages, blank, strict=True)]


def _prepared(messages: list[m.Prepared]) -> list[m.Prepared]:
    return _total_first(messages, sums=_sum(messages, "sums"))


def _surveyed(messages: list[m.Surveyed]) -> list[m.Surveyed]:
    parts = [each.moments for each in messages]
    whole = parts[0].concatenate(parts)
    mean, variance = whole.pooled()
    # They only scale the columns, which changes no answer.
    squares: Floats = to_bits(variance * whole.totals.sum(), SCALING_BITS)
    pooled = _total_first(
        [replace(each, sparse=whole.sparse) for each in parts],
        counts=_sum(parts, "counts"),
        means=to_bits(mean, SCALING_BITS, np.sqrt(variance))[None],
        squares=squares[None],
        weights=_sum(parts, "weights"),
    )
    return [replace(each, moments=own) for each, own in zip(messages, pooled, strict=True)]


def _traits(messages: list[Traits]) -> list[Traits]:
    names = [each.name for each in fields(Traits) if each.name != "rows"]
    means: dict[str, Any] = {
        name: to_bits(_sum(messages, name) / len(messages), _TUNING_BITS) for name in names
    }
    if np.isnan([means["value"], means["slope"]]).any():
        return messages  # So that the error names the node.
    return [replace(each, **means) for each in messages]


def _evaluated(messages: list[m.Evaluated]) -> list[m.Evaluated]:
    # Held-out rows are scored node by node.
    holds_out = any(len(each.scores) > 1 for each in messages)
    return _total_first(
        messages,
        losses=_sum(messages, "losses"),
        scores=None if holds_out else _sum(messages, "scores"),
        class_sides=_sum(messages, "class_sides", np.bitwise_or),
        gradient=_sum(messages, "gradient"),
    )


def _masked(messages: list[m.MaskedSum]) -> list[m.MaskedSum]:
    total = ring.add(each.message for each in messages)
    return [m.MaskedSum(total), *[m.MaskedSum(bytes(len(total)))] * (len(messages) - 1)]


_Steps: TypeAlias = dict[type, tuple[Callable[[list[Any]], list[Any]], ...]]
_ALWAYS: _Steps = {
    m.Report: (_timings,),
    m.Saved: (_timings, _counters),
    m.Aborted: (_counters,),
    m.Evaluated: (_evaluated,),
    m.MaskedSum: (_masked,),
}
_WITH_TOTALS_ONLY: _Steps = {
    m.Prepared: (_prepared,),
    m.Surveyed: (_surveyed,),
    Traits: (_traits,),
}
