"""Text tables: find the separator, the header and the end, then split the rows between."""

import re
from collections.abc import Collection

import numpy as np

from netqdsg.errors import shareable_error
from netqdsg.inputs.tabular.body import MOST_FOOTER_LINES, Body, is_rule
from netqdsg.inputs.tabular.dialect import (
    find_separator,
    split_lines,
)
from netqdsg.inputs.tabular.grid import Cells, Grid, TextCells, by_column
from netqdsg.inputs.tabular.heading import find_heading
from netqdsg.inputs.tabular.lines import Piece, line_start, row_end
from netqdsg.inputs.tabular.shape import Shape

BLOCK_CHARACTERS = 2**21
_SAMPLE_ROWS = 300
_MOST_PREAMBLE_LINES = 20_000
# Beside a number that is not in quotes, so the writer took it for text.
_QUOTED_FIRST = re.compile(r'"[^"]*".*[\s,;|][-\d.]+(?:[\s,;|]|$)')
_ROW_OF_NUMBERS = re.compile(r"^(?![#%]).*?(?:\d\"?[\t,;| ][\" ]*[-+.]?\d)", re.MULTILINE)


class Delimited:
    """Finds the layout in the start of a text. Give `read` each piece in turn, or the whole."""

    def __init__(
        self,
        text: str,
        separator: str | None,
        header: int | None,
        wanted: Collection[str],
        missing: Collection[str],
    ) -> None:
        top_line = header or 1
        top = line_start(text, top_line - 1)
        sample = text[top : _sample_end(text, top)]
        self._separator = separator = separator or find_separator(sample)
        rows = [row for row in split_lines(sample, separator, top_line) if not is_rule(row.cells)]
        texts = enumerate(sample.split("\n"), top_line)
        shape = Shape(rows, missing, separator, {at for at, x in texts if _QUOTED_FIRST.match(x)})
        self._heading = find_heading(rows, shape, header, wanted)
        self._body, self._missing, self._rows = Body(self._heading, shape), missing, 0

    def span(self, piece: Piece) -> tuple[int, int]:
        """Where the rows start and end, between the header and any notes or totals."""
        start = line_start(piece.text, max(self._heading.first_line - piece.line, 0))
        if not piece.last:
            return start, len(piece.text)
        return start, _body_end(piece.text, start, self._separator, self._body)

    def read(self, piece: Piece) -> Grid:
        """The notes come with the last piece."""
        heading, separator, body, text = self._heading, self._separator, self._body, piece.text
        (start, end), line = self.span(piece), max(heading.first_line, piece.line)
        if end - start <= BLOCK_CHARACTERS and piece.line == 1 and piece.last:
            kept = body.rows(split_lines(text[start:end], separator, line))
            columns: list[Cells] = [TextCells(cells) for cells in by_column(kept)]
            lines = np.array([row.line for row in kept], dtype=np.int64)
        else:
            from netqdsg.inputs.tabular.blocks import Blocks

            span = range(start, end, BLOCK_CHARACTERS)
            columns, lines = Blocks(text, span, separator, line, body).read(self._missing)
        self._rows += len(lines)
        if piece.last and not self._rows:
            raise shareable_error(
                "No rows of a table were found: check the file, or give --separator."
            )
        notes = body.notes(self._rows) if piece.last else []
        grid = Grid(
            heading.names, columns, lines, separator=separator, notes=notes, heading=heading
        )
        if heading.row_names and columns and not all(map(str.isdecimal, columns[0].sample())):
            grid.textual.add(0)
        return grid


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
