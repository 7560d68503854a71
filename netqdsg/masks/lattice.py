"""A vector on a lattice, as a short message that can be masked and added.

The lattice indices are the digits of one long integer, `width` bits apart. A party's own may be far
larger than that, and run into each other. Only the total's distance from a prediction must fit.
A checksum in front shows when it does not.
"""

from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.masks.ring import to_message
from netqdsg.quantize.packing import pack, packed_size, unpack

CHECKSUM_SIZE = 4
MOST_WIDTH = 32


@dataclass(frozen=True)
class Lattice:
    spacing: float
    width: int

    @property
    def reach(self) -> float:
        """How far the total may be from the prediction."""
        return self.spacing * (2.0 ** (self.width - 1) - 1)

    def encode(self, values: Floats) -> bytes:
        size = packed_size(len(values), self.width) + CHECKSUM_SIZE
        return to_message(self._number(self._indices(values)), size)

    def decode(self, total: bytes, prediction: Floats) -> Floats | None:
        """The sum, from that of all parties' messages. None if it is out of `reach`."""
        predicted, count, half = self._indices(prediction), len(prediction), 2.0 ** (self.width - 1)
        difference = int.from_bytes(total) - self._number(predicted)
        # With half of the range added to each digit, none is negative.
        digits = (difference + self._packed(np.full(count, half))) << -count * self.width % 8
        octets = np.frombuffer(to_message(digits, len(total) - CHECKSUM_SIZE), np.uint8)
        misses = unpack(octets[None], self.width, count)[0] - half
        if any(to_message(difference - self._number(misses), len(total))):
            return None
        return np.asarray((predicted + misses) * self.spacing)

    @np.errstate(over="ignore")
    def _indices(self, values: Floats) -> Floats:
        return np.asarray(np.nan_to_num(np.rint(values / self.spacing)))

    def _packed(self, digits: Floats) -> int:
        octets = pack(digits.astype(np.uint32)[None], self.width).tobytes()
        return int.from_bytes(octets) >> -len(digits) * self.width % 8

    def _number(self, indices: Floats) -> int:
        """Linear in the indices, modulo the size of a message."""
        number, base = _checksum(indices) << len(indices) * self.width, 2.0**self.width
        for sign in (1, -1):
            rest, shift = np.maximum(sign * indices, 0), 0
            while rest.any():
                rest, digits = np.divmod(rest, base)
                number, shift = number + sign * (self._packed(digits) << shift), shift + self.width
        return number


def _checksum(indices: Floats) -> int:
    """A weighted sum modulo 2^40, which covers the checksum's bytes and any bits left over."""
    # Fixed weights, since this guards against chance, and not against a cheat.
    weights = np.random.PCG64(0).random_raw(len(indices))
    return int((np.mod(indices, 2.0**40).astype(np.uint64) * weights).sum())
