"""Algorithm 1 of Doan, Maguluri and Romberg, and the same without quantization."""

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import Facts, State, Tuning
from netqdsg.methods.subgradient import SubgradientMethod
from netqdsg.quantize.base import Quantizer, Unquantized
from netqdsg.quantize.scheduled import Scheduled


def paper_gamma(lipschitz: float, sigma2: float) -> float:
    if sigma2 >= 1:
        raise InputError("These weights hardly mix, so the paper's γ is infinite: raise them.")
    return 48 * (2 + lipschitz) / (1 - sigma2)


class Qdsg(SubgradientMethod):
    """x ← project(x - q_i + Σ_j a_ij q_j - α(k) g)"""

    takes_range = takes_batches = True

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        parameters = super().tune(facts, tuning)
        if not isinstance(tuning.range, str):
            parameters["gamma"] = tuning.range
        elif tuning.range != "auto":
            lipschitz = float(facts.traits.lipschitz.sum())
            if lipschitz == float("inf"):
                raise InputError(
                    f"--range {tuning.range} needs a Lipschitz constant, which your own objective "
                    "does not give: use --range auto, or a number for γ."
                )
            # Twelve digits keep γ literal, and drop the last bits, which vary between processors.
            parameters["gamma"] = float(f"{paper_gamma(lipschitz, facts.spectrum().sigma2):.12g}")
        return parameters

    @classmethod
    def training_exchange(
        cls, chosen: type[Quantizer] | None, tuning: Tuning, dimension: int
    ) -> tuple[type[Quantizer] | None, float]:
        return chosen, 1.0

    def quantizer(self) -> Quantizer:
        if self.tuning.range == "auto":
            return super().quantizer()
        return Scheduled(
            self.tuning.bits,
            self.local.nodes,
            self.box,
            lambda round_: self.parameters["gamma"] / 2 * self.step(round_),
            clipped=self.tuning.range == "clipped",
        )

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        return self.descend(state, round_, state["x"] - disagreement)


class Dsg(Qdsg):
    """x ← project(Σ_j a_ij x_j - α(k) g), sent as float64."""

    takes_quantizer = False

    @classmethod
    def training_exchange(
        cls, chosen: type[Quantizer] | None, tuning: Tuning, dimension: int
    ) -> tuple[type[Quantizer] | None, float]:
        return Unquantized, 1.0

    def quantizer(self) -> Quantizer:
        return self.make_quantizer(Unquantized)
