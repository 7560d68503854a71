"""A vector on a uniform grid whose spacing is asked for, so that the width follows from it.

A message is the spacing's two-byte code, then the indices. They are Rice-coded, or where the user
fixed the width, packed at that many bits on a grid that is widened to cover the vector. Zero is
always on the grid, so a coordinate that has not changed stays exactly where it is.
"""

from functools import lru_cache

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.quantize import rice, scales
from netqdsg.quantize.packing import pack, unpack

# Indices up to here, and sums of many, are exact in float64 and int64 alike.
_LARGEST_INDEX = 2.0**44
# Each group costs 6 bits for its own width, which is 0.2 bits a coordinate.
_GROUP = 32


def encode(values: Floats, spacing: float, bits: int | None) -> bytes:
    """`values` to within half of `spacing`, or as near as `bits` allows."""
    largest = 2.0 ** (bits - 1) - 1 if bits else _LARGEST_INDEX
    code = scales.to_bytes(max(spacing, np.abs(values).max(initial=0) / largest))
    indices = np.rint(values / scales.from_bytes(code)).astype(int)
    if bits:
        return code + pack((indices + largest)[None], bits).tobytes()
    return code + rice.encode(indices, _groups(len(values)))


# A sender decodes its own message too, and in one process all nodes decode the same step.
@lru_cache(16)
def decode(data: bytes, count: int, bits: int | None) -> tuple[Floats, float]:
    """The `count` values, which are read-only, and the spacing that was really used."""
    spacing, body = scales.from_bytes(data), data[scales.CODE_SIZE :]
    if bits:
        indices = unpack(np.frombuffer(body, np.uint8)[None], bits, count)[0]
        values = (indices - (2.0 ** (bits - 1) - 1)) * spacing
    else:
        values = rice.decode(body, _groups(count)) * spacing
    values.flags.writeable = False
    return values, spacing


def _groups(count: int) -> Ints:
    whole, rest = divmod(count, _GROUP)
    return np.array([_GROUP] * whole + [rest] * (rest > 0), int)
