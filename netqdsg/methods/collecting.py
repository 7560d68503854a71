"""`--collect-bits`: a neural network's weights as their quantized change since the first ones."""

import numpy as np

from netqdsg.arrays import Floats, Octets
from netqdsg.methods.base import BaseMethod
from netqdsg.quantize.adaptive import Adaptive


def outputs_x(method: type[BaseMethod]) -> bool:
    """If so, its packed output stands for x too. Any other x is collected as it is."""
    return method.output is BaseMethod.output


def _quantizer(first: Floats, bits: int) -> Adaptive:
    return Adaptive(bits, first.shape[1], np.zeros(1, int), 0)


# The weights of a run that has diverged are still collected.
@np.errstate(all="ignore")
def pack_weights(weights: Floats, first: Floats, bits: int) -> Octets:
    """Each of the two has one row."""
    return _quantizer(first, bits).encode(weights, first, 0)[0]


@np.errstate(all="ignore")
def unpack_weights(messages: Octets, first: Floats, bits: int) -> Floats:
    """A row for each message, in the precision of `first`."""
    reference = np.broadcast_to(first, (len(messages), first.shape[1]))
    return np.ascontiguousarray(_quantizer(first, bits).decode(messages, reference, 0))
