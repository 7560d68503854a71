"""What a column's cells mean: numbers, under which decimal mark, or text."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, Shareable, shareable_error
from netqdsg.inputs.numbers import (
    COMMA,
    MISSING,
    POINT,
    any_number,
    gap_spellings,
    is_blank,
    one_spelling,
    to_number,
    undress,
)
from netqdsg.inputs.tabular.decimal_mark import DecimalMark
from netqdsg.inputs.tabular.grid import Grid, NumberCells, factorize
from netqdsg.inputs.wording import excerpt, tidy

_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_SPREADSHEET_FAULT = re.compile(r"#(DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_PROBED_TEXTS = 2000


class Text(NamedTuple):
    codes: Ints
    """Each row's place in `levels`, or -1 where it is missing."""
    levels: list[str]


class ColumnReader:
    def __init__(
        self, grid: Grid, names: Sequence[str], decimal: str | None, missing: Sequence[str]
    ) -> None:
        self._grid, self._names = grid, names
        self._given = set(missing)
        self._missing = MISSING | self._given
        self._read_as_numbers: set[int] = set()
        self._gaps = gap_spellings(missing)
        self._decimal = decimal
        self.use(range(len(grid.columns)))

    def use(
        self, columns: Collection[int], needs: Callable[[], dict[int, set[str]]] | None = None
    ) -> None:
        """Says which columns may be read as numbers, and so settle the `DecimalMark`."""
        self._mark = DecimalMark(self._grid, self._decimal, columns, needs)

    @cached_property
    def _missing_numbers(self) -> list[float]:
        codes = (to_number(x, self._mark.likely or POINT) or any_number(x) for x in self._given)
        return [code for code in codes if code is not None]

    def text(self, column: int) -> Text:
        self._read_as_numbers.discard(column)
        codes, texts = self._grid.columns[column].distinct()
        places, levels = factorize(["", *self._names_among(texts, column)])
        return Text(places[1:][codes] - 1, levels[1:])

    def missing_spellings(self, column: int) -> dict[str, int]:
        """What was taken for missing, as the column was last read, and in how many rows."""
        cells = self._grid.columns[column]
        codes, texts = cells.distinct()
        as_numbers = column in self._read_as_numbers
        counts = np.bincount(codes, minlength=len(texts)).tolist()
        found: Counter[str] = Counter()
        for text, name, count in zip(texts, self._names_among(texts, column), counts, strict=True):
            # A stored NaN is how a typed column leaves a cell empty.
            empty = not tidy(text) or (text == "nan" and isinstance(cells, NumberCells))
            if not empty and (not name or (as_numbers and is_blank(name))):
                found[tidy(text)] += count
        return dict(found)

    def _names_among(self, texts: list[str], column: int) -> list[str]:
        """Each text in its one spelling, or "" if it marks a missing cell."""
        kept = self._grid.not_missing | self._grid.declared_values.get(column, frozenset())
        missing = (MISSING - kept) | self._given
        tidied = [tidy(text) for text in texts]
        if self._missing_numbers:
            tidied = ["" if any_number(t) in self._missing_numbers else t for t in tidied]
        names = ["" if text in missing else text for text in tidied]
        return list(map(one_spelling(names).__getitem__, names))

    def read(self, column: int) -> Floats | Text:
        """Numbers with NaN for those missing, or text."""
        if column in self._grid.categorical or column in self._grid.textual:
            return self.text(column)
        cells = self._grid.columns[column]
        values = cells.plain_numbers(self._mark.likely or POINT, self._gaps)
        if values is None or not self._mark.is_sure(cells, values):
            values = self._judge(column)
            if values is None:
                return self.text(column)
        if self._grid.not_missing and np.isnan(values).all() and column not in self._grid.numeric:
            # One site's file may hold no other name than NA.
            text = self.text(column)
            if self._grid.not_missing.intersection(text.levels):
                return text
        self._read_as_numbers.add(column)
        if self._missing_numbers:
            return np.where(np.isin(values, self._missing_numbers), np.nan, values)
        return values

    def fault(self, row: int, column: int, cause: str, plain_cause: str = "") -> InputError:
        """The error for one cell. A `cause` that shows its value needs a `plain_cause` too."""
        codes, texts = self._grid.columns[column].distinct()
        place, name = f"{self._grid.line_word} {self._grid.lines[row]}", self._names[column]
        return shareable_error(
            f"{place} has {excerpt(texts[codes[row]])} in {name!r}, {cause}",
            f"{place} has a faulty cell in {name!r}, {plain_cause or cause}",
        )

    def _judge(self, column: int) -> Floats | None:
        codes, texts = self._grid.columns[column].distinct()
        counts = np.bincount(codes, minlength=len(texts))
        blank = np.array([text in self._missing or is_blank(text) for text in texts])
        given = np.flatnonzero(~blank)
        may_be_text = column not in self._grid.numeric
        if may_be_text and len(given) > _PROBED_TEXTS:
            probes = codes[:: len(codes) // _PROBED_TEXTS]
            if 4 * sum(blank[at] or any_number(texts[at]) is not None for at in probes) < len(
                probes
            ):
                return None
        readings = {mark: np.full(len(texts), np.nan) for mark in (POINT, COMMA)}
        for mark, values in readings.items():
            values[given] = [_value(texts[place], mark) for place in given]
        faults = {mark: np.isnan(values) & ~blank for mark, values in readings.items()}
        words = faults[POINT] & faults[COMMA]
        if may_be_text and _is_text(texts, counts, words, blank):
            return None

        def first_row(among: np.ndarray) -> int:
            return int(among[codes].argmax())

        if words.any():
            row = first_row(words)
            raise self.fault(
                row,
                column,
                "a column of numbers: correct it, or give "
                + ("--header if it is a name, " if row == 0 and may_be_text else "")
                + "--missing if it marks a gap, or --categorical if the column holds categories.",
            )
        likely = self._mark.likely
        mark = self._mark.chosen or min(
            faults, key=lambda m: (counts[faults[m]].sum(), m != likely)
        )
        if faults[mark].any():
            raise self.fault(
                first_row(faults[mark]),
                column,
                f"where the decimal mark is {mark!r}: correct it, or give another --decimal.",
            )
        differ = (readings[POINT] != readings[COMMA]) & ~blank
        if differ.any() and not (self._mark.chosen or faults[COMMA].any() or faults[POINT].any()):
            has_commas = any(COMMA in texts[at] for at in given)
            if not (settled := self._mark.settled(column, has_commas)):
                row = first_row(differ)
                point, comma = (readings[each][codes[row]] for each in (POINT, COMMA))
                remedy = "add --decimal point or --decimal comma."
                raise self.fault(
                    row,
                    column,
                    f"which may be {point:g} or {comma:g}: {remedy}",
                    f"which may be read in two ways: {remedy}",
                )
            if (mark := settled) == COMMA:
                self._grid.notes.append(
                    Shareable(
                        f"Read {self._names[column]!r} with the decimal comma that other cells "
                        "have: if that is wrong, give --decimal point."
                    )
                )
        self._check_units(column, codes, texts, given)
        return readings[mark][codes]

    def _check_units(self, column: int, codes: Ints, texts: list[str], given: Ints) -> None:
        units = {undress(texts[place])[1]: place for place in given[::-1]}
        if len(units.keys() - {""}) > 1 or units.keys() >= {"", "%"}:
            row = max(int(np.argmax(codes == place)) for place in units.values())
            raise self.fault(row, column, "unlike those above it: use one unit.")
        for unit in units.keys() - {""}:
            self._grid.notes.append(
                Shareable(f"Read {self._names[column]!r} without its {unit!r}.")
            )


def _value(text: str, mark: str) -> float:
    value = to_number(text, mark)
    if value is None:
        return math.inf if _INFINITE.fullmatch(text) else math.nan
    return value


def _is_text(texts: list[str], counts: Ints, words: np.ndarray, blank: np.ndarray) -> bool:
    """Whether the words are too many, or too regular, to be typing errors among numbers."""
    wordy, given = counts[words].sum(), counts[~blank].sum()
    if not given:
        # Only "None" or "-" and nothing else.
        return False
    spelled = [texts[place] for place in np.flatnonzero(words)]
    if wordy == given or 3 * wordy > 2 * given:
        # One word among many different numbers is a spelling of "missing".
        return len(spelled) > 1 or (~blank & ~words).sum() < 10
    if wordy < 10 or 5 * wordy < given or any(map(_SPREADSHEET_FAULT.fullmatch, spelled)):
        return False
    few_levels = (~blank).sum() <= 12
    codes_with_letters = len(spelled) > 20 and sum(text[0].isalpha() for text in spelled) > 10
    return bool(few_levels or codes_with_letters)
