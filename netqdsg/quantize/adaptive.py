"""The `auto` range: an interval around the last value, scaled to the change itself."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.quantize import scales
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.packing import pack, packed_size, unpack

# A two-byte scale for this many coordinates adds 6% at 1 bit, and under 1% at 8.
BLOCK = 256
# A long vector is worked through in pieces whose few temporaries stay in a core's own cache.
PIECE = 128 * BLOCK


class Adaptive(Quantizer):
    """A message is one scale code for each block of coordinates, then the packed indices."""

    uses_round = False

    def __init__(self, bits: int, dimension: int, nodes: Ints, seed: int) -> None:
        super().__init__(bits, dimension, nodes, seed)
        self._header = scales.CODE_SIZE * -(-dimension // BLOCK)
        self._starts = np.arange(0, min(dimension, PIECE), BLOCK)
        self._middle = (2.0**bits - 1) / 2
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
        sizes, count = np.abs(change), change.shape[1]
        starts = (
            self._starts
            if count == PIECE or count == self.dimension
            else np.arange(0, count, BLOCK)
        )
        if self._coverage:
            wanted = np.maximum.reduceat(sizes, starts, axis=1)
        else:
            lengths = np.minimum(count - starts, BLOCK)
            wanted = np.add.reduceat(sizes, starts, axis=1) / lengths
        narrow = self._coverage != 1
        codes, half_width = scales.covering(wanted * (self._coverage or 1) if narrow else wanted)
        if self.bits == 1:
            # The nearer end of the interval is the change's sign.
            half_width = _by_coordinate(half_width.astype(change.dtype, copy=False), count)
            clamped = int(np.count_nonzero(sizes > half_width)) if narrow else 0
            return codes, np.packbits(change > 0, axis=1), clamped
        half_width = _by_coordinate(half_width, count)
        indices = np.ceil(change / half_width * self._middle + (self._middle - 0.5))
        clamped = 0
        if narrow:
            clamped = int(np.count_nonzero(sizes > half_width))
            indices = indices.clip(0, 2 * self._middle)
        return codes, pack(indices, self.bits), clamped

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
