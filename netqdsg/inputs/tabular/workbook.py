"""Excel workbooks, whose sheets have titles, headers and totals just as text tables do."""

import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from itertools import islice
from typing import Any

import numpy as np
import openpyxl
from openpyxl.utils import column_index_from_string

from netqdsg.errors import InputError, Shareable, listing, shareable_error
from netqdsg.inputs.limits import check_table_size
from netqdsg.inputs.numbers import is_number
from netqdsg.inputs.tabular.body import MOST_FOOTER_LINES, Body
from netqdsg.inputs.tabular.choice import place_of
from netqdsg.inputs.tabular.grid import (
    Cells,
    Grid,
    NumberCells,
    Row,
    TextCells,
    by_column,
    number_text,
)
from netqdsg.inputs.tabular.heading import find_heading
from netqdsg.inputs.tabular.shape import Shape
from netqdsg.inputs.wording import counted, folded

_SAMPLE_ROWS = 2000
_MOST_SHEET_ROWS = 2**20
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3})(\d+):[A-Z]+(\d+)""")


class _Stored(str):
    """The text of a cell that the workbook stores as a number."""


def read_workbook(
    content: bytes,
    sheet: str | None,
    header: int | None,
    wanted: Collection[str],
    missing: Collection[str],
    last_row: int | None = None,
) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet, wanted)
            rows = _rows(chosen, last_row or _MOST_SHEET_ROWS)
            merged = _merged_ranges(chosen)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers meet.
        reason = str(error).partition("\n")[0]
        raise shareable_error(
            f"The workbook cannot be read ({reason}): save it as xlsx.",
            "The workbook cannot be read: save it as xlsx.",
        ) from None

    width = max((len(row.cells) for row in rows), default=0)
    check_table_size(len(rows), width)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    filled = _fill_down(rows, merged)
    sample = [row for row in rows if row.line >= (header or 1)][:_SAMPLE_ROWS]
    shape = Shape(sample, missing)
    heading = find_heading(sample, shape, header, wanted)
    body = Body(heading, shape)
    rows = [row for row in rows if row.line >= heading.first_line]
    end = body.footer_line(rows[-MOST_FOOTER_LINES:]) or _MOST_SHEET_ROWS + 1
    rows = body.rows(row for row in rows if row.line < end)
    columns = [_typed(cells) for cells in by_column(rows)]
    notes = [f"Read the sheet {chosen.title!r}."] if len(book.worksheets) > 1 else []
    lines = np.array([row.line for row in rows], dtype=np.int64)
    notes += body.notes(len(lines))
    if count := len(filled.intersection(lines.tolist())):
        notes.append(Shareable(f"Gave {counted(count, 'row')} the value of a merged cell above."))
    return Grid(
        heading.names, columns, lines, "Row", notes=notes, heading=heading, sheet=chosen.title
    )


def _choose_sheet(sheets: list[Any], choice: str | None, wanted: Collection[str]) -> Any:
    if choice is not None:
        return sheets[place_of(choice, [sheet.title for sheet in sheets], "sheet")]
    if len(sheets) == 1:
        return sheets[0]
    tops = [(sheet, _rows(sheet, 200)) for sheet in sheets if sheet.sheet_state == "visible"]
    tables = [
        (sheet, rows)
        for sheet, rows in tops
        if sum(len(row.cells) > 1 and any(map(is_number, row.cells)) for row in rows) > 1
    ]
    named = [
        sheet
        for sheet, rows in tables
        if any(set(wanted) <= set(map(folded, row.cells)) for row in rows)
    ]
    candidates = named or [sheet for sheet, _ in tables] or sheets[:1]
    if len(candidates) > 1:
        titles = listing([sheet.title for sheet in candidates])
        raise shareable_error(
            f"The sheets {titles} all hold tables: choose one with --sheet.",
            "Several sheets hold tables: give the worker --sheet.",
        )
    return candidates[0]


def _rows(sheet: Any, most: int) -> list[Row]:
    # The size that a sheet claims is often wrong, in either direction.
    sheet.reset_dimensions()
    rows = []
    for line, values in enumerate(islice(sheet.iter_rows(values_only=True), most), 1):
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
            check_table_size(len(rows), len(cells))
    return rows


def _merged_ranges(sheet: Any) -> list[tuple[int, int, int]]:
    """The first column, and the first and last row, of each. openpyxl skips them when streaming."""
    found, tail = set(), b""
    with sheet._get_source() as source:
        while piece := source.read(2**22):
            # A reference that the piece cuts short is found again, whole, in the next.
            text = tail + piece
            found |= {x.groups() for x in _MERGED.finditer(text) if x.end() < len(text)}
            tail = text[-200:]
    return sorted((column_index_from_string(x.decode()) - 1, int(a), int(b)) for x, a, b in found)


def _fill_down(rows: list[Row], merged: list[tuple[int, int, int]]) -> set[int]:
    """Gives a merged cell's value to each row that it spans, and returns those rows' lines.

    It is not spread sideways, where it is a title. A row with no cell of its own stays out.
    """
    lines, filled = [row.line for row in rows], set()
    for column, top, bottom in merged:
        first, *others = rows[bisect_left(lines, top) : bisect_right(lines, bottom)] or [Row(0, [])]
        if first.line == top and any(first.cells[column : column + 1]):
            for row in others:
                row.cells[column] = first.cells[column]
                filled.add(row.line)
    return filled


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _Stored(number_text(value))
    return "" if value is None else str(value).strip()


def _typed(cells: list[str]) -> Cells:
    if all(isinstance(cell, _Stored) or not cell for cell in cells):
        return NumberCells(np.array([float(cell or "nan") for cell in cells]))
    return TextCells(cells)
