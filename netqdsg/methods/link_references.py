"""How a checkpoint holds references where each direction of each link has its own.

A stream has a row for each reference in use: the link's place among its node's, its direction,
and then its values.
"""

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints
from netqdsg.graph.entries import Entries
from netqdsg.methods.snapshot import NodeArrays

SENT, RECEIVED = 0, 1
ACKED = "acked"
"""The stream of a `Method` that has no barrier."""


def as_rows(places: Ints, direction: int | Ints, values: Floats) -> Floats:
    return np.column_stack([places, np.full(len(places), direction), values])


def links_of(references: NodeArrays, stream: str, degrees: Ints) -> Ints:
    """Each row's link, counting through all links of these nodes."""
    first_links = np.repeat(np.cumsum(degrees) - degrees, references.counts_of(stream))
    return np.asarray(first_links + references.arrays[stream][:, 0].astype(int))


def from_senders(references: NodeArrays, entries: Entries) -> NodeArrays:
    """Gives each receiver its sender's references, so nodes need not be saved at one moment."""
    degrees, arrays, counts = entries.sizes - 1, {}, {}
    places = np.arange(len(entries.links)) - np.repeat(np.cumsum(degrees) - degrees, degrees)
    for stream, rows in references.arrays.items():
        is_sent = rows[:, 1] == SENT
        sent, links = rows[is_sent], links_of(references, stream, degrees)[is_sent]
        opposite = entries.reverse_links[links]
        both = np.vstack([sent, as_rows(places[opposite], RECEIVED, sent[:, 2:])])
        owners = entries.ends[np.concatenate([links, opposite]), 0]
        arrays[stream] = both[np.argsort(owners, kind="stable")]
        counts[stream] = np.bincount(owners, minlength=len(degrees))
    return NodeArrays(arrays, counts)


def without_links(references: NodeArrays, degrees: Ints, dropped: Bools) -> NodeArrays:
    """Without the references of the links that are `dropped`, which then start afresh."""
    arrays, counts = {}, {}
    for stream, rows in references.arrays.items():
        kept = ~dropped[links_of(references, stream, degrees)]
        owners = np.repeat(np.arange(len(degrees)), references.counts_of(stream))
        arrays[stream], counts[stream] = rows[kept], np.bincount(owners[kept], None, len(degrees))
    return NodeArrays(arrays, counts)
