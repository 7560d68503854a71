"""A table's cells by column, before anything is decided about what they mean."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.inputs.numbers import MISSING, POINT

SAMPLE_CELLS = 200


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cells(Protocol):
    def sample(self) -> list[str]:
        """The first few cells that are text."""

    def plain_numbers(self, mark: str, missing: Collection[str]) -> Floats | None:
        """A short cut: the values, NaN for missing, if nothing about them needs judging."""

    def distinct(self) -> tuple[Ints, list[str]]:
        """Each row's place in a list of texts, and that list."""


class Heading(NamedTuple):
    names: list[str] | None
    first_line: int
    """Where the rows begin."""
    notes: list[str]
    line: int = 0
    """That of the names, or 0 for none."""
    number_columns: int = 0
    may_be_data: bool = False
    """Whether the line was guessed, and also looks like the rows below it."""
    rivals: tuple[Row, ...] = ()
    """The lines beside it that could as well hold the names."""
    row_names: bool = False
    """Whether the first column holds R's."""


@dataclass
class Grid:
    names: list[str] | None
    columns: list[Cells]
    lines: Ints
    """Where each row is in the file, from 1."""
    line_word: str = "Line"
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    categorical: set[int] = field(default_factory=set)
    """The places of the columns that the file declares to be categories."""
    numeric: set[int] = field(default_factory=set)
    """Of those that it declares to be numbers."""
    textual: set[int] = field(default_factory=set)
    """Of those that it declares to be free text or dates."""
    declared_values: dict[int, frozenset[str]] = field(default_factory=dict)
    """By place, the values that a categorical column may take."""
    not_missing: frozenset[str] = frozenset()
    """Spellings of a missing cell that the user wants as names."""
    heading: Heading | None = None
    """None where the format itself gives the names."""
    sheet: str = ""
    is_footer: bool = False
    """Whether these are only the last rows of a table, which look like totals or notes."""


@dataclass
class TextCells:
    cells: list[str]

    def sample(self) -> list[str]:
        return self.cells[:SAMPLE_CELLS]

    def plain_numbers(self, mark: str, missing: Collection[str]) -> Floats | None:
        if re.search(f"[^-+0-9eE{mark}]", "".join(c for c in self.cells if c not in missing)):
            return None
        try:
            return np.array(
                [np.nan if c in missing else float(c.replace(mark, POINT)) for c in self.cells]
            )
        except ValueError:
            return None

    def distinct(self) -> tuple[Ints, list[str]]:
        return factorize(self.cells)


@dataclass
class NumberCells:
    """From a format that stores numbers as numbers."""

    values: NDArray[Any]

    def sample(self) -> list[str]:
        return []

    def plain_numbers(self, mark: str, missing: Collection[str]) -> Floats:
        return self.values.astype(np.float64)

    def distinct(self) -> tuple[Ints, list[str]]:
        values, codes = np.unique(self.values, return_inverse=True)
        return codes, [number_text(value) for value in values.tolist()]


def number_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def counts_of_numbers(values: Floats) -> dict[str, int]:
    distinct, counts = np.unique(values, return_counts=True)
    return dict(zip(map(number_text, distinct.tolist()), counts.tolist(), strict=True))


def factorize(cells: Iterable[str]) -> tuple[Ints, list[str]]:
    places: dict[str, int] = {}
    codes = [places.setdefault(cell, len(places)) for cell in cells]
    return np.array(codes, dtype=np.int64), list(places)


def by_column(rows: list[Row]) -> list[list[str]]:
    return [list(cells) for cells in zip(*(row.cells for row in rows), strict=True)]


def filled_width(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def is_empty(cells: Cells) -> bool:
    if any(cells.sample()):
        return False
    return not any(text not in MISSING for text in cells.distinct()[1])
