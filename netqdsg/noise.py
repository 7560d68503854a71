"""Random numbers that are a pure function of their place.

A draw depends only on the seed, its purpose, its stream (a node or a link), the round and the
column. So every runtime draws the same numbers, and a checkpoint has no generator to save.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints

_WORD = 2**64
_GOLDEN = 0x9E3779B97F4A7C15


class Purpose(IntEnum):
    ROUNDING = 1
    SKETCH = 2
    POWER_START = 3
    JITTER = 4
    LOSS = 5
    PROBE = 6
    HOLD_OUT = 7
    BATCH = 8
    TRAINING = 9
    VARYING = 10
    PLACES = 11


def _scramble(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's output function."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


class Noise:
    def __init__(self, seed: int, purpose: Purpose, streams: Ints) -> None:
        root = _scramble(np.array([(seed * _GOLDEN + purpose) % _WORD], np.uint64))
        self._keys = _scramble(root + streams.astype(np.uint64) * np.uint64(_GOLDEN))[:, None]

    def uniform(self, round_: int, columns: int) -> Floats:
        """Draws from [0, 1), with shape (streams, columns)."""
        places = np.arange(columns, dtype=np.uint64) + np.uint64((round_ << 32) % _WORD)
        words = _scramble(self._keys + places * np.uint64(_GOLDEN))
        return np.asarray((words >> np.uint64(11)) * 2.0**-53)
