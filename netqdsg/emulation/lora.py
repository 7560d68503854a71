"""LoRa at 125 kHz and coding rate 4/5, with 8 preamble symbols, an explicit header and a CRC."""

import numpy as np
from numpy.typing import ArrayLike

from netqdsg.arrays import Floats

_BANDWIDTH = 125e3
_PREAMBLE_SYMBOLS = 8 + 4.25
LARGEST_PAYLOAD = {7: 222, 8: 222, 9: 115, 10: 51, 11: 51, 12: 51}
"""By spreading factor: the bytes of a message that LoRaWAN allows a packet in Europe."""


def time_on_air(payload_bytes: ArrayLike, sf: ArrayLike) -> Floats:
    """A packet's seconds, by Semtech's formula. `payload_bytes` includes any header of ours."""
    size, sf = np.asarray(payload_bytes, float), np.asarray(sf, float)
    # The low-data-rate optimization gives up two bits of each symbol.
    bits_per_symbol = sf - 2 * (sf >= 11)
    blocks = np.maximum(np.ceil((8 * size - 4 * sf + 28 + 16) / (4 * bits_per_symbol)), 0)
    seconds: Floats = (_PREAMBLE_SYMBOLS + 8 + 5 * blocks) * 2**sf / _BANDWIDTH
    return seconds


def bit_rate(sf: float) -> float:
    """The nominal rate, which leaves out the preamble."""
    return float(round(sf * 4 / 5 * _BANDWIDTH / 2**sf))
