"""Rows to predict for, from a file, a data frame or an array, encoded by a model's schema."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.errors import InputError, listing
from netqdsg.inputs.frames import frame_columns, grid_of, is_frame
from netqdsg.inputs.notes import Notes
from netqdsg.inputs.numbers import any_number
from netqdsg.inputs.schema.agreement import matching
from netqdsg.inputs.schema.schema import NumberedNames, Schema
from netqdsg.inputs.table import Table
from netqdsg.inputs.tables import column_options_of, combined, missing_spellings, reading_options_of
from netqdsg.inputs.tabular.columns import Text
from netqdsg.inputs.tabular.decimal_mark import decimal_named, needs_of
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
from netqdsg.inputs.tabular.pieces import Pieces
from netqdsg.inputs.wording import counted
from netqdsg.problem.labels import is_threshold

_PIECE_CELLS = 2_000_000
_Needs = Callable[[frozenset[int]], dict[int, set[str]]]
"""Gives the decimal marks that these columns need over the whole table."""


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
    target: NDArray[Any] | None = None
    """Of the rows that are `scored`: those that are usable and have one."""
    scored: Mask | None = None


def rows_of_file(
    file: Path, schema: Schema, options: Mapping[str, Any], notes: Notes
) -> Iterator[NewRows]:
    """A few at a time."""
    # The names help to find the header. Numbers would pick columns, as in LIBSVM.
    named = [name for name in schema.columns if not name.isdecimal()]
    options = combined({"missing": schema.missing, "drop": named}, options)
    reading, missing = reading_options_of(options), missing_spellings(options)
    decimal, least = decimal_named(reading.get("decimal")), _last_numbered(schema)
    rows = _PIECE_CELLS // (len(schema.feature_names) + len(schema.classes or ()) + 10) + 1

    def sources() -> Iterator[NamedGrid | Table]:
        inside = None
        for cells in pieces:
            if isinstance(cells, Table):
                yield cells
            elif len(cells.lines):
                source = NamedGrid(cells, decimal, missing, least, inside)
                inside = source.inside
                yield source

    @cache
    def needs(places: frozenset[int]) -> dict[int, set[str]]:
        return needs_of((each.grid for each in sources() if isinstance(each, NamedGrid)), places)

    try:
        pieces, source = Pieces(file, reading, column_options_of(options), missing, rows), None
        for source in sources():
            if isinstance(source, Table):
                yield _from_libsvm(source, schema, notes)
            elif source.grid.is_footer:
                yield _from_footer(source, schema, notes, needs)
            else:
                yield _from_grid(source, schema, notes, needs)
        if source is None:
            raise InputError("The table has no rows: check that it was saved whole.")
    except MissingColumns:
        raise
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _last_numbered(schema: Schema) -> int:
    """How many columns a file without a header has, at least."""
    numbers = (re.fullmatch(r"column(\d{1,9})", name) for name in (*schema.columns, schema.target))
    return max((int(found[1]) for found in numbers if found), default=len(schema.columns))


def rows_of_array(table: Any, schema: Schema, notes: Notes) -> NewRows:
    """A data frame's columns go by name, and an array's by place."""
    if is_frame(table):
        return _from_grid(
            NamedGrid(grid_of(frame_columns(table)), None, schema.missing), schema, notes
        )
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
    return _from_grid(NamedGrid(grid, None, schema.missing), schema, notes)


def _from_libsvm(table: Table, schema: Schema, notes: Notes) -> NewRows:
    if not all(name.isdecimal() for name in schema.columns):
        raise MissingColumns(list(schema.columns))
    if table.notes:
        raise InputError(f"{table.notes[0]} Each needs a prediction, so correct them.")
    known, every = set(schema.columns), np.ones(len(table.target), bool)
    used = np.flatnonzero(np.ravel(abs(table.features).sum(axis=0))).tolist()
    extra = [name for place in used if (name := table.feature_names[place]) not in known]
    words = "The model has no coefficient for the indices {}, so they count for nothing."
    notes.tally("indices", len(extra), lambda _, names: words.format(listing(names)), extra)
    return NewRows(in_columns(table, schema.columns), every, table.target, every)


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


def _from_grid(
    source: NamedGrid, schema: Schema, notes: Notes, needs: _Needs | None = None
) -> NewRows:
    places = _places(source, schema)
    labels = [schema.target] if schema.classes and not schema.positive else []
    in_use = frozenset(places[name] for name in places.keys() - {*schema.categories, *labels})
    source.reader.use(in_use, needs and partial(needs, in_use))
    source.grid.not_missing |= set(schema.spelled_as_missing)
    usable, columns = np.ones(len(source.grid.lines), bool), dict[str, Column]()
    notes.add(*source.grid.notes)

    def refuse(rows: Mask, name: str, reason: str, values: Iterable[str] = ()) -> None:
        first = source.line(int(rows.argmax())).lower()

        def wording(count: int, seen: list[str]) -> str:
            cause = reason.format(repr(name), listing(seen, 4))
            return f"No prediction for {counted(count, 'row')}, from {first}: {cause}."

        notes.tally((name, reason), int(rows.sum()), wording, values)
        usable[rows] = False

    for name in schema.columns:
        if name in schema.categories:
            column = columns[name] = _categories(source, places[name], schema.categories[name])
            fitted = [x for x in schema.categories[name] if x not in schema.unfitted.get(name, ())]
            unknown = category_numbers(column, fitted) < 0
            unseen = unknown & ~gaps_in(column)
            values = [column.levels[code] for code in np.unique(column.codes[unseen])]
            refuse(unseen, name, "the fit never saw {1} in {0}", values)
            refuse(unknown & ~unseen, name, "{0} is missing")
        else:
            numbers = _numbers(source, places[name])
            if name in schema.means and (gaps := np.isnan(numbers)).any():
                notes.tally((name, "mean"), int(gaps.sum()), _filled, [name])
                numbers = np.where(gaps, schema.means[name], numbers)
            refuse(~np.isfinite(numbers), name, "{0} is missing or infinite")
            columns[name] = numbers
    rows = NewRows(feature_matrix(schema, columns, usable), usable)
    if schema.target in places and not source.grid.is_footer:
        target = _target(source, places[schema.target], schema, notes)
        rows.scored = usable & ~gaps_in(target)
        rows.target = values_of(target, rows.scored)
    notes.add(*source.grid.notes)
    return rows


def _filled(count: int, names: list[str]) -> str:
    return f"Filled {counted(count, 'missing cell')} of {names[0]!r} with its mean."


def _from_footer(source: NamedGrid, schema: Schema, notes: Notes, needs: _Needs) -> NewRows:
    """Rows that a fit would skip keep their place in the output, but are never scored."""
    count = len(source.grid.lines)
    which = f"{counted(count, 'row')} at the end, from {source.line(0).lower()}"
    try:
        rows = _from_grid(source, schema, notes, needs)
    except InputError:
        notes.add(f"No prediction for {which}: a fit skips such totals or notes.")
        return NewRows(np.zeros((0, len(schema.feature_names))), np.zeros(count, bool))
    if rows.usable.any() and schema.target in _places(source, schema):
        notes.add(f"Did not score {which}: a fit skips such totals or notes.")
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


def _target(source: NamedGrid, place: int, schema: Schema, notes: Notes) -> Column:
    if schema.classes and not schema.positive:
        return _categories(source, place, schema.classes)
    with contextlib.suppress(InputError):
        if not isinstance(column := source.reader.read(place), Text):
            return column
    text = source.reader.text(place)
    if schema.classes and not is_threshold(schema.classes):
        return text
    numbers = _values(text)
    notes.tally(
        "words",
        int((np.isnan(numbers) & ~gaps_in(text)).sum()),
        lambda count, _: f"Did not score {counted(count, 'row')} whose target is no number.",
    )
    return numbers
