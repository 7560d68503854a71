"""`--varying`: which links each round uses, and that round's weights.

A round's graph is a pure function of the rule, the seed and the round. So every worker finds it
alone, and the coordinator sends nothing for it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints, Octets
from netqdsg.graph.weights import arc_weights
from netqdsg.noise import Noise, Purpose

GraphFunction = Callable[[int], Bools]
"""From a round to whether it uses each edge."""

# Rounds are worked out in blocks, since on small graphs numpy's time goes into being called.
_MOST_ROUNDS, _MOST_CELLS = 128, 1 << 15


@dataclass(frozen=True, eq=False)
class VaryingRule:
    """What the user asked for."""

    kind: str
    """matching, cycle, drop, list or function."""
    chance: float = 0.0
    """For `drop`."""
    graphs: Octets | None = None
    """For `list`: a row for each graph, with a packed bit for each edge."""


@dataclass(frozen=True, eq=False)
class VaryingSpec:
    """All that a worker needs in order to find each round's graph during a stage."""

    rule: VaryingRule
    seed: int
    nodes: int
    edges: Ints
    weight_rule: str
    given_weights: Floats
    idle: Ints
    """The directions that are out of use in every round, each as 2·edge + the end that hears."""


class VaryingGraph:
    """The graphs of the rounds before `last`. `function` is the user's, if the rule has one."""

    def __init__(self, spec: VaryingSpec, function: GraphFunction | None, last: int) -> None:
        self.spec, self._function, self._last = spec, function, last
        self._ways = np.ones((len(spec.edges), 2), bool)
        self._ways.ravel()[spec.idle] = False
        self._working = np.flatnonzero(self._ways.any(axis=1))
        most = max(_MOST_CELLS // max(len(spec.edges), spec.nodes), 1)
        self._block_size = 1 if function else min(most, _MOST_ROUNDS)
        self._blocks: dict[int, Floats] = {}

    def weights(self, round_: int) -> Floats:
        """The weight of each direction, numbered as in `VaryingSpec.idle`. It is 0 if unused."""
        number, place = divmod(round_, self._block_size)
        if (block := self._blocks.get(number)) is None:
            # Under a local barrier, a worker's nodes may be a few rounds apart.
            if len(self._blocks) >= 16:
                del self._blocks[next(iter(self._blocks))]
            rounds = np.arange(self._block_size) + number * self._block_size
            block = self._blocks[number] = self.weights_of(rounds)
        weights: Floats = block[place]
        return weights

    def weights_of(self, rounds: Ints) -> Floats:
        """The same, with a row for each of these rounds."""
        spec, used = self.spec, self._edges_used(rounds)[:, :, None] & self._ways
        weights = arc_weights(spec.weight_rule, spec.nodes, spec.edges, used, spec.given_weights)
        return weights.reshape(len(rounds), -1)

    def ever_used(self) -> Bools:
        """For each edge: whether any round may use it. A function may use them all."""
        rule = self.spec.rule
        if rule.graphs is not None:
            return np.asarray(self._listed.any(axis=0))
        return np.full(len(self.spec.edges), rule.chance < 1)

    @property
    def period(self) -> int | None:
        """After how many rounds the graphs repeat, if they do."""
        return len(self._listed) if self.spec.rule.kind in ("list", "cycle") else None

    def _edges_used(self, rounds: Ints) -> Bools:
        spec = self.spec
        if self.period:
            return self._listed[rounds % self.period]
        used = np.zeros((len(rounds), len(spec.edges)), bool)
        if self._function:
            for place in np.flatnonzero(rounds < self._last).tolist():
                used[place] = self._function(int(rounds[place]))
            return used
        draws = Noise(spec.seed, Purpose.VARYING, rounds).uniform(0, len(spec.edges))
        if spec.rule.kind == "drop":
            return draws >= spec.rule.chance
        working = self._working
        used[:, working] = greedy_matchings(spec.nodes, spec.edges[working], draws[:, working])
        return used

    @cached_property
    def _listed(self) -> Bools:
        """For `list` and `cycle`: a row for each graph in turn."""
        spec, working = self.spec, self._working
        if spec.rule.graphs is not None:
            return np.unpackbits(spec.rule.graphs, axis=1, count=len(spec.edges)).astype(bool)
        colours = edge_colours(spec.nodes, spec.edges[working])
        used = np.zeros((colours.max(initial=0) + 1, len(spec.edges)), bool)
        used[colours, working] = True
        return used


def greedy_matchings(nodes: int, edges: Ints, priorities: Floats) -> Bools:
    """For each row of `priorities`: the maximal matching that takes edges in rising order of it."""
    ends = (edges + nodes * np.arange(len(priorities))[:, None, None]).reshape(-1, 2)
    ranks = np.argsort(np.argsort(priorities, axis=1, kind="stable"), axis=1).ravel()
    chosen, matched = np.zeros(len(ends), bool), np.zeros(nodes * len(priorities), bool)
    left = np.arange(len(ends))
    while len(left):
        # An edge that comes before all others at both of its ends is taken in any case.
        (one, other), own = ends[left].T, ranks[left]
        first = np.full(len(matched), len(edges))
        np.minimum.at(first, one, own)
        np.minimum.at(first, other, own)
        taken = left[(first[one] == own) & (first[other] == own)]
        chosen[taken] = matched[ends[taken]] = True
        left = left[~(matched[one] | matched[other])]
    return chosen.reshape(priorities.shape)


def edge_colours(nodes: int, edges: Ints) -> Ints:
    """Gives each edge in turn the lowest colour that no other edge has at either of its ends."""
    taken, colours = [0] * nodes, []
    for one, other in edges.tolist():
        both = taken[one] | taken[other]
        free = ~both & (both + 1)
        taken[one], taken[other] = taken[one] | free, taken[other] | free
        colours.append(free.bit_length() - 1)
    return np.array(colours, int)
