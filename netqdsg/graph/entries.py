"""The non-zeros of L, by which the runtime numbers each direction of each link."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netqdsg.arrays import Ints, spans


@dataclass(frozen=True, eq=False)
class Entries:
    """Some nodes' rows of L. Entry (i, j) is node i's end of its link to j, or i's own place.

    Entries starts[k] to starts[k+1] are those of nodes[k], in the order of their columns.
    """

    nodes: Ints
    starts: Ints
    columns: Ints

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def sizes(self) -> Ints:
        """Each node's number of entries, which is one more than its degree."""
        return np.diff(self.starts)

    @cached_property
    def rows(self) -> Ints:
        """The node of each entry."""
        return np.repeat(self.nodes, self.sizes)

    @cached_property
    def links(self) -> Ints:
        """The entries that are links, which is all but the diagonal."""
        return np.flatnonzero(self.rows != self.columns)

    @cached_property
    def ends(self) -> Ints:
        """The node and the neighbour of each of `links`."""
        return np.column_stack([self.rows, self.columns])[self.links]

    @cached_property
    def reverse(self) -> Ints:
        """For each entry (i, j), the place of (j, i). It needs the rows of all nodes."""
        return np.lexsort((self.rows, self.columns))

    @cached_property
    def reverse_links(self) -> Ints:
        """The same, counting only `links`."""
        return np.searchsorted(self.links, self.reverse[self.links])

    def of(self, places: Ints) -> Ints:
        """The entries of the nodes at these places."""
        return spans(self.sizes, places)

    def take(self, places: Ints) -> "Entries":
        """The rows of the nodes at these places."""
        starts = np.concatenate([[0], np.cumsum(self.sizes[places])])
        return Entries(self.nodes[places], starts, self.columns[self.of(places)])
