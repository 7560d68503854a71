"""QSGD, applied to the change since the reference, as CHOCO does."""

import math

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.errors import InputError
from netqdsg.noise import Noise, Purpose
from netqdsg.quantize import scales
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.packing import pack, unpack


class Qsgd(Quantizer):
    """The norm's code, then a sign and a randomly rounded level in `bits` for each coordinate."""

    def __init__(self, bits: int, dimension: int, nodes: Ints, seed: int) -> None:
        if bits < 2:
            raise InputError("QSGD needs a sign and a level: use --bits 2, or --quantizer top-k.")
        super().__init__(bits, dimension, nodes, seed)
        self._levels = 2.0 ** (bits - 1) - 1
        self._noise = Noise(seed, Purpose.ROUNDING, nodes)
        variance = min(
            dimension / (self._levels * self._levels), math.sqrt(dimension) / self._levels
        )
        # Shrinking by this makes the unbiased rounding a contraction.
        self.quality = 1 / (1 + variance)

    def message_size(self, round_: int) -> int:
        return scales.CODE_SIZE + self.payload_size(round_)

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        change = values - reference
        codes, norm = scales.covering(np.sqrt(np.square(change).sum(axis=1, keepdims=True)))
        levels = np.floor(
            change / norm * self._levels + self._noise.uniform(round_, self.dimension)
        )
        indices = levels.clip(-self._levels, self._levels) + self._levels
        return np.concatenate((codes, pack(indices, self.bits)), axis=1), 0

    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        norm = scales.decode(messages[:, : scales.CODE_SIZE])
        levels = unpack(messages[:, scales.CODE_SIZE :], self.bits, self.dimension) - self._levels
        return np.asarray(reference + levels * (norm * self.quality / self._levels))
