"""Text tables: find the separator, the header and the end, then split the rows between."""

import contextlib
import csv
import io
import re
from collections.abc import Collection

import numpy as np

from netqdsg.errors import shareable_error
from netqdsg.inputs.tabular.body import MOST_FOOTER_LINES, Body, is_rule
from netqdsg.inputs.tabular.dialect import (
    find_separator,
    split_lines,
)
from netqdsg.inputs.tabular.grid import Cells, Grid, Row, TextCells, by_column
from netqdsg.inputs.tabular.heading import find_heading
from netqdsg.inputs.tabular.lines import line_start, row_end
from netqdsg.inputs.tabular.shape import Shape
from netqdsg.inputs.wording import folded

BLOCK_CHARACTERS = 2**21
_SAMPLE_ROWS = 300
_MOST_PREAMBLE_LINES = 20_000
# Beside a number that is not in quotes, so the writer took it for text.
_QUOTED_FIRST = re.compile(r'"[^"]*".*[\s,;|][-\d.]+(?:[\s,;|]|$)')
_ROW_OF_NUMBERS = re.compile(r"^(?![#%]).*?(?:\d\"?[\t,;| ][\" ]*[-+.]?\d)", re.MULTILINE)


def read_delimited(
    text: str,
    separator: str | None,
    header: int | None,
    wanted: Collection[str],
    missing: Collection[str],
) -> Grid:
    top_line = header or 1
    top = line_start(text, top_line - 1)
    sample = text[top : _sample_end(text, top)]
    separator = separator or find_separator(sample)
    rows = [row for row in split_lines(sample, separator, top_line) if not is_rule(row.cells)]
    texts = enumerate(sample.split("\n"), top_line)
    shape = Shape(rows, missing, separator, {at for at, x in texts if _QUOTED_FIRST.match(x)})
    heading = find_heading(rows, shape, header, wanted)
    body = Body(heading, shape)

    start = line_start(text, heading.first_line - 1)
    end = _body_end(text, start, separator, body)
    if end - start <= BLOCK_CHARACTERS:
        kept = body.rows(split_lines(text[start:end], separator, heading.first_line))
        columns: list[Cells] = [TextCells(cells) for cells in by_column(kept)]
        lines = np.array([row.line for row in kept], dtype=np.int64)
    else:
        from netqdsg.inputs.tabular.blocks import Blocks

        span = range(start, end, BLOCK_CHARACTERS)
        columns, lines = Blocks(text, span, separator, heading.first_line, body).read(missing)
    if not len(lines):
        raise shareable_error("No rows of a table were found: check the file, or give --separator.")
    notes = body.notes(len(lines))
    grid = Grid(heading.names, columns, lines, separator=separator, notes=notes, heading=heading)
    if heading.row_names and not all(map(str.isdecimal, columns[0].sample())):
        grid.textual.add(0)
    return grid


def read_regular(text: str, separator: str | None, wanted: Collection[str]) -> Grid | None:
    """Every line as a row, if the first holds the `wanted` names and all are as wide as it."""
    for mark in [separator] if separator else ",;\t|":
        if not wanted or len(mark) > 1 or mark.isspace() != (mark == "\t"):
            return None
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True, strict=True)
        with contextlib.suppress(csv.Error):
            names = [cell.strip() for cell in next(reader, [])]
            if set(wanted) <= set(map(folded, names)):
                rows = [
                    Row(reader.line_num, [x.strip() for x in cells]) for cells in reader if cells
                ]
                plain = rows and not (any(rows[0].cells) and is_rule(rows[0].cells))
                if plain and all(len(row.cells) == len(names) for row in rows):
                    columns: list[Cells] = [TextCells(cells) for cells in by_column(rows)]
                    return Grid(
                        names, columns, np.array([row.line for row in rows]), separator=mark
                    )
    return None


def _sample_end(text: str, start: int) -> int:
    """Far enough to hold many rows, however long the preamble."""
    end, found = start, 0
    for line in range(_MOST_PREAMBLE_LINES):
        previous, end = end, line_start(text, 1, end)
        found += bool(_ROW_OF_NUMBERS.match(text, previous, min(end, previous + 500)))
        if end == len(text) or found > _SAMPLE_ROWS or (end - start > 2**20 and line > 20):
            break
    return row_end(text, start, end - 1) if end > start else end


def _body_end(text: str, start: int, separator: str, body: Body) -> int:
    tail = len(text)
    while tail > start and text[tail - 1] == "\n":
        tail -= 1
    for _ in range(MOST_FOOTER_LINES):
        previous = max(text.rfind("\n", start, max(tail - 1, start)) + 1, start)
        if text.count('"', previous, tail) % 2:
            break
        tail = previous
    line = body.footer_line(list(split_lines(text[tail:], separator, 0)))
    return len(text) if line is None else line_start(text, line, tail)
