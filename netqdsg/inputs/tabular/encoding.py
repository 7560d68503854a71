"""From typed columns to a matrix of features, under a schema."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.inputs.numbers import code_of
from netqdsg.inputs.schema.schema import MISSING_CATEGORY, Schema
from netqdsg.inputs.tabular.columns import Text

Column = Floats | Text
Mask = NDArray[np.bool_]
_ROWS_IN_CACHE = 8192


def gaps_in(column: Column) -> Mask:
    return column.codes < 0 if isinstance(column, Text) else np.isnan(column)


def values_of(column: Column, rows: Mask) -> NDArray[Any]:
    """These rows' numbers, or their text."""
    if not isinstance(column, Text):
        return column[rows]
    # Fixed-width text pads every row to the longest.
    longest = max(map(len, column.levels), default=0)
    return np.array(column.levels, dtype=str if longest <= 64 else object)[column.codes[rows]]


def category_numbers(column: Text, categories: Sequence[str]) -> Ints:
    """Each row's place among the categories, or -1 if it has none."""
    places = {category: place for place, category in enumerate(categories)}
    codes = {code_of(category): place for category, place in places.items()}
    # A missing cell has the code -1, which picks the last of these.
    by_code = [
        places.get(level, codes.get(code_of(level), -1))
        for level in (*column.levels, MISSING_CATEGORY)
    ]
    return np.array(by_code)[column.codes]


def feature_matrix(schema: Schema, columns: Mapping[str, Column], rows: Mask) -> Floats:
    """These rows, with a 0/1 feature for each category but a base. Missing numbers stay NaN."""
    sources: list[NDArray[Any]] = []
    for name in schema.columns:
        if isinstance(column := columns[name], Text):
            numbers = category_numbers(column, schema.categories[name])
            places = range(name != schema.without_base, len(schema.categories[name]))
            sources += [numbers == place for place in places]
        else:
            sources.append(column)
    return _side_by_side(sources, rows)


def _side_by_side(sources: list[NDArray[Any]], complete: Mask) -> Floats:
    """The complete rows, turned a piece at a time so that each piece stays in the cache."""
    before = np.concatenate([[0], np.cumsum(complete)])
    matrix = np.empty((before[-1], len(sources)))

    def fill(start: int) -> None:
        part = slice(start, start + _ROWS_IN_CACHE)
        piece = np.array([source[part] for source in sources]).T
        kept = piece if complete[part].all() else piece[complete[part]]
        matrix[before[start] : before[start] + len(kept)] = kept

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fill, range(0, len(complete), _ROWS_IN_CACHE)))
    return matrix
