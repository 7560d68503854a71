"""Rows to predict for, from a file, a data frame or an array, encoded by a model's schema."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.errors import InputError, listing
from netqdsg.inputs.files import naming
from netqdsg.inputs.frames import frame_columns, grid_of, is_frame
from netqdsg.inputs.numbers import any_number
from netqdsg.inputs.schema.agreement import matching
from netqdsg.inputs.schema.schema import NumberedNames, Schema
from netqdsg.inputs.table import Table
from netqdsg.inputs.tables import combined, open_cells
from netqdsg.inputs.tabular.columns import Text
from netqdsg.inputs.tabular.encoding import (
    Column,
    Mask,
    category_numbers,
    feature_matrix,
    gaps_in,
    values_of,
)
from netqdsg.inputs.tabular.matrix_part import in_columns
from netqdsg.inputs.tabular.named_grid import NamedGrid
from netqdsg.inputs.wording import counted
from netqdsg.problem.labels import is_threshold


class MissingColumns(InputError):
    def __init__(self, names: list[str]) -> None:
        super().__init__(f"The model needs {listing(names)}, which these rows lack: add them.")
        self.names = names


@dataclass
class NewRows:
    features: Matrix
    """Of the `usable` rows."""
    usable: Mask
    """For each row that was given: whether the model has a coefficient for all that it holds."""
    notes: list[str] = field(default_factory=list)
    target: NDArray[Any] | None = None
    """Of the rows that are `scored`: those that are usable and have one."""
    scored: Mask | None = None


def rows_of_file(file: Path, schema: Schema, options: Mapping[str, Any]) -> NewRows:
    # The names help to find the header. Numbers would pick columns, as in LIBSVM.
    named = [name for name in schema.columns if not name.isdecimal()]
    options = combined({"missing": schema.missing, "drop": named, "every_row": True}, options)
    with naming(file):
        cells = open_cells(file, options, _last_numbered(schema))
        if isinstance(cells, Table):
            return _from_libsvm(cells, schema)
    try:
        return _from_grid(cells, schema)
    except MissingColumns:
        raise
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _last_numbered(schema: Schema) -> int:
    """How many columns a file without a header has, at least."""
    numbers = (re.fullmatch(r"column(\d{1,9})", name) for name in (*schema.columns, schema.target))
    return max((int(found[1]) for found in numbers if found), default=len(schema.columns))


def rows_of_array(table: Any, schema: Schema) -> NewRows:
    """A data frame's columns go by name, and an array's by place."""
    if is_frame(table):
        return _from_grid(NamedGrid(grid_of(frame_columns(table)), None, schema.missing), schema)
    if np.ma.is_masked(table):
        table = np.where(table.mask, None, table.data)
    array = table if sparse.issparse(table) else np.asarray(table)
    if array.ndim != 2 or array.shape[1] != len(schema.columns):
        raise InputError(
            f"The rows have the shape {array.shape}: give each row the model's "
            f"{counted(len(schema.columns), 'column')}, {listing(schema.columns)}."
        )
    if sparse.issparse(array):
        matrix = sparse.csr_array(array, dtype=float)
        if not schema.categories and np.isfinite(matrix.data).all():
            return NewRows(matrix, np.ones(matrix.shape[0], bool))
        array = matrix.toarray()
    grid = grid_of(dict(zip(schema.columns, array.T, strict=True)))
    return _from_grid(NamedGrid(grid, None, schema.missing), schema)


def _from_libsvm(table: Table, schema: Schema) -> NewRows:
    if not all(name.isdecimal() for name in schema.columns):
        raise MissingColumns(list(schema.columns))
    if table.notes:
        raise InputError(f"{table.notes[0]} Each needs a prediction, so correct them.")
    known, every = set(schema.columns), np.ones(len(table.target), bool)
    used = np.flatnonzero(np.ravel(abs(table.features).sum(axis=0))).tolist()
    extra = [name for place in used if (name := table.feature_names[place]) not in known]
    notes = [
        f"The model has no coefficient for the indices {listing(extra)}, so they count for nothing."
    ] * bool(extra)
    return NewRows(in_columns(table, schema.columns), every, notes, table.target, every)


def _places(source: NamedGrid, schema: Schema) -> dict[str, int]:
    """Of the model's columns, and of its target if that is there."""
    found = matching([*schema.columns, schema.target], source.names)
    if lacking := [name for name in schema.columns if name not in found]:
        # A model that was fitted on an array has only the order of its columns to go by.
        if tuple(lacking) == tuple(NumberedNames(len(source.names))) == tuple(schema.columns):
            return {name: place for place, name in enumerate(lacking)}
        raise MissingColumns(lacking)
    places = {name: place for place, name in enumerate(source.names)}
    return {name: places[own] for name, own in found.items()}


