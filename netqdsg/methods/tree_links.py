"""When sums go up a spanning tree and answers come down, and a node's place in that tree."""

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.graph.spanning_tree import adjacency, spanning_tree
from netqdsg.methods.link_method import Links
from netqdsg.methods.timetable import NEVER, Timetable


def up_and_down(nodes: int, senders: Ints, receivers: Ints) -> Timetable:
    """The deepest nodes send first, and hear last."""
    tree = spanning_tree(adjacency(nodes, senders, receivers))
    depths, first = tree.depths[senders], np.full(len(senders), NEVER)
    first = np.where(tree.parents[senders] == receivers, tree.height - depths, first)
    first = np.where(tree.parents[receivers] == senders, tree.height + depths, first)
    return Timetable(first, np.full(len(senders), 2 * tree.height))


def parent_and_children(links: Links) -> tuple[int | None, list[int]]:
    """The links to them, under `up_and_down`. The root has no parent."""
    used = links.outgoing.used
    # A node speaks to its parent before it hears from it.
    upward = np.flatnonzero(used & (links.outgoing.first < links.incoming.first))
    parent = int(upward[0]) if len(upward) else None
    return parent, [link for link in np.flatnonzero(used).tolist() if link != parent]
