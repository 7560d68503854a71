"""A positive semidefinite matrix H, such as a Hessian, as a coarse Cholesky factor.

A factor needs half as many digits as H itself, and decodes to a semidefinite matrix whatever the
rounding. The grid is as coarse as keeps the *relative* error small in every direction, so a
well-conditioned H costs a few bits an entry, and one of low rank has few entries.

A message is the rank in two bytes, the spacing's code, and then Rice-coded: each column's scale
as a power of √2, the pivots, and the rows of the triangle.
"""

import math

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints
from netqdsg.cholesky import firm_inverse
from netqdsg.long_step import working_on
from netqdsg.quantize import rice, scales

HEADER = 2 + scales.CODE_SIZE
_ROOT_OF_TWO = 1.4142135623730951


def encode(matrix: Floats, ridge: Floats, error: float, floor: float) -> bytes:
    """Quantizes a matrix.

    Args:
        matrix: H.
        ridge: A diagonal that the receiver will add, and that errors are also measured against.
        error: The relative error of the factor to aim for.
        floor: Curvature below this share of H's diagonal need not come across.
    """
    from scipy.linalg.lapack import dpstrf

    working_on("packing a Hessian")
    count, diagonal = len(matrix), np.diag(matrix)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    inverse = _inverse((matrix + np.diag(ridge)) * unit * unit[:, None], floor)
    unit[diagonal <= 0] = 0
    # An error in column j matters in proportion to the square root of (H⁻¹)_jj.
    variance = np.diag(inverse) * unit * unit
    powers = np.rint(np.log2(np.where(diagonal > 0, variance, 1))).astype(int)
    scale = _scale(powers)
    # How much H⁻¹ can magnify errors that line up across the columns.
    magnified = inverse * (unit / scale) * (unit / scale)[:, None]
    gain = math.sqrt(max(np.linalg.eigvalsh(magnified)[-1], 1.0))
    scaled = matrix * scale * scale[:, None]
    triangle, pivots, rank, _ = dpstrf(scaled, tol=(error / gain) ** 2 / 5)
    # Rounding adds a random triangle, whose entries have a variance of spacing²/12.
    code = scales.to_bytes(error * np.sqrt(12 / (count + rank * gain * gain / 2)))
    # Only the pivots in use are sent, so the other columns go in their own order.
    columns = np.concatenate([np.arange(rank), rank + np.argsort(pivots[rank:])])
    entries = triangle[:rank, columns][_upper(rank, count)] / scales.from_bytes(code)
    numbers = np.diff(powers, prepend=0), pivots[:rank] - 1 - count // 2, np.rint(entries)
    body = rice.encode(np.concatenate(numbers).astype(int), _groups(count, rank))
    return int(rank).to_bytes(2) + code + body


def _inverse(matrix: Floats, floor: float) -> Floats:
    """Of the matrix with `floor` added to each eigenvalue."""
    if (inverse := firm_inverse(matrix + floor * np.eye(len(matrix)))) is not None:
        return inverse
    values, vectors = np.linalg.eigh(matrix)
    root = vectors / np.sqrt(values.clip(0) + floor)
    return np.asarray(root @ root.T)


def decode(data: bytes, count: int) -> Floats:
    """The matrix, which has `count` rows and columns."""
    working_on("unpacking a Hessian")
    rank, spacing = int.from_bytes(data[:2]), scales.from_bytes(data[2:])
    numbers = rice.decode(data[HEADER:], _groups(count, rank))
    changes, entries = numbers[:count], numbers[count + rank :]
    pivots = numbers[count : count + rank] + count // 2
    triangle, unused = np.zeros((rank, count)), np.ones(count, bool)
    triangle[_upper(rank, count)], unused[pivots] = entries * spacing, False
    factor = triangle.take(np.argsort(np.concatenate([pivots, np.flatnonzero(unused)])), axis=1)
    factor /= _scale(np.cumsum(changes))
    return np.asarray(factor.T @ factor)


def entries(data: bytes, count: int) -> int:
    """How many numbers the message holds."""
    rank = int.from_bytes(data[:2])
    return count + rank + rank * (2 * count - rank + 1) // 2


def _upper(rank: int, count: int) -> Bools:
    return np.arange(rank)[:, None] <= np.arange(count)


def _scale(powers: Ints) -> Floats:
    return np.asarray(np.ldexp(np.where(powers & 1, _ROOT_OF_TWO, 1.0), powers >> 1))


def _groups(count: int, rank: int) -> Ints:
    return np.array([count, *[rank] * (rank > 0), *range(count, count - rank, -1)])
