"""Numbers of unknown size, as a message that can be masked and added.

Each number takes `size` bytes, half of them after the binary point. Two counters go in front: the
parties that had a number too large for that, and those that had one too small.
"""

import math

import numpy as np

from netqdsg.arrays import Floats

USUAL_SIZE = 16
_WIDEST = 270
"""Holds every float64 exactly."""
# Stands for infinity and NaN. Sums of it still fit a float64.
_HUGE = 1e300


def larger(size: int) -> int:
    """The one to try next. The largest never fails."""
    return min(4 * size, _WIDEST)


def size_for(values: Floats) -> int:
    """One that keeps all digits of numbers that are about as large as these."""
    exponent = max(abs(math.frexp(each)[1]) for each in values.tolist())
    return min((exponent + 56) // 4, _WIDEST)


def rounded(values: Floats, size: int) -> Floats:
    """To what this size holds, for sums whose smallest entries need no digits of their own."""
    return np.ldexp(np.rint(np.ldexp(values, 4 * size)), -4 * size)


def _layout(size: int, parties: int) -> tuple[int, int, int]:
    """The most that one party may add, a counter's bits, and the bytes of both counters."""
    bits = parties.bit_length()
    return 1 << 8 * size - 1 - bits, bits, (2 * bits + 7) // 8


def _least_precise(size: int) -> float:
    """Below this, a number keeps under 44 bits or, in a short field, under 2 bits a byte."""
    return math.ldexp(1, min(44, 2 * size) - 4 * size)


def encode(values: Floats, size: int, parties: int) -> bytes:
    most, bits, front = _layout(size, parties)
    fields, large, small, least = [], False, False, _least_precise(size)
    for value in np.nan_to_num(values, nan=_HUGE).clip(-_HUGE, _HUGE).tolist():
        numerator, denominator = float(value).as_integer_ratio()
        whole, rest = divmod(numerator << 4 * size, denominator)
        if abs(whole) >= most:
            whole, large = 0, True
        small |= rest > 0 and abs(value) < least
        # The offset keeps each field positive, so that none borrows from the next.
        fields.append((whole + most).to_bytes(size))
    return (large << bits | small).to_bytes(front) + b"".join(fields)


def decode(total: bytes, size: int, parties: int) -> Floats | None:
    """The sums, from that of all parties' messages. None if they need a larger size."""
    most, bits, front = _layout(size, parties)
    large, small = divmod(int.from_bytes(total[:front]), 1 << bits)
    if large:
        return None
    fields = (int.from_bytes(total[at : at + size]) for at in range(front, len(total), size))
    sums = np.array([(each - parties * most) / (1 << 4 * size) for each in fields], float)
    if small and (np.abs(sums) < _least_precise(size)).any():
        return None
    return np.where(np.abs(sums) < _HUGE, sums, np.copysign(np.inf, sums))
