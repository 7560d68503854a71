"""A text whose first line names the columns, and whose every other line is a row."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from netqdsg.errors import InputError
from netqdsg.inputs.tabular.body import is_rule
from netqdsg.inputs.tabular.delimited import Delimited
from netqdsg.inputs.tabular.grid import Cells, Grid, Row, TextCells, by_column
from netqdsg.inputs.tabular.lines import Piece, line_ends, row_end
from netqdsg.inputs.wording import folded

# Below this, to import pyarrow takes longer than it saves.
_ARROW_FROM_CHARACTERS = 2**18


@dataclass(frozen=True)
class Regular:
    separator: str
    names: list[str]

    @classmethod
    def candidates(
        cls, text: str, separator: str | None, wanted: Collection[str]
    ) -> Iterator["Regular"]:
        """For each separator under which the first line holds the `wanted` names."""
        top = text[: row_end(text, 0, 0)]
        for mark in [separator] if separator else ",;\t|":
            if wanted and len(mark) == 1 and mark.isspace() == (mark == "\t"):
                names = next((row.cells for row in _rows(top, mark, 1) or ()), [])
                if set(wanted) <= set(map(folded, names)):
                    yield cls(mark, names)

    def read(self, piece: Piece) -> Grid | None:
        """None if a line is wider or narrower than the header."""
        text, line, width = piece.text, piece.line, len(self.names)
        if line == 1:
            start = row_end(text, 0, 0)
            text, line = text[start:], 1 + text.count("\n", 0, start)
            top = _rows(text[: row_end(text, 0, 0)], self.separator, line)
            if not text.strip("\n") or (top and any(top[0].cells) and is_rule(top[0].cells)):
                return None
        # pyarrow does not take a quote after a space for the start of a cell.
        mark = re.escape(self.separator)
        padded = ' "' in text and re.search(rf'[\n{mark}] +"(?!"[^\s{mark}])', f"\n{text}")
        if len(text) > _ARROW_FROM_CHARACTERS and not padded:
            from netqdsg.inputs.tabular import arrow

            split = arrow.split_block(text, self.separator, width, width)
            if split and len(split[0]) == line_ends(text, 0, len(text) - 1) + 1:
                cells: list[Cells] = [arrow.ArrowCells(arrow.joined([each])) for each in split]
                lines = np.arange(line, line + len(split[0]))
                return Grid(self.names, cells, lines, separator=self.separator)
        rows = _rows(text, self.separator, line)
        if rows is None or any(len(row.cells) != width for row in rows):
            return None
        cells, lines = list(map(TextCells, by_column(rows))), np.array([row.line for row in rows])
        return Grid(self.names, cells, lines, separator=self.separator)

    def grids(self, pieces: Iterator[Piece], missing: Collection[str]) -> Iterator[Grid]:
        """The last rows come apart, if a fit would take them for totals or notes."""
        layout = None
        for piece in pieces:
            text, end = piece.text, len(piece.text)
            with suppress(InputError):
                if piece.line == 1:
                    layout = Delimited(text, self.separator, 1, (), missing)
                if layout and (span := layout.span(piece))[0] < span[1]:
                    end = span[1]
            body, footer = text[:end], text[end:]
            if not (grid := self.read(Piece(body, piece.line))):
                raise InputError("The file changed while it was read: try again.")
            yield grid
            if footer and (grid := self.read(Piece(footer, piece.line + body.count("\n")))):
                grid.is_footer = True
                yield grid


def _rows(text: str, separator: str, line: int) -> list[Row] | None:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return [Row(line - 1 + reader.line_num, [x.strip() for x in row]) for row in reader if row]
    except csv.Error:
        return None
