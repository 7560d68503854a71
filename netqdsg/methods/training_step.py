"""The default `consensus_step` of a neural network, where messages carry only part of a change."""

import numpy as np

from netqdsg.methods.base import Tuning, rounded
from netqdsg.quantize.base import Quantizer, new_quantizer
from netqdsg.quantize.low_rank import LowRank
from netqdsg.quantize.sparse import TopK

# Found by trial. Where L's largest eigenvalue is near 2, 4 leaves drifting nodes further apart.
_TOP_K_GAIN = 3


def training_step(kind: type[Quantizer], tuning: Tuning, dimension: int) -> float:
    made = new_quantizer(kind, tuning.bits, dimension, np.zeros(1, int), 0, tuning.parameters)
    share = made.keep if isinstance(made, LowRank) else made.quality
    if issubclass(kind, TopK | LowRank):
        # The largest errors are sent first, so they go stale less than their share suggests.
        # L's eigenvalues are below 2, so a step of a half never overshoots. Under QSGD and
        # rand-k, twice the share can already drive nodes further apart.
        share = max(share, min(_TOP_K_GAIN * share, 0.5))
    return rounded(share)
