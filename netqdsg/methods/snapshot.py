"""Nodes' state at the end of a round, in a form that can be split among workers and joined."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints, spans


@dataclass(frozen=True, eq=False)
class NodeArrays:
    """Arrays by name, whose rows belong to some nodes in turn."""

    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    counts: dict[str, Ints] = field(default_factory=dict)
    """Each node's number of rows, for the arrays that do not have one for each node."""

    def take(self, places: Ints) -> "NodeArrays":
        """The part that belongs to the nodes at these places, in that order."""
        arrays = {key: self.rows_of(key, places) for key in self.arrays}
        return NodeArrays(arrays, {key: counts[places] for key, counts in self.counts.items()})

    def rows_of(self, key: str, places: Ints) -> NDArray[Any]:
        """The same for one array."""
        return self.arrays[key][spans(self.counts[key], places) if key in self.counts else places]

    @classmethod
    def concatenate(cls, parts: Sequence["NodeArrays"]) -> "NodeArrays":
        """The parts' nodes, one part after another. A part has no rows for a key that it lacks."""
        arrays, counts, first = {}, {}, parts[0]
        parts = [part._with_keys_of(first) for part in parts]
        for key in parts[0].arrays:
            arrays[key] = np.concatenate([part.arrays[key] for part in parts])
            if any(key in part.counts for part in parts):
                counts[key] = np.concatenate([part.counts_of(key) for part in parts])
        return cls(arrays, counts)

    def _with_keys_of(self, other: "NodeArrays") -> "NodeArrays":
        if other.arrays.keys() <= self.arrays.keys() or not self.arrays:
            return self
        return self.over(other.without_rows(len(self.counts_of(next(iter(self.arrays))))))

    def only(self, keys: Sequence[str]) -> "NodeArrays":
        counts = {key: each for key, each in self.counts.items() if key in keys}
        return NodeArrays({key: self.arrays[key] for key in keys}, counts)

    def without_rows(self, nodes: int) -> "NodeArrays":
        """The same keys, for this many nodes that have no rows."""
        arrays = {key: array[:0] for key, array in self.arrays.items()}
        return NodeArrays(arrays, {key: np.zeros(nodes, int) for key in arrays})

    def over(self, other: "NodeArrays") -> "NodeArrays":
        """These arrays, and those of `other` whose keys they lack."""
        counts = {key: each for key, each in other.counts.items() if key not in self.arrays}
        return NodeArrays(other.arrays | self.arrays, counts | self.counts)

    def padded(self, key: str) -> NDArray[Any]:
        """An array that has at most one row for each node, with NaN for a node that has none."""
        rows, counts = self.arrays[key], self.counts_of(key)
        if counts.all():
            return rows
        whole = np.full((len(counts), *rows.shape[1:]), np.nan, rows.dtype)
        whole[counts > 0] = rows
        return whole

    def counts_of(self, key: str) -> Ints:
        """Each node's number of rows."""
        return self.counts.get(key, np.ones(len(self.arrays[key]), int))

    @classmethod
    def of_one_node(cls, arrays: dict[str, Floats]) -> "NodeArrays":
        """Arrays whose rows all belong to the same node."""
        return cls(arrays, {key: np.array([len(a)]) for key, a in arrays.items() if len(a) != 1})


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that some nodes need in order to go on, and their answers so far."""

    state: NodeArrays
    """The method's."""
    references: NodeArrays
    """The codec's, kept apart so that a method may use any key."""
    outputs: NDArray[Any]
    saturated: int
    """The coordinates that were clamped since the nodes were started or restored."""

    @classmethod
    def concatenate(cls, parts: Sequence["Snapshot"]) -> "Snapshot":
        """The parts' nodes, one part after another."""
        return cls(
            NodeArrays.concatenate([part.state for part in parts]),
            NodeArrays.concatenate([part.references for part in parts]),
            np.concatenate([part.outputs for part in parts]),
            sum(part.saturated for part in parts),
        )

    def blank(self, nodes: int) -> "Snapshot":
        """For this many nodes that have never run: NaN for x, and no rows of anything else."""
        x = np.full((nodes, self.outputs.shape[1]), np.nan, self.outputs.dtype)
        state = self.state.without_rows(nodes)
        state.arrays["x"] = x
        del state.counts["x"]
        return Snapshot(state, self.references.without_rows(nodes), x, 0)

    def only(self, keys: Sequence[str]) -> "Snapshot":
        """Without the references, or any state but these keys."""
        return Snapshot(self.state.only(keys), NodeArrays(), self.outputs, self.saturated)

    def take(self, places: Ints) -> "Snapshot":
        """The same, with the nodes in another order."""
        state, references = self.state.take(places), self.references.take(places)
        return Snapshot(state, references, self.outputs[places], self.saturated)
