"""Rice coding: whole numbers of either sign, at close to the fewest bits for their size.

Numbers come in groups. The bits are: for each group a width k, in 6 bits; then each number's
lowest k bits; then what is left of each, as that many zeros and a one.
"""

import math
from itertools import repeat
from operator import rshift

import numpy as np

from netqdsg.arrays import Ints, Octets

_WIDTH_BITS = 6
# Up to this many numbers, Python's own integers are quicker than the twenty calls to numpy.
_FEW = 96


def encode(numbers: Ints, lengths: Ints) -> bytes:
    """`lengths` gives each group's count of numbers, which must be at least 1."""
    if not len(numbers):
        return b""
    if len(numbers) <= _FEW:
        return _encode_few(numbers.tolist(), lengths.tolist())
    folded = numbers << 1 ^ numbers >> 63
    starts = np.cumsum(lengths) - lengths
    guess = np.frexp(np.add.reduceat(folded.astype(float), starts) / lengths)[1].astype(int)
    choices = np.maximum(guess - np.arange(3)[:, None], 0)
    costs = np.add.reduceat(folded >> choices.repeat(lengths, axis=1), starts, axis=1)
    widths = choices[(costs + choices * lengths).argmin(axis=0), np.arange(len(lengths))]
    each = np.repeat(widths, lengths)
    ends = np.cumsum((folded >> each) + 1)
    unary = np.zeros(ends[-1], np.uint8)
    unary[ends - 1] = 1
    parts = _digits(widths, np.full(len(widths), _WIDTH_BITS)), _digits(folded, each), unary
    return np.packbits(np.concatenate(parts)).tobytes()


def decode(data: bytes, lengths: Ints) -> Ints:
    """The inverse of `encode`."""
    if not len(lengths):
        return np.zeros(0, int)
    if sum(each_length := lengths.tolist()) <= _FEW:
        return np.array(_decode_few(data, each_length))
    digits = np.unpackbits(np.frombuffer(data, np.uint8))
    each = np.repeat(_numbers(digits, np.full(len(lengths), _WIDTH_BITS)), lengths)
    digits = digits[_WIDTH_BITS * len(lengths) :]
    high = digits[each.sum() :].nonzero()[0]
    high[1:] -= high[:-1] + 1
    folded = high << each | _numbers(digits, each)
    return np.asarray(folded >> 1 ^ -(folded & 1))


def _digits(numbers: Ints, widths: Ints) -> Octets:
    places = np.arange(widths.max())[::-1]
    return np.asarray((numbers[:, None] >> places & 1)[places < widths[:, None]], np.uint8)


def _numbers(digits: Octets, widths: Ints) -> Ints:
    places = np.arange(widths.max())[::-1]
    table = np.zeros((len(widths), len(places)), int)
    table[places < widths[:, None]] = digits[: widths.sum()]
    return np.asarray(table @ (1 << places))


def _encode_few(numbers: list[int], lengths: list[int]) -> bytes:
    folded = [each << 1 ^ each >> 63 for each in numbers]
    widths = lows = highs = low_bits = high_bits = start = 0
    for length in lengths:
        group, start = folded[start : start + length], start + length
        guess = math.frexp(sum(group) / length)[1]
        choices = [max(guess - less, 0) for less in range(3)]
        costs = [sum(map(rshift, group, repeat(k))) + k * length for k in choices]
        width = choices[costs.index(min(costs))]
        widths, mask = widths << _WIDTH_BITS | width, (1 << width) - 1
        for each in group:
            lows, highs = lows << width | each & mask, highs << (each >> width) + 1 | 1
        low_bits += width * length
        high_bits += min(costs) - (width - 1) * length
    bits = _WIDTH_BITS * len(lengths) + low_bits + high_bits
    whole = (widths << low_bits | lows) << high_bits | highs
    return (whole << -bits % 8).to_bytes((bits + 7) // 8)


def _decode_few(data: bytes, lengths: list[int]) -> list[int]:
    whole, left, widths = int.from_bytes(data), 8 * len(data), []
    for length in lengths:
        left -= _WIDTH_BITS
        widths += [whole >> left & (1 << _WIDTH_BITS) - 1] * length
    zeros = f"{whole:0{8 * len(data)}b}"[8 * len(data) - left + sum(widths) :].split("1")
    numbers = []
    for width, high in zip(widths, zeros[:-1], strict=True):
        left -= width
        folded = len(high) << width | whole >> left & (1 << width) - 1
        numbers.append(~(folded >> 1) if folded & 1 else folded >> 1)
    return numbers
