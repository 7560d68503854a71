"""A sparse matrix times an array, without scipy's checks of the types on each call.

Those take longer than the product of a small problem, and a round makes three. The kernels are
the ones that `@` ends in, so the bits are the same.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Matrix


def compressed(table: Matrix) -> Matrix:
    """In compressed rows. A dense table with no zeros to skip shares its numbers with them."""
    if sparse.issparse(table) or not (table.size and table.all()):
        return sparse.csr_array(table)
    count, width = table.shape
    kind = np.int32 if table.size < 2**31 else np.int64
    columns = np.tile(np.arange(width, dtype=kind), count)
    starts = np.arange(0, table.size + 1, width, dtype=kind)
    return sparse.csr_array((table.ravel(), columns, starts), shape=table.shape)


def product_with(matrix: Matrix) -> Callable[[Floats], Floats]:
    """The function `matrix @ values`, for a matrix in compressed rows or columns."""
    # They are not public, so a later scipy may lack them.
    kernels = getattr(sparse, "_sparsetools", None)
    one, several = (getattr(kernels, matrix.format + x, None) for x in ("_matvec", "_matvecs"))
    if not (one and several):
        return partial(type(matrix).__matmul__, matrix)
    (rows, columns), dtype = matrix.shape, matrix.dtype
    parts = matrix.indptr, matrix.indices, matrix.data

    def product(values: Floats) -> Floats:
        # The kernels trust the shapes.
        if type(values) is not np.ndarray or values.dtype != dtype or len(values) != columns:
            return np.asarray(matrix @ values)
        if values.ndim == 1:
            result = np.zeros(rows, dtype)
            one(rows, columns, *parts, values, result)
        else:
            _, width = values.shape
            result = np.zeros((rows, width), dtype)
            several(rows, columns, width, *parts, values, result)
        return result

    return product
