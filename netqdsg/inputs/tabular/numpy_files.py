"""Tables in npy and npz files."""

import io
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.errors import InputError, listing
from netqdsg.inputs.files import DAMAGE
from netqdsg.inputs.limits import check_table_size
from netqdsg.inputs.npy import read_array
from netqdsg.inputs.tabular.choice import place_of
from netqdsg.inputs.tabular.grid import Cells, Grid, NumberCells, TextCells

_TARGET_NAMES = ("y", "b", "target", "targets", "label", "labels")


def read_npy(content: bytes, last_row: int | None = None) -> Grid:
    return _grid({"": read_array(content)}, last_row)


def read_npz(content: bytes, choice: str | None, last_row: int | None = None) -> Grid:
    """Arrays side by side, with one called y or target last."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        stored = {name: archive.read(member) for name, member in members.items()}
    except DAMAGE as error:
        raise InputError(f"The npz file is damaged ({error}): save it again.") from None
    chosen = list(stored)
    if choice is not None:
        chosen = [chosen[place_of(choice, chosen, "array")]]
    arrays = {name: read_array(stored[name]) for name in chosen}
    if {"data", "format", "shape"} <= arrays.keys():
        raise InputError("This is a scipy sparse matrix: save it with its target as LIBSVM text.")
    names = arrays.pop("feature_names", None)
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    in_order = dict(sorted(arrays.items(), key=lambda item: item[0].lower() in _TARGET_NAMES))
    if len({len(array) for array in arrays.values()}) != 1:
        shapes = listing([f"{name} {array.shape}" for name, array in arrays.items()])
        raise InputError(f"The arrays {shapes} differ in rows: choose one with --sheet.")
    grid = _grid(in_order, last_row)
    grid.sheet = "" if len(chosen) == len(stored) else chosen[0]
    if grid.names and names is not None and names.ndim == 1 and len(names) < len(grid.names):
        grid.names[: len(names)] = map(str, names.tolist())
    return grid


def _grid(arrays: dict[str, NDArray[Any]], last_row: int | None) -> Grid:
    named: list[tuple[str, NDArray[Any]]] = []
    for name, array in arrays.items():
        if not array.ndim or not array.size:
            raise InputError(f"The array has the shape {array.shape}: save rows by columns.")
        check_table_size(len(array), array.size // len(array))
        parts = [(key, array[key]) for key in array.dtype.names or ()] or [(name, array)]
        for key, part in parts:
            columns = part.reshape(len(part), -1)[:last_row].T
            numbers = [""] if len(columns) == 1 else range(1, len(columns) + 1)
            named += [(f"{key}{n}", column) for n, column in zip(numbers, columns, strict=True)]
    anonymous = len(arrays) == 1 and not next(iter(arrays.values())).dtype.names
    names = None if anonymous else [name for name, _ in named]
    rows = np.arange(1, len(named[0][1]) + 1)
    return Grid(names, [_cells(column) for _, column in named], rows, "Row")


def _cells(column: NDArray[Any]) -> Cells:
    if column.dtype.kind in "biuf":
        return NumberCells(column)
    if column.dtype.kind == "S":
        return TextCells([cell.decode(errors="replace").strip() for cell in column.tolist()])
    if column.dtype.kind in "UM":
        return TextCells([str(cell).strip() for cell in column])
    raise InputError(f"The array holds {column.dtype} values: save real numbers or text.")
