"""The `auto` range: an interval around the last value, scaled to the change itself."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.quantize import scales
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.packing import pack, packed_size, unpack

# A two-byte scale for this many coordinates adds 6% at 1 bit, and under 1% at 8.
BLOCK = 256
# A long vector is worked through in pieces whose few temporaries stay in a core's own cache.
PIECE = 128 * BLOCK
# numpy finds the largest entries of many rows that are shorter than this faster by columns.
_SHORT_ROW = 32


class Adaptive(Quantizer):
    """A message is one scale code for each block of coordinates, then the packed indices."""

    uses_round = False

    def __init__(self, bits: int, dimension: int, nodes: Ints, seed: int) -> None:
        super().__init__(bits, dimension, nodes, seed)
        self._header = scales.CODE_SIZE * -(-dimension // BLOCK)
        self._starts = np.arange(0, min(dimension, PIECE), BLOCK)
        self._middle = (2.0**bits - 1) / 2
        # As arrays, since numpy would convert a float on each call.
        self._half_levels, self._offset = np.array(self._middle), np.array(self._middle - 0.5)
        # An interval that covered the largest change would fit the small ones badly at 2 bits,
        # and diverge at 1. Three quarters of it still leaves no error above half a grid step.
        self._coverage = {1: None, 2: 0.75}.get(bits, 1.0)
        """The half-width as a share of the largest change, or None for the mean change."""

    def message_size(self, round_: int) -> int:
        return self._header + self.payload_size(round_)

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        if self.dimension <= PIECE:
            codes, packed, clamped = self._encode_piece(values - reference)
            return np.concatenate((codes, packed), axis=1), clamped
        pieces = [self._encode_piece(values[:, at] - reference[:, at]) for at in self._pieces()]
        all_codes, all_packed, counts = zip(*pieces, strict=True)
        return np.concatenate(all_codes + all_packed, axis=1), sum(counts)

    def _pieces(self) -> list[slice]:
        return [
            slice(at, min(at + PIECE, self.dimension)) for at in range(0, self.dimension, PIECE)
        ]

    def _encode_piece(self, change: Floats) -> tuple[Octets, Octets, int]:
        places, _, indices, clamped = self._on_the_grid(change)
        packed = np.packbits(indices, axis=1) if self.bits == 1 else pack(indices, self.bits)
        return scales.as_codes(places), packed, clamped

    def _on_the_grid(self, change: Floats) -> tuple[Ints, Floats, NDArray[Any], int]:
        """Each block's scale by number, each coordinate's half-width and index, and the clamps."""
        sizes, count, starts = np.abs(change), change.shape[1], self._starts
        if count not in (PIECE, self.dimension):
            starts = np.arange(0, count, BLOCK)
        if self._coverage and count < _SHORT_ROW < len(change):
            wanted = np.maximum.reduce(sizes.T.copy())[:, None]
        elif self._coverage:
            wanted = np.maximum.reduceat(sizes, starts, 1)
        else:
            wanted = np.add.reduceat(sizes, starts, 1) / np.minimum(count - starts, BLOCK)
        narrow = self._coverage != 1
        places, by_block = scales.places(wanted * (self._coverage or 1) if narrow else wanted)
        if self.bits == 1:
            by_block = by_block.astype(change.dtype, copy=False)
        half_width = _by_coordinate(by_block, count)
        clamped = int(np.count_nonzero(sizes > half_width)) if narrow else 0
        if self.bits == 1:
            # The nearer end of the interval is the change's sign.
            return places, half_width, change > 0, clamped
        indices = change / half_width
        indices *= self._half_levels
        indices += self._offset
        np.ceil(indices, indices)
        return places, half_width, indices.clip(0, 2 * self._middle) if narrow else indices, clamped

    def round_trip(self, values: Floats, reference: Floats) -> tuple[Floats, int]:
        """What `encode`'s messages would decode to, bit for bit, and its count of clamps.

        It is for float64 vectors of up to `PIECE` coordinates.
        """
        _, spacings, indices, clamped = self._on_the_grid(values - reference)
        spacings /= self._half_levels
        decoded = indices - self._half_levels
        decoded *= spacings
        decoded += reference
        return decoded, clamped

    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        """In the precision of `reference`."""
        spacings = scales.decode(messages[:, : self._header]) / self._middle
        packed, bits = messages[:, self._header :], self.bits
        if self.dimension <= PIECE and reference.dtype == float:
            indices = unpack(packed, bits, self.dimension)
            values: Floats = reference + (indices - self._middle) * _by_coordinate(
                spacings, self.dimension
            )
            return values
        values, spacings = np.empty_like(reference), spacings.astype(reference.dtype, copy=False)
        for row, at in product(range(len(values)), self._pieces()):
            steps = self._steps(
                packed[row, at.start * bits // 8 : packed_size(at.stop, bits)], reference.dtype
            )
            steps *= spacings[row, at.start // BLOCK : -(-at.stop // BLOCK), None]
            np.add(reference[row, at], steps.ravel()[: at.stop - at.start], out=values[row, at])
        return values

    def _steps(self, packed: Octets, dtype: Any) -> Floats:
        """Each index less the middle one, by block. The last block is padded."""
        if short := -len(packed) % packed_size(BLOCK, self.bits):
            packed = np.append(packed, np.zeros(short, np.uint8))
        if 8 % self.bits == 0:
            steps = _steps_by_byte(self.bits, dtype).take(packed, axis=0)
        else:
            indices = unpack(packed[None], self.bits, 8 * len(packed) // self.bits)
            steps = (indices - self._middle).astype(dtype, copy=False)
        return np.reshape(steps, (-1, BLOCK))


def _by_coordinate(by_block: Floats, count: int) -> Floats:
    # Even for one block, since numpy broadcasts short rows more slowly than it repeats them.
    if count <= BLOCK:
        return by_block.repeat(count, 1)
    return by_block.repeat(BLOCK, 1)[:, :count]


@cache
def _steps_by_byte(bits: int, dtype: Any) -> Floats:
    """For each byte, the indices that it packs, less the middle one."""
    indices = unpack(np.arange(256, dtype=np.uint8)[:, None], bits, 8 // bits)
    return np.asarray(indices - (2.0**bits - 1) / 2, dtype)


class Damped(Adaptive):
    """For methods with a dual variable, which oscillate when clamping makes messages lag.

    The interval covers the largest change at every width. At 1 and 2 bits the error is then as
    large as the change, so the reference takes only part of each step, and the errors average out.
    """

    def __init__(self, bits: int, dimension: int, nodes: Ints, seed: int) -> None:
        super().__init__(bits, dimension, nodes, seed)
        self._coverage = 1.0
        # The largest of many changes stands further above the rest, and the grid fits those worse.
        # The shares were found by trial: see `make bench ONLY=tuning`.
        crowding = max(min(dimension, BLOCK).bit_length() / 4, 1.0)
        shares = {1: 0.2 / (crowding * crowding), 2: 0.6 / crowding}
        self.follow = self.quality = shares.get(bits, 1.0)
