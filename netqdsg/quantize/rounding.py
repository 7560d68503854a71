"""The grids of the paper's two baselines, which both span the whole box."""

import math
from collections.abc import Callable

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.noise import Noise, Purpose
from netqdsg.quantize import grid
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.packing import pack, packed_size, unpack


class RandomRounding(Quantizer):
    """Rounds up or down at random, so that the mean is the value itself."""

    def __init__(self, bits: int, nodes: Ints, seed: int, box: tuple[Floats, Floats]) -> None:
        super().__init__(bits, len(box[0]), nodes, seed)
        self._low, self._high = box
        self._noise = Noise(seed, Purpose.ROUNDING, nodes)

    def for_links(self, senders: Ints, reference_rounds: Ints) -> Quantizer:
        return RandomRounding(self.bits, senders, self.seed, (self._low, self._high))

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        top = 2.0**self.bits - 1
        places = (values - self._low) / (self._high - self._low) * top
        indices = np.floor(places + self._noise.uniform(round_, self.dimension))
        return pack(indices.clip(0, top), self.bits), 0

    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        indices = unpack(messages, self.bits, self.dimension)
        return grid.point(indices, self._low, self._high, self.bits)


class GrowingGrid(Quantizer):
    """Starts at `bits`, and takes as many more as keep the spacing shrinking with the step."""

    def __init__(
        self, bits: int, nodes: Ints, box: tuple[Floats, Floats], shrinkage: Callable[[int], float]
    ) -> None:
        super().__init__(bits, len(box[0]), nodes, 0)
        self._box, self._shrinkage = box, shrinkage

    def for_links(self, senders: Ints, reference_rounds: Ints) -> Quantizer:
        return self

    def _bits(self, round_: int) -> int:
        gaps = math.ceil((2**self.bits - 1) * self._shrinkage(round_))
        return min(gaps.bit_length(), 32)

    def payload_size(self, round_: int) -> int:
        return packed_size(self.dimension, self._bits(round_))

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        bits = self._bits(round_)
        indices, outside = grid.nearest(values, *self._box, bits)
        return pack(indices, bits), outside

    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        bits = self._bits(round_)
        return grid.point(unpack(messages, bits, self.dimension), *self._box, bits)
