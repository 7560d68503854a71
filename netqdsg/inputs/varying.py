"""Reads `--varying`: a rule's name, or in Python a list of graphs or a function of the round."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from netqdsg.arrays import Bools
from netqdsg.errors import InputError, RunError, explain, unknown
from netqdsg.graph.topology import Topology
from netqdsg.graph.varying import GraphFunction, VaryingRule

_SHAPE = "give a networkx graph, or a list of pairs of nodes"
# A function is tried twice on this many rounds before the run.
_ROUNDS_TRIED = 16


def read_varying(
    value: Any, topology: Topology, rounds: int | None
) -> tuple[VaryingRule, GraphFunction | None]:
    """The rule, and the user's function if it is one. `rounds` is the run's limit, if given."""
    if isinstance(value, str):
        return _named_rule(value), None
    if callable(value):
        function = _CheckedFunction(value, topology)
        for round_ in range(min(rounds or _ROUNDS_TRIED, _ROUNDS_TRIED)):
            if (function(round_) != function(round_)).any():
                raise InputError(
                    f"The function of varying gave two graphs for round {round_}. Each worker "
                    "calls it, so it must depend on the round alone: seed any draw with the round."
                )
        return VaryingRule("function"), function
    if hasattr(value, "edges") or isinstance(value, Mapping) or not isinstance(value, Iterable):
        raise InputError("varying takes a rule, a list of graphs, or a function of the round.")
    links = _LinkFinder(topology)
    graphs = [links.find(each, f"varying[{place}]") for place, each in enumerate(value)]
    if not graphs:
        raise InputError("varying is an empty list: give at least one graph.")
    return VaryingRule("list", graphs=np.packbits(graphs, axis=1)), None


def _named_rule(text: str) -> VaryingRule:
    name, equals, share = (part.strip() for part in text.partition("="))
    if name in ("matching", "cycle") and not equals:
        return VaryingRule(name)
    if name != "drop":
        raise unknown("--varying rule", text, ("matching", "cycle", "drop=30%"))
    number = re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+) *(%?)", share)
    chance = float(number[1]) / (100 if number[2] else 1) if number else None
    if chance is None or chance > 1:
        raise InputError(f"--varying is {text!r}: give a chance, as in drop=30% or drop=0.3.")
    return VaryingRule("drop", chance)


class _LinkFinder:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._numbers = {name: number for number, name in enumerate(topology.names)}
        self._edges = {(a, b): row for row, (a, b) in enumerate(topology.edges.tolist())}

    def find(self, graph: Any, where: str) -> Bools:
        """Whether the graph has each of the topology's edges. `where` names it in an error."""
        pairs = graph.edges() if callable(getattr(graph, "edges", None)) else graph
        if isinstance(pairs, str) or not isinstance(pairs, Iterable):
            raise InputError(f"{where} is {graph!r}: {_SHAPE}.")
        used = np.zeros(len(self._edges), bool)
        for pair in pairs:
            if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
                raise InputError(f"{where} holds {pair!r}, which is no link: {_SHAPE}.")
            one, other = (self._number(end, where) for end in pair)
            if (edge := self._edges.get((min(one, other), max(one, other)))) is not None:
                used[edge] = True
            elif one != other:
                title = self._topology.title
                raise InputError(
                    f"{where} has a link from {title(one)} to {title(other)}, which the topology "
                    "lacks: add it there, or leave it out."
                )
        return used

    def _number(self, node: Any, where: str) -> int:
        if (number := self._numbers.get(str(node))) is not None:
            return number
        try:
            return self._topology.number(str(node))
        except InputError as error:
            raise InputError(f"In {where}: {error}") from None


class _CheckedFunction:
    """The user's function as a `GraphFunction`."""

    def __init__(self, function: Callable[[int], Any], topology: Topology) -> None:
        self._function, self._links = function, _LinkFinder(topology)

    def __call__(self, round_: int) -> Bools:
        try:
            graph = self._function(round_)
        except Exception as error:
            raise RunError(f"varying({round_}) raised {explain(error)}") from error
        return self._links.find(graph, f"varying({round_})")
