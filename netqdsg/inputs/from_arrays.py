"""Arrays and data frames, checked as a file would be."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.errors import InputError
from netqdsg.inputs.frames import frame_columns, grid_of, is_frame
from netqdsg.inputs.schema.schema import NumberedNames
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.choice import ColumnOptions, made_distinct


def table_of_arrays(
    features: Any,
    target: Any,
    nodes: Any,
    names: Sequence[str] | None,
    weights: Any = None,
    impute: str | None = None,
    categorical: Any = None,
) -> Table:
    """Plain numbers are taken as they are. Text, and cells to fill, go the way of a file's."""
    if np.ma.is_masked(features) or np.ma.is_masked(target):
        raise InputError("Some cells are masked: drop their rows, or fill them in.")
    names = getattr(features, "columns", None) if names is None else names
    if impute is not None or categorical is not None or _has_text(features):
        return _table_of_cells(features, target, nodes, names, weights, impute, categorical)
    matrix = _finite_matrix(features)
    count, width = matrix.shape
    values = np.asarray(target).reshape(-1)
    numeric = values.dtype.kind in "biuf" or all(isinstance(cell, Real) for cell in values)
    values = _finite_target(values.astype(float)) if numeric else _as_text("target", values)
    owners = None if nodes is None else _as_text("nodes", nodes)
    for what, cells in (("target", values), ("nodes", owners)):
        if cells is not None and len(cells) != count:
            raise InputError(f"There are {count} rows, but {what} has {len(cells)} entries.")
    names = _feature_names(names, width)
    table = Table(matrix, values, names, _target_name(target, names), owners)
    return table if weights is None else _with_weights(table, weights)


def _feature_names(names: Sequence[str] | None, width: int) -> tuple[str, ...]:
    names = tuple(NumberedNames(width) if names is None else map(str, names))
    if len(set(names)) != width or len(names) != width:
        raise InputError(f"names must give {width} different names, one for each feature.")
    return names


def _target_name(target: Any, features: Sequence[str]) -> str:
    name = getattr(target, "name", None)
    return made_distinct([*features, name if name and isinstance(name, str) else "target"])[-1]


def _has_text(features: Any) -> bool:
    if not is_frame(features):
        return False
    try:
        np.asarray(features, dtype=float)
    except (TypeError, ValueError):
        return True
    return False


def _table_of_cells(
    features: Any,
    target: Any,
    nodes: Any,
    names: Sequence[str] | None,
    weights: Any,
    impute: str | None,
    categorical: Any,
) -> Table:
    from netqdsg.inputs.schema.pooling import pool
    from netqdsg.inputs.tables import imputes, listed
    from netqdsg.inputs.tabular.grid_part import GridPart
    from netqdsg.inputs.tabular.named_grid import NamedGrid

    if is_frame(features):
        cells = list(frame_columns(features).values())
    elif sparse.issparse(features) or np.ndim(features) != 2:
        raise InputError("impute and categorical need a data frame, or a dense (rows, features).")
    else:
        cells = list(np.asarray(features).T)
    names = _feature_names(names, len(cells))
    roles = made_distinct([*names, _target_name(target, names), "nodes", "sample_weight"])[-3:]
    owners = None if nodes is None else _as_text("nodes", nodes)
    extras = dict(zip(roles, (target, owners, weights), strict=True))
    extras = {name: each for name, each in extras.items() if each is not None}
    node, weight = (name if name in extras else None for name in roles[1:])
    grid = grid_of(dict(zip(names, cells, strict=True)) | extras)
    column_options = ColumnOptions(roles[0], (), (), node, listed(categorical), weight)
    return pool([GridPart(NamedGrid(grid, None, ()), column_options, imputes(impute))])


def checked_weights(given: Any, count: int) -> Floats:
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("sample_weight must be numbers.") from None
    if weights.shape not in ((), (count,)):
        raise InputError(
            f"There are {count} rows, but sample_weight has the shape {weights.shape}."
        )
    weights = np.broadcast_to(weights, count)
    for row in np.flatnonzero(~((weights >= 0) & np.isfinite(weights))):
        raise InputError(f"sample_weight[{row}] is {weights[row]}: give a number from 0 up.")
    if not weights.any():
        raise InputError("Every weight is zero: give some row a weight above 0.")
    return weights


def _with_weights(table: Table, given: Any) -> Table:
    """Rows of weight 0 are left out."""
    weights = checked_weights(given, len(table.target))
    rows, nodes = np.flatnonzero(weights), table.row_nodes
    return replace(
        table,
        features=table.features[rows],
        target=table.target[rows],
        row_nodes=None if nodes is None else nodes[rows],
        weights=weights[rows],
        empty_nodes=() if nodes is None else tuple(np.setdiff1d(nodes, nodes[rows]).tolist()),
    )


def _finite_target(values: NDArray[Any]) -> NDArray[Any]:
    for row in np.flatnonzero(~np.isfinite(values)):
        raise InputError(f"target[{row}] is {values[row]}: drop that row, or fill it in.")
    return values


def _as_text(what: str, cells: Any) -> NDArray[Any]:
    """One by one, since a node's id may be a tuple."""
    texts = [str(cell) for cell in cells]
    for row, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        if text in ("None", "nan", "<NA>") and not isinstance(cell, str):
            raise InputError(f"{what}[{row}] is {text}: drop that row, or fill it in.")
    return np.array(texts)


def _finite_matrix(features: Any) -> Matrix:
    try:
        if sparse.issparse(features):
            matrix = sparse.csr_array(features, dtype=float, copy=True)
            matrix.sum_duplicates()
        else:
            matrix = np.ascontiguousarray(features, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The features must be numbers ({error}): encode text first, or give a data frame."
        ) from None
    if matrix.ndim != 2 or not all(matrix.shape):
        raise InputError(f"The features have shape {matrix.shape}: give (rows, features).")
    cells = matrix.data if sparse.issparse(matrix) else matrix
    if not np.isfinite(cells).all():
        place = "" if sparse.issparse(matrix) else np.argwhere(~np.isfinite(cells))[0].tolist()
        raise InputError(f"features{place} holds NaN or infinity: drop that row, or fill it in.")
    return matrix
