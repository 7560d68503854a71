"""The array types that every package shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Octets: TypeAlias = NDArray[np.uint8]
# A dense float64 array or a scipy.sparse.csr_array; scipy ships no types.
Matrix: TypeAlias = Any


def norm(values: Floats) -> float:
    """The Euclidean length of all the cells together."""
    return float(np.linalg.norm(values))


@np.errstate(all="ignore")
def to_bits(values: Any, bits: int, beside: Any = None) -> Floats:
    """Rounded to this many bits of their own size, or of the size `beside` each, unless that is 0.

    The bytes that are then zero compress well.
    """
    sizes = values if beside is None else beside
    step = np.ldexp(1.0, np.frexp(sizes)[1] - bits)
    rounded = np.rint(values / step) * step
    return np.asarray(np.where(np.isfinite(rounded) & (sizes != 0), rounded, values))


def repeated(value: float, count: int) -> Floats:
    """A vector of one value. A long one is read-only, and takes no room in memory or a message."""
    return np.full(count, value) if count <= 4096 else np.broadcast_to(np.float64(value), count)


def spans(counts: Ints, chosen: Ints) -> Ints:
    """The places of the `chosen` groups' items, where group g has counts[g] items in a row."""
    lengths = counts[chosen]
    starts = (np.cumsum(counts) - counts)[chosen]
    shifts = starts - (np.cumsum(lengths) - lengths)
    return np.asarray(np.repeat(shifts, lengths) + np.arange(lengths.sum()))
