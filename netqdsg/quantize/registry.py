"""The quantizers that `--quantizer` can name."""

from netqdsg.errors import unknown
from netqdsg.quantize.adaptive import Adaptive, Damped
from netqdsg.quantize.base import Quantizer, Unquantized
from netqdsg.quantize.compressors import Qsgd
from netqdsg.quantize.low_rank import LowRank
from netqdsg.quantize.sparse import RandK, TopK

QUANTIZERS: dict[str, type[Quantizer]] = {
    "adaptive": Adaptive,
    "damped": Damped,
    "qsgd": Qsgd,
    "top-k": TopK,
    "rand-k": RandK,
    "low-rank": LowRank,
    "none": Unquantized,
}


def get_quantizer(name: str) -> type[Quantizer]:
    """A built-in quantizer's class, to subclass or to pass to `solve`.

    Args:
        name: As `--quantizer` takes it, such as "qsgd".

    Raises:
        InputError: There is no such quantizer.

    Example:
        >>> class Lagging(get_quantizer("adaptive")):
        ...     follow = 0.5
    """
    if not isinstance(name, str) or name not in QUANTIZERS:
        raise unknown("quantizer", str(name), QUANTIZERS)
    return QUANTIZERS[name]
