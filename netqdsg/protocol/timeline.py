"""The tables of whole numbers in which `--timeline` is sent and stored. Times are microseconds."""

import zlib
from collections.abc import Iterable

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.protocol.framing import ProtocolError

MOST_ROWS = 500_000
"""Messages and nodes' rounds together: 1,000 rounds of 100 nodes with 4 links each."""

STEP_TIMES = ("began", "sent", "heard", "released", "ended")
"""In a node's round: its start, its messages are out, all have come, the barrier lets it go, and
its update is done."""
TABLES = {
    "steps": ("node", "round", "computing", *STEP_TIMES),
    "sends": ("node", "peer", "round", "key", "size", "sent", "written"),
    "receipts": ("node", "peer", "key", "size", "received"),
    "instant": ("node", "peer"),
}
"""A message's `key` is its round or, with no barrier, a negative number made of its header. It is
`written` to the channel later than it is `sent` where the sender emulates the link. On an
`instant` link it arrives as it is sent, and so needs no receipt. A row with a negative `size`
adds that many bytes to the link's message before it. Checkpoints hold these tables, so a change to
them needs a new format."""
MOMENTS = (*STEP_TIMES, "written", "received")
"""The columns that are read from a clock."""
EVERY_PEER = -1
"""The `peer` of a message that goes to all of a node's neighbours."""
NO_MESSAGE = -(2**25)
"""The `key` of the probes and acknowledgements that go a way which has carried no message."""

_LONGEST = 2 * MOST_ROWS * 8 * max(map(len, TABLES.values()))


def pack(columns: Iterable[Ints]) -> bytes:
    """Each column's width in bytes, and then its differences, lowest byte of all rows first."""
    widths, planes = [], []
    for column in columns:
        steps = np.diff(column, prepend=0)
        unsigned = ((steps << 1) ^ (steps >> 63)).astype("<i8", copy=False)
        widths.append(int(unsigned.max(initial=0)).bit_length() // 8 + 1)
        planes.append(unsigned.view(np.uint8).reshape(-1, 8).T[: widths[-1]].tobytes())
    return zlib.compress(b"".join([bytes(widths), *planes]), 1)


def unpack(data: bytes, columns: int) -> Ints:
    """The table, row by row."""
    try:
        octets = np.frombuffer(zlib.decompressobj().decompress(data, _LONGEST), np.uint8)
        used = (np.arange(8) < octets[:columns, None]).ravel()
        rows = (len(octets) - columns) // int(used.sum())
        planes = np.zeros((8 * columns, rows), np.uint8)
        planes[used] = octets[columns:].reshape(int(used.sum()), rows)
    except (zlib.error, ValueError, IndexError, ZeroDivisionError):
        raise ProtocolError("a table of the timeline is damaged") from None
    unsigned = np.ascontiguousarray(planes.T).view("<i8")
    return np.asarray(np.cumsum((unsigned >> 1) ^ -(unsigned & 1), axis=0))
