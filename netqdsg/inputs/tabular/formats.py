"""Tells a table file's format by its content, and hands it to that format's reader."""

import re
from pathlib import Path
from typing import NamedTuple

from netqdsg.errors import Shareable, shareable_error
from netqdsg.inputs.files import read_bytes
from netqdsg.inputs.limits import MOST_TABLE_BYTES
from netqdsg.inputs.npy import NPY_MARK
from netqdsg.inputs.numbers import is_blank
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.arff import is_arff, read_arff
from netqdsg.inputs.tabular.choice import ColumnOptions
from netqdsg.inputs.tabular.delimited import Delimited
from netqdsg.inputs.tabular.dialect import separator_named
from netqdsg.inputs.tabular.grid import Grid
from netqdsg.inputs.tabular.heading import header_line
from netqdsg.inputs.tabular.libsvm import is_libsvm, read_libsvm
from netqdsg.inputs.tabular.lines import Piece, line_start, row_end
from netqdsg.inputs.tabular.numpy_files import read_npy, read_npz
from netqdsg.inputs.text import decode

READABLE = "give the table as CSV, xlsx or Parquet"
_NOT_READ = {
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*")': "JSON",
    rb"version https://git-lfs": "a Git LFS pointer, not the data",
}


class Snapshot(NamedTuple):
    """A file's unpacked bytes at one time. Any rows past `last_line` do not count."""

    content: bytes
    last_line: int | None = None


def read_cells(
    file: Path | Snapshot,
    options: dict[str, str],
    column_options: ColumnOptions,
    missing: list[str],
) -> Grid | Table:
    """A `Table` for LIBSVM, which has nothing left to decide."""
    names = spellings_kept(options.get("not_missing", ""), missing)
    found = _read(file, options, column_options, missing)
    if isinstance(found, Grid):
        found.not_missing = names
    return found


def spellings_kept(option: str, missing: list[str]) -> frozenset[str]:
    names = frozenset(filter(None, map(str.strip, option.split(","))))
    for name in sorted(names):
        if name in missing:
            raise shareable_error(f"{name!r} is given to --missing and --not-missing: choose one.")
        if not is_blank(name):
            raise shareable_error(
                f"{name!r} is never taken for missing: leave it out of --not-missing."
            )
    return names


def _read(
    file: Path | Snapshot,
    options: dict[str, str],
    column_options: ColumnOptions,
    missing: list[str],
) -> Grid | Table:
    header, sheet = header_line(options.get("header")), options.get("sheet")
    separator = separator_named(options["separator"]) if "separator" in options else None
    content, last = (
        file if isinstance(file, Snapshot) else (read_bytes(file, MOST_TABLE_BYTES), None)
    )
    for mark, kind in _NOT_READ.items():
        if re.match(mark, content, re.DOTALL):
            raise shareable_error(f"This is {kind}: {READABLE}.")
    if content.startswith(b"PK\x03\x04") and content[30:38] != b"mimetype":
        if b"[Content_Types].xml" not in content:
            return read_npz(content, sheet, last)
        from netqdsg.inputs.tabular.workbook import read_workbook

        return read_workbook(content, sheet, header, column_options.names(), missing, last)
    if sheet is not None and not content.startswith((b"PK", b"\xd0\xcf")):
        raise shareable_error("This file has no sheets: leave out --sheet.")
    if content.startswith(NPY_MARK):
        return read_npy(content, last)
    if is_parquet(content):
        from netqdsg.inputs.tabular.arrow import read_parquet

        return read_parquet(content, column_options, last)

    text, code_page = decode(content, options.get("encoding"), READABLE)
    del content
    if last:
        start = line_start(text, last - 1)
        text = text[: row_end(text, start, start)]
    if is_arff(text):
        grid = read_arff(text, separator, missing)
    elif separator is None and is_libsvm(text):
        return read_libsvm(text, column_options, missing)
    else:
        grid = Delimited(text, separator, header, column_options.names(), missing).read(Piece(text))
    grid.notes[:0] = code_page_notes(code_page)
    return grid


def code_page_notes(code_page: str | None) -> list[str]:
    note = Shareable(f"Read the text as {code_page}: if names look wrong, give --encoding.")
    return [note] if code_page else []


def is_text(content: bytes) -> bool:
    """Whether the reading of a file that starts so begins by decoding it."""
    foreign = any(re.match(mark, content, re.DOTALL) for mark in _NOT_READ)
    return not (foreign or content.startswith((b"PK\x03\x04", NPY_MARK)) or is_parquet(content))


def is_parquet(content: bytes) -> bool:
    """A text may start with a column of this name too."""
    return content.startswith(b"PAR1") and b"\0" in content[:4096] + content[-8:]