def _from_grid(source: NamedGrid, schema: Schema) -> NewRows:
    places, notes = _places(source, schema), source.grid.notes
    source.grid.not_missing |= set(schema.spelled_as_missing)
    usable, columns = np.ones(len(source.grid.lines), bool), dict[str, Column]()

    def refuse(rows: Mask, reason: str) -> None:
        if rows.any():
            count, first = counted(int(rows.sum()), "row"), source.line(int(rows.argmax())).lower()
            notes.append(f"No prediction for {count}, from {first}: {reason}.")
            usable[rows] = False

    for name in schema.columns:
        if name in schema.categories:
            column = columns[name] = _categories(source, places[name], schema.categories[name])
            fitted = [x for x in schema.categories[name] if x not in schema.unfitted.get(name, ())]
            unknown = category_numbers(column, fitted) < 0
            unseen = unknown & ~gaps_in(column)
            values = listing([column.levels[code] for code in np.unique(column.codes[unseen])], 4)
            refuse(unseen, f"the fit never saw {values} in {name!r}")
            refuse(unknown & ~unseen, f"{name!r} is missing")
        else:
            numbers = _numbers(source, places[name])
            if name in schema.means and (gaps := np.isnan(numbers)).any():
                notes.append(
                    f"Filled {counted(int(gaps.sum()), 'missing cell')} of {name!r} with its mean."
                )
                numbers = np.where(gaps, schema.means[name], numbers)
            refuse(~np.isfinite(numbers), f"{name!r} is missing or infinite")
            columns[name] = numbers
    rows = NewRows(feature_matrix(schema, columns, usable), usable, notes)
    if schema.target in places:
        target = _target(source, places[schema.target], schema, notes)
        rows.scored = usable & ~gaps_in(target)
        rows.target = values_of(target, rows.scored)
    return rows


def _value(text: str) -> float | None:
    """A data frame holds as 1 and 0 what its file spells True and False."""
    return {"true": 1.0, "false": 0.0}.get(text.lower(), any_number(text))


def _values(column: Text) -> Floats:
    """NaN for a word, and for a missing cell."""
    return np.array([*map(_value, column.levels), None], float)[column.codes]


def _numbers(source: NamedGrid, place: int) -> Floats:
    if not isinstance(column := source.reader.read(place), Text):
        return column
    numbers = _values(column)
    if (words := np.isnan(numbers) & ~gaps_in(column)).any():
        raise source.reader.fault(int(words.argmax()), place, "where the model needs a number.")
    return numbers


def _categories(source: NamedGrid, place: int, known: list[str]) -> Text:
    """A category that is a number may be spelled another way here, as 2.0 for 2."""
    column, by_value = source.reader.text(place), {_value(name): name for name in known}
    by_value.pop(None, None)
    return Text(
        column.codes, [x if x in known else by_value.get(_value(x), x) for x in column.levels]
    )


def _target(source: NamedGrid, place: int, schema: Schema, notes: list[str]) -> Column:
    if schema.classes and not schema.positive:
        return _categories(source, place, schema.classes)
    with contextlib.suppress(InputError):
        if not isinstance(column := source.reader.read(place), Text):
            return column
    text = source.reader.text(place)
    if schema.classes and not is_threshold(schema.classes):
        return text
    numbers = _values(text)
    if words := int((np.isnan(numbers) & ~gaps_in(text)).sum()):
        notes.append(f"Did not score {counted(words, 'row')} whose target is no number.")
    return numbers
