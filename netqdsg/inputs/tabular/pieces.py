"""A table a few rows at a time, for predicting from a file that need not fit in memory."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from netqdsg.inputs.files import read_bytes, read_in_pieces
from netqdsg.inputs.limits import MOST_TABLE_BYTES
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.arff import arff_header, is_arff, read_arff
from netqdsg.inputs.tabular.choice import ColumnOptions
from netqdsg.inputs.tabular.delimited import Delimited
from netqdsg.inputs.tabular.dialect import separator_named
from netqdsg.inputs.tabular.formats import (
    READABLE,
    Snapshot,
    code_page_notes,
    is_parquet,
    is_text,
    read_cells,
    spellings_kept,
)
from netqdsg.inputs.tabular.grid import Grid, NumberCells
from netqdsg.inputs.tabular.heading import header_line
from netqdsg.inputs.tabular.libsvm import is_libsvm, read_libsvm
from netqdsg.inputs.tabular.lines import Piece, pieces_of
from netqdsg.inputs.tabular.regular import Regular
from netqdsg.inputs.text import decode, decode_pieces

LEAST_CHARACTERS, MOST_CHARACTERS = 2**20, 2**22


class Pieces:
    """Grids of about so many `rows`, or tables of LIBSVM. It can be gone through more than once.

    Unlike in a fit, each line of a `Regular` text is a row. Workbooks, numpy's files and whatever
    comes through a pipe are held whole.
    """

    def __init__(
        self,
        path: Path,
        options: dict[str, str],
        column_options: ColumnOptions,
        missing: list[str],
        rows: int,
    ) -> None:
        self._path, self._options, self._columns = path, options, column_options
        self._missing, self._rows = missing, rows
        self._not_missing = spellings_kept(options.get("not_missing", ""), missing)
        self._code_page: str | None = None
        self._content: bytes | None = None
        stored = os.path.isfile(path) and os.access(path, os.R_OK)
        head = (
            next(read_in_pieces(path, LEAST_CHARACTERS, MOST_TABLE_BYTES), b"") if stored else b""
        )
        long = len(head) == LEAST_CHARACTERS and "sheet" not in options
        self._parquet = long and is_parquet(head) and _starts_with(path, head[:4])
        if not (self._parquet or (long and is_text(head))):
            head = self._content = read_bytes(path, MOST_TABLE_BYTES)
        self._text = is_text(head) and "sheet" not in options
        size = rows * len(head) // (max(head.count(b"\n"), head.count(b"\r")) + 1)
        self._size = min(max(size, LEAST_CHARACTERS), MOST_CHARACTERS)

    def __iter__(self) -> Iterator[Grid | Table]:
        for each in self._of_text() if self._text else self._of_binary():
            if isinstance(each, Grid):
                each.not_missing = self._not_missing
                each.notes[:0] = code_page_notes(self._code_page)
            yield each

    def _of_binary(self) -> Iterator[Grid | Table]:
        if self._content is None:
            from netqdsg.inputs.tabular.arrow import parquet_pieces

            yield from parquet_pieces(self._path, self._columns, self._rows)
            return
        grid = read_cells(Snapshot(self._content), self._options, self._columns, self._missing)
        assert isinstance(grid, Grid)
        numbers = [each.values for each in grid.columns if isinstance(each, NumberCells)]
        if len(numbers) < len(grid.columns):
            yield grid
            return
        for start in range(0, len(grid.lines), self._rows):
            rows = slice(start, start + self._rows)
            yield replace(
                grid, columns=[NumberCells(each[rows]) for each in numbers], lines=grid.lines[rows]
            )

    def _pieces(self) -> Iterator[Piece]:
        def texts() -> Iterator[str]:
            encoding = self._options.get("encoding")
            if self._content is None:
                stored = read_in_pieces(self._path, self._size, MOST_TABLE_BYTES)
                decoded = decode_pieces(stored, encoding, READABLE)
            else:
                decoded = iter([decode(self._content, encoding, READABLE)])
            for text, self._code_page in decoded:
                yield text

        return pieces_of(texts(), self._size)

    def _of_text(self) -> Iterator[Grid | Table]:
        options, missing, wanted = self._options, self._missing, self._columns.names()
        separator = separator_named(options["separator"]) if "separator" in options else None
        header, rest = header_line(options.get("header")), self._pieces()
        first = next(rest)
        pieces = chain([first], rest)
        if is_arff(first.text):
            yield read_arff(first.text, separator, missing)
            top = arff_header(first.text)
            yield from (read_arff(top + x.text, separator, missing, x.line) for x in rest)
            return
        if separator is None and is_libsvm(first.text):
            yield from (read_libsvm(x.text, self._columns, missing, x.line) for x in pieces)
            return
        for regular in Regular.candidates(first.text, separator, wanted) if header is None else ():
            if all(map(regular.read, self._pieces())):
                yield from regular.grids(pieces, missing)
                return
        yield from map(Delimited(first.text, separator, header, wanted, missing).read, pieces)


def _starts_with(path: Path, mark: bytes) -> bool:
    """As it is stored, and not once it is unpacked."""
    with path.open("rb") as file:
        return file.read(len(mark)) == mark
