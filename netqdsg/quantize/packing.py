"""Integers of b bits, packed end to end with the highest bit first."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Ints, Octets

_WHOLE_BYTES = {8: ">u1", 16: ">u2", 32: ">u4"}
# Below this many bits in all, numpy's cost for each call outweighs its cost for each item.
_SHORT = 4096
# For widths that divide a byte: the word that holds a byte's values, one in each of its own bytes,
# and the factor that moves them all into its highest byte.
_GATHERING: dict[int, tuple[np.dtype[Any], int]] = {
    4: (np.dtype("<u2"), 0x1001),
    2: (np.dtype("<u4"), 0x40100401),
}


def packed_size(count: int, bits: int) -> int:
    return (count * bits + 7) // 8


def pack(indices: NDArray[Any], bits: int) -> Octets:
    """Whole numbers below 2^bits, shape (rows, count), to (rows, ceil(count·bits/8)) bytes."""
    if bits in _WHOLE_BYTES:
        return indices.astype(_WHOLE_BYTES[bits], order="C").view(np.uint8)
    rows, count = indices.shape
    if bits in _GATHERING:
        word, factor = _GATHERING[bits]
        spread = _grouped(indices, word.itemsize, np.uint8).view(word)[:, :, 0]
        return np.asarray(spread * factor >> 8 * word.itemsize - 8, np.uint8)
    if indices.size * bits <= _SHORT:
        words = indices.astype(">u4", order="C").view(np.uint8)
        digits = np.unpackbits(words, axis=1).reshape(rows, count, 32)[:, :, 32 - bits :]
        return np.packbits(digits.reshape(rows, count * bits), axis=1)
    values, octets = _period(bits)
    groups = _grouped(indices, values, np.uint64)
    packed = np.zeros((rows, groups.shape[1], octets), np.uint8)
    for value, octet, shift in _overlaps(bits):
        piece = groups[:, :, value]
        packed[:, :, octet] |= (piece >> shift if shift >= 0 else piece << -shift).astype(np.uint8)
    return packed.reshape(rows, -1)[:, : packed_size(count, bits)]


def unpack(packed: Octets, bits: int, count: int) -> NDArray[Any]:
    if bits in _WHOLE_BYTES:
        return packed.view(_WHOLE_BYTES[bits])
    rows = len(packed)
    if bits in _GATHERING:
        values = _values_by_byte(bits).take(packed, axis=0)
        return values.reshape(rows, packed.shape[1] * 8 // bits)[:, :count]
    if rows * count * bits <= _SHORT:
        digits = np.unpackbits(packed, axis=1, count=count * bits).reshape(rows, count, bits)
        return np.asarray(digits @ _PLACE_VALUES[32 - bits :])
    per_period, octets = _period(bits)
    groups = _grouped(packed, octets, np.uint8)
    indices = np.zeros((rows, groups.shape[1], per_period), np.uint32)
    for value, octet, shift in _overlaps(bits):
        piece = groups[:, :, octet].astype(np.uint32)
        indices[:, :, value] |= piece << shift if shift >= 0 else piece >> -shift
    return indices.reshape(rows, -1)[:, :count] & np.uint32(2**bits - 1)


_PLACE_VALUES = 2 ** np.arange(31, -1, -1, dtype=np.int64)


@cache
def _values_by_byte(bits: int) -> Ints:
    return np.asarray(np.arange(256)[:, None] >> np.arange(8 - bits, -1, -bits) & 2**bits - 1)


def _period(bits: int) -> tuple[int, int]:
    """The fewest values that fill whole bytes, and how many bytes that is."""
    values = 8 // min(bits & -bits, 8)
    return values, values * bits // 8


def _overlaps(bits: int) -> list[tuple[int, int, int]]:
    """Each value and byte of a period that share bits, and how far the byte sits to the left."""
    return [
        (value, octet, (value + 1) * bits - (octet + 1) * 8)
        for value in range(_period(bits)[0])
        for octet in range(value * bits // 8, ((value + 1) * bits - 1) // 8 + 1)
    ]


def _grouped(items: NDArray[Any], size: int, dtype: type) -> NDArray[Any]:
    rows, count = items.shape
    if not count % size:
        return items.astype(dtype, order="C").reshape(rows, count // size, size)
    padded: NDArray[Any] = np.zeros((rows, -(-count // size) * size), dtype)
    padded[:, :count] = items
    return padded.reshape(rows, -1, size)
