"""What the root asks the other nodes to add up under `--mask`, and how a node answers."""

import struct
from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.masks import fixed_point
from netqdsg.masks.lattice import Lattice
from netqdsg.problem.smooth import Smooth
from netqdsg.quantize import scales

SCALARS, GRADIENT, HESSIAN = "scalars", "gradient", "hessian"
# The scalars' size, doubled, plus `with_sizes`; then each lattice's width and its spacing's code.
_HEAD = struct.Struct(">HB2sB2s")


@dataclass(frozen=True, eq=False)
class Request:
    scalar_size: int = 0
    """Asks for the loss, and the Hessian's trace if that varies, in fields of this size."""
    with_sizes: bool = False
    """Adds the gradient's largest entry and the Hessian's diagonal, which lattices must cover."""
    gradient: Lattice | None = None
    hessian: Lattice | None = None
    column_scales: Floats | None = None
    """The Hessian's rows and columns are first divided by these."""

    def encode(self) -> bytes:
        cells: list[int | bytes] = [2 * self.scalar_size + self.with_sizes]
        for each in (self.gradient, self.hessian):
            cells += [each.width, scales.to_bytes(each.spacing)] if each else [0, b""]
        head = _HEAD.pack(*cells)
        if self.column_scales is None:
            return head[: -1 - scales.CODE_SIZE]
        return head + scales.covering(self.column_scales[None])[0].tobytes()

    @classmethod
    def decode(cls, data: bytes) -> "Request":
        both, *cells = _HEAD.unpack_from(data.ljust(_HEAD.size, b"\0"))
        gradient, hessian = (
            Lattice(scales.from_bytes(code), width) if width else None
            for width, code in (cells[:2], cells[2:])
        )
        columns = scales.decode(np.frombuffer(data[_HEAD.size :], np.uint8)) if hessian else None
        return cls(both // 2, bool(both % 2), gradient, hessian, columns)

    def answer(self, own: Smooth, x: Floats, parties: int) -> dict[str, bytes]:
        """A node's messages by stream, before they are masked. `parties` add theirs up."""
        loss, gradient = own.loss_and_gradient(x)
        messages = {}
        if self.scalar_size:
            values = [loss if np.isfinite(gradient).all() else np.inf]
            if self.with_sizes or not own.constant_hessian:
                values.append(own.trace(x))
            if self.with_sizes:
                # With its share of the ridge, which keeps the diagonal from being tiny.
                diagonal = np.diag(own.hessian(x)) + own.local.formulation.l2
                values += [np.abs(gradient).max(), *diagonal]
            messages[SCALARS] = fixed_point.encode(np.array(values), self.scalar_size, parties)
        if self.gradient:
            messages[GRADIENT] = self.gradient.encode(gradient)
        if self.hessian and self.column_scales is not None:
            scaled = own.hessian(x) / self.column_scales / self.column_scales[:, None]
            messages[HESSIAN] = self.hessian.encode(scaled[np.triu_indices(len(x))])
        return messages

    def numbers(self, dimension: int) -> int:
        """How many packed coordinates an answer holds."""
        triangle = dimension * (dimension + 1) // 2
        return dimension * bool(self.gradient) + triangle * bool(self.hessian)


FIRST_REQUEST = Request(fixed_point.USUAL_SIZE, with_sizes=True)
