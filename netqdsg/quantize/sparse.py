"""Top-k and rand-k, which send only some coordinates of the change since the reference."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.noise import Noise, Purpose
from netqdsg.quantize import scales
from netqdsg.quantize.base import Quantizer, kept_share
from netqdsg.quantize.packing import pack, packed_size, unpack

# From this length it is quicker to find the largest changes first, and to sort only those.
_LONG = 2048


class Sparsifier(Quantizer):
    """A message is a scale's code, the kept values, and their places if those must be sent.

    With the parameter `keep`, that share of the coordinates is kept, at `bits` for each value.
    Without it a value takes a byte, and as many are kept as fit in `bits` for each coordinate.
    At least one is always kept.
    """

    parameters: Mapping[str, Any] = MappingProxyType({"keep": None})

    def __init__(self, bits: int, dimension: int, nodes: Ints, seed: int) -> None:
        super().__init__(bits, dimension, nodes, seed)
        keep = self.parameters.get("keep")
        if keep is None:
            self._value_bits, kept = 8, bits * dimension // (8 + self._place_bits)
        else:
            self._value_bits, kept = bits, round(kept_share(keep) * dimension)
        self._kept = min(max(kept, 1), dimension)
        self._levels = 2.0 ** (self._value_bits - 1) - 1
        self._places_from = scales.CODE_SIZE + packed_size(self._kept, self._value_bits)
        self.quality = self._kept / dimension

    @property
    def _place_bits(self) -> int:
        return 0

    def payload_size(self, round_: int) -> int:
        return self._places_from - scales.CODE_SIZE + packed_size(self._kept, self._place_bits)

    def message_size(self, round_: int) -> int:
        return scales.CODE_SIZE + self.payload_size(round_)

    def _packed_values(self, change: Floats, places: Ints) -> Octets:
        kept = np.take_along_axis(change, places, axis=1)
        if self._value_bits == 1:
            # Signs, and the mean size, which is the scale with the least error.
            codes, _ = scales.covering(np.abs(kept).mean(axis=1, keepdims=True))
            return np.concatenate((codes, np.packbits(kept > 0, axis=1)), axis=1)
        codes, scale = scales.covering(np.abs(kept).max(axis=1, keepdims=True))
        indices = np.rint(kept / scale * self._levels) + self._levels
        return np.concatenate((codes, pack(indices, self._value_bits)), axis=1)

    def _decoded(self, messages: Octets, reference: Floats, places: Ints) -> Floats:
        scale = scales.decode(messages[:, : scales.CODE_SIZE])
        packed = messages[:, scales.CODE_SIZE : self._places_from]
        indices = unpack(packed, self._value_bits, self._kept)
        if self._value_bits == 1:
            kept = (2.0 * indices - 1) * scale
        else:
            kept = (indices - self._levels) * (scale / self._levels)
        change = np.zeros(reference.shape)
        np.put_along_axis(change, places, kept, axis=1)
        return reference + change


class TopK(Sparsifier):
    """Keeps the largest changes."""

    uses_round = False

    @property
    def _place_bits(self) -> int:
        return max((self.dimension - 1).bit_length(), 1)

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        change = values - reference
        places = _smallest(-np.abs(change), self._kept)
        parts = self._packed_values(change, places), pack(places, self._place_bits)
        return np.concatenate(parts, axis=1), 0

    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        places = unpack(messages[:, self._places_from :], self._place_bits, self._kept)
        return self._decoded(messages, reference, places.astype(int) % self.dimension)


class RandK(Sparsifier):
    """Keeps random places, which both ends draw from the seed, the sender and the round.

    The values are not scaled up by 1/keep: the reference carries over what was left out.
    """

    def _places(self, senders: Ints, round_: int) -> Ints:
        draws = Noise(self.seed, Purpose.PLACES, senders).uniform(round_, self.dimension)
        return _smallest(draws, self._kept)

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        return self._packed_values(values - reference, self._places(self.nodes, round_)), 0

    def decode(  # type: ignore[override]
        self, messages: Octets, reference: Floats, round_: int, senders: Ints
    ) -> Floats:
        return self._decoded(messages, reference, self._places(senders, round_))


def _smallest(keys: Floats, count: int) -> Ints:
    """The places of each row's `count` smallest keys, in order. Of equal keys, the first wins."""
    if keys.shape[1] < _LONG:
        return np.argsort(keys, axis=1, kind="stable")[:, :count]
    places = np.empty((len(keys), count), int)
    for row, own in enumerate(keys):
        # Negated, so that a row of NaN still gives enough places.
        few = np.flatnonzero(~(own > np.partition(own, count - 1)[count - 1]))
        places[row] = few[np.argsort(own[few], kind="stable")[:count]]
    return places
