"""What goes up and down the tree, to and from bytes."""

import struct
from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.quantize import precision, scales

_SUMS = struct.Struct("<df")
UP_HEADER = _SUMS.size + scales.CODE_SIZE
DOWN_HEADER = 1 + 2 * scales.CODE_SIZE
FINEST = 1e-140
"""Just above the least scale that has a code. A spacing below it leaves the choice to the node."""
FIRST_LEVELS = 2.0**12
"""With no model yet to ask for a spacing, the first gradient has this many steps to its largest."""


class Order(IntFlag):
    """What the root tells every node to do, in this order."""

    ACCEPT = 1
    """Make the trial the base."""
    RESTART = 2
    """Put the trial back at the base, before any step is added to it."""
    EVALUATE = 4
    """Send the loss and the gradient at the trial."""
    HESSIAN = 8
    """Send the Hessian there too."""
    FINE = 16
    """And at full precision."""
    MOVE = 32
    """Before all that, make the point that follows both the base and the trial."""


@dataclass(frozen=True, eq=False)
class Up:
    """Sums over a subtree. `change` is its gradient minus the one that the parent has."""

    loss: float
    trace: float
    change: Floats
    spacing: float

    def encode(self, bits: int | None) -> bytes:
        sums = _SUMS.pack(self.loss, min(self.trace, 1e38))
        return sums + precision.encode(self.change, self.spacing, bits)

    @classmethod
    def decode(cls, data: bytes, dimension: int, bits: int | None) -> "Up":
        loss, trace = _SUMS.unpack_from(data)
        return cls(loss, trace, *precision.decode(data[_SUMS.size :], dimension, bits))


def as_floats(data: bytes) -> Floats:
    """Bytes in the form that a method's state can hold."""
    return np.frombuffer(data, np.uint8).astype(float)


def as_bytes(floats: Floats) -> bytes:
    return floats.astype(np.uint8).tobytes()


def encode_order(order: Order, spacing: float) -> bytes:
    """The start of a message down. `spacing` is for the gradients that it asks for."""
    return bytes([order]) + scales.to_bytes(spacing)


def decode_order(data: bytes) -> tuple[Order, float, bytes]:
    """The order, the spacing, and any step that follows them."""
    return Order(data[0]), scales.from_bytes(data[1:]), data[1 + scales.CODE_SIZE :]


def encode_point(point: Floats) -> bytes:
    """A whole point, for nodes that do not share a base."""
    return point.astype("<f4").tobytes()


def decode_point(data: bytes) -> Floats:
    return np.asarray(np.nan_to_num(np.frombuffer(data, "<f4")), float)


def encode_step(
    trial: Floats, target: Floats, spacing: float, bits: int | None, sparse: bool
) -> bytes:
    """A step from `trial` towards `target`. If `sparse`, a bitmap makes its zeros exact."""
    if not sparse:
        return precision.encode(target - trial, spacing, bits)
    kept = target != 0
    return precision.encode((target - trial)[kept], spacing, bits) + np.packbits(kept).tobytes()


def take_step(trial: Floats, data: bytes, bits: int | None, sparse: bool) -> Floats:
    """Where that step leads. Every node gets the same bits."""
    if not sparse:
        return np.asarray(trial + precision.decode(data, len(trial), bits)[0])
    cut = len(data) - (len(trial) + 7) // 8
    kept = np.flatnonzero(np.unpackbits(np.frombuffer(data[cut:], np.uint8)))
    moved = np.zeros(len(trial))
    moved[kept] = trial[kept] + precision.decode(data[:cut], len(kept), bits)[0]
    return moved
