"""Weighted Gram matrices, a block of rows at a time, so that they need little memory."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.long_step import working_on

# 4 MB, which mostly stays in the cache. A wide table gets enough rows to keep BLAS busy.
_CELLS_AT_ONCE, _FEWEST_ROWS = 500_000, 256
# A product of sparse matrices takes a few hundred times as long for each multiplication.
_DENSITY_TO_STAY_SPARSE = 0.04


def _blocks(table: Matrix, width: int) -> Iterator[tuple[slice, Matrix]]:
    """Runs of rows, dense where that is quicker. Each row is to become `width` cells."""
    count, cells = table.shape[0], table.shape[0] * table.shape[1]
    thin = sparse.issparse(table) and table.nnz < _DENSITY_TO_STAY_SPARSE * cells
    each = max(_CELLS_AT_ONCE // max(width, 1), _FEWEST_ROWS) * (25 if thin else 1)
    for start in range(0, count, each):
        working_on("adding up a Hessian")
        rows = slice(start, start + each)
        block = table[rows] if each < count else table
        yield rows, block if thin else _dense(block)


def _dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def gram(table: Matrix, weights: Floats | None = None) -> Floats:
    """Σ weight·row·rowᵀ"""
    total = np.zeros((table.shape[1], table.shape[1]))
    for rows, block in _blocks(table, table.shape[1]):
        scaled = block if weights is None else block * np.sqrt(weights[rows, None])
        total += _dense(scaled.T @ scaled)
    return total


def softmax_gram(table: Matrix, chances: Floats) -> Floats:
    """Σ (diag(p) - ppᵀ) ⊗ row·rowᵀ, where p is the row's chance of each class."""
    width, classes = table.shape[1], chances.shape[1]
    total = np.zeros((classes * width, classes * width))
    for rows, block in _blocks(table, classes * width):
        if sparse.issparse(block):
            spread = sparse.hstack([block * each[:, None] for each in chances[rows].T], "csr")
        else:
            spread = np.einsum("rc,rw->rcw", chances[rows], block).reshape(len(block), -1)
        total -= _dense(spread.T @ spread)
    # A class's own block is minus the sum of its others, which keeps its digits in a sure fit.
    by_class, own = total.reshape(classes, width, classes, width), np.arange(classes)
    by_class[own, :, own] = 0
    sums = by_class.sum(axis=2)
    by_class[own, :, own] = -(sums + sums.transpose(0, 2, 1)) / 2
    return total
