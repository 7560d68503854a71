"""CHOCO (Koloskova, Stich and Jaggi, 2019), with a projection."""

from netqdsg.arrays import Floats
from netqdsg.methods.base import Facts, State, Tuning, rounded
from netqdsg.methods.subgradient import SubgradientMethod
from netqdsg.methods.training_step import training_step
from netqdsg.quantize.base import Quantizer, default_parameters
from netqdsg.quantize.compressors import Qsgd
from netqdsg.quantize.sparse import TopK


def usual_compressor(bits: int) -> type[Quantizer]:
    return Qsgd if bits > 1 else TopK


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
