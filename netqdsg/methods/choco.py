"""CHOCO (Koloskova, Stich and Jaggi, 2019), with a projection."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.base import Facts, State, Tuning, rounded
from netqdsg.methods.subgradient import SubgradientMethod
from netqdsg.quantize.base import Quantizer, default_parameters, new_quantizer
from netqdsg.quantize.compressors import Qsgd
from netqdsg.quantize.low_rank import LowRank
from netqdsg.quantize.sparse import TopK

# Found by trial. Where L's largest eigenvalue is near 2, 4 leaves drifting nodes further apart.
_TOP_K_GAIN = 3


def usual_compressor(bits: int) -> type[Quantizer]:
    return Qsgd if bits > 1 else TopK


def training_step(kind: type[Quantizer], tuning: Tuning, dimension: int) -> float:
    """How far a neural network's nodes can mix, where messages carry only part of each change."""
    share = new_quantizer(
        kind, tuning.bits, dimension, np.zeros(1, int), 0, tuning.parameters
    ).quality
    if issubclass(kind, TopK | LowRank):
        # The largest errors are sent first, so they go stale less than their share suggests.
        # L's eigenvalues are below 2, so a step of a half never overshoots. Under QSGD and
        # rand-k, twice the share can already drive nodes further apart.
        share = max(share, min(_TOP_K_GAIN * share, 0.5))
    return rounded(share)


class Choco(SubgradientMethod):
    """x ← project(x - α(k) g + γ Σ_j a_ij (x̂_j - x̂_i)), where x̂ sums the compressed changes."""

    takes_batches = True

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        # The proof's γ is far smaller; the share of a change that gets through works in practice.
        kind = facts.quantizer or usual_compressor(tuning.bits)
        share = rounded(facts.quality(tuning.bits, kind))
        step_size = rounded(super().tune(facts, tuning)["step_size"] * share)
        # Its own compressor takes parameters too, as if `--quantizer` had named it.
        own = {
            name: each
            for name, each in tuning.parameters.items()
            if name in default_parameters(kind)
        }
        return {"step_size": step_size, "consensus_step": share, **own}

    @classmethod
    def training_exchange(
        cls, chosen: type[Quantizer] | None, tuning: Tuning, dimension: int
    ) -> tuple[type[Quantizer] | None, float]:
        kind = chosen or usual_compressor(tuning.bits)
        return kind, training_step(kind, tuning, dimension)

    def quantizer(self) -> Quantizer:
        return self.make_quantizer(usual_compressor(self.tuning.bits))

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        mixed = state["x"] - self.parameters["consensus_step"] * disagreement
        return self.descend(state, round_, mixed)
