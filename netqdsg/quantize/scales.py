"""A positive scale as a two-byte logarithmic code, with four steps to a factor of two."""

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets

CODE_SIZE = 2
# Literals and ldexp give the same bits on every processor, which pow and exp do not.
_QUARTERS = np.array([1.0, 1.189207115002721, 1.4142135623730951, 1.681792830507429])
_SCALES = np.ldexp(_QUARTERS, np.arange(-500, 500, dtype=np.int32)[:, None]).ravel()


def places(sizes: Floats) -> tuple[Ints, Floats]:
    """The least scales that cover these sizes: their places among all scales, and their values."""
    found: Ints = _SCALES.searchsorted(sizes)
    return found, _SCALES.take(found, mode="clip")


def as_codes(found: Ints) -> Octets:
    return found.astype(">u2", order="C").view(np.uint8)


def covering(sizes: Floats) -> tuple[Octets, Floats]:
    """The least scales that cover sizes of shape (rows, blocks): as codes, and as numbers."""
    found, values = places(sizes)
    return as_codes(found), values


def decode(codes: Octets) -> Floats:
    scales: Floats = _SCALES.take(codes.view(">u2"), mode="clip")
    return scales


def to_bytes(size: float) -> bytes:
    """The code of the least scale that covers one size."""
    return int(_SCALES.searchsorted(size)).to_bytes(CODE_SIZE)


def from_bytes(data: bytes) -> float:
    """The scale whose code `data` starts with."""
    return float(_SCALES[min(int.from_bytes(data[:CODE_SIZE]), len(_SCALES) - 1)])
