"""The paper's quantizer: both ends work the interval out, so no scale is sent."""

from collections.abc import Callable
from copy import copy

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.quantize import grid
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.packing import pack, unpack


class Scheduled(Quantizer):
    """The box in round 0, then the last value ± half_width(k - 1), cut to the box if `clipped`."""

    def __init__(
        self,
        bits: int,
        nodes: Ints,
        box: tuple[Floats, Floats],
        half_width: Callable[[int], float],
        clipped: bool,
    ) -> None:
        super().__init__(bits, len(box[0]), nodes, 0)
        self._box, self._half_width, self._clipped = box, half_width, clipped
        self._reference_rounds: Ints | None = None

    def for_links(self, senders: Ints, reference_rounds: Ints) -> Quantizer:
        """Each link's interval then covers all the steps since its reference."""
        quantizer = copy(self)
        quantizer._reference_rounds = reference_rounds
        return quantizer

    def _interval(self, reference: Floats, round_: int) -> tuple[Floats, Floats]:
        if (since := self._reference_rounds) is not None:
            # Steps shrink, so the first of them bounds the rest.
            widths = [(round_ - last) * self._half_width(max(last, 0)) for last in since.tolist()]
            low, high = self._around(reference, np.array(widths)[:, None])
            unused = since[:, None] < 0
            return np.where(unused, self._box[0], low), np.where(unused, self._box[1], high)
        return self._around(reference, self._half_width(round_ - 1)) if round_ else self._box

    def _around(self, reference: Floats, half_width: Floats | float) -> tuple[Floats, Floats]:
        low, high = reference - half_width, reference + half_width
        if self._clipped:
            return np.maximum(low, self._box[0]), np.minimum(high, self._box[1])
        return low, high

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        indices, outside = grid.nearest(values, *self._interval(reference, round_), self.bits)
        return pack(indices, self.bits), outside

    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        indices = unpack(messages, self.bits, self.dimension)
        return grid.point(indices, *self._interval(reference, round_), self.bits)
