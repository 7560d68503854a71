"""All that needs pyarrow: Parquet, and speed on large text. Small text never imports it.

Text goes in and out through buffers, because `pa.array` and `to_numpy` import pandas if it is
installed, and that is slow.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import shareable_error
from netqdsg.inputs.limits import check_table_size
from netqdsg.inputs.numbers import POINT
from netqdsg.inputs.tabular.choice import ColumnOptions
from netqdsg.inputs.tabular.grid import SAMPLE_CELLS, Cells, Grid, NumberCells
from netqdsg.inputs.wording import folded


class Numbers(NamedTuple):
    """Which columns to convert while splitting, and how."""

    places: Collection[int]
    mark: str
    missing: Collection[str]


@dataclass
class ArrowCells:
    cells: Any

    def sample(self) -> list[str]:
        return [cell.strip() for cell in self.cells[:SAMPLE_CELLS].to_pylist()]

    def plain_numbers(self, mark: str, missing: Collection[str]) -> Floats | None:
        parts = [np.empty(0)]
        for chunk in self.cells.chunks:
            if (numbers := as_numbers(chunk, mark, missing)) is None:
                return None
            parts.append(numbers)
        return np.concatenate(parts)

    def distinct(self) -> tuple[Ints, list[str]]:
        texts = pc.unique(self.cells)
        places = pc.index_in(self.cells, texts).combine_chunks()
        codes = np.from_dlpack(places).astype(np.int64)
        return codes, [text.strip() for text in texts.to_pylist()]


def as_numbers(chunk: Any, mark: str, missing: Collection[str]) -> Floats | None:
    """The values, with NaN for missing, unless some cell is no plain number."""
    if not pa.types.is_floating(chunk.type):
        chunk = pc.ascii_trim_whitespace(chunk)
        chunk = pc.if_else(
            pc.is_in(chunk, _spellings(frozenset(missing))), pa.nulls(len(chunk), chunk.type), chunk
        )
        if mark != POINT:
            if pc.any(pc.match_substring(chunk, POINT)).as_py():
                return None
            chunk = pc.replace_substring(chunk, mark, POINT)
    try:
        chunk = chunk.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    validity, content = chunk.buffers()
    rows = slice(chunk.offset, chunk.offset + len(chunk))
    values = np.frombuffer(content, np.float64, rows.stop)[rows]
    if not chunk.null_count:
        return values
    return np.where(
        np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows], values, np.nan
    )


@lru_cache(maxsize=1)
def _spellings(missing: frozenset[str]) -> Any:
    return text_chunk(missing)


def split_block(
    block: str, separator: str, width: int, kept: int, numbers: Numbers | None = None
) -> list[Any] | None:
    """The first `kept` columns, if every line has `width` cells and the others are empty."""
    content = block.encode(errors="replace")
    quoted = '"' in block
    places, mark, missing = numbers or Numbers((), POINT, ())
    types = {str(at): pa.float64() if at in places else pa.string() for at in range(width)}
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(
                column_names=list(types), use_threads=False, block_size=len(content) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                column_types=types, null_values=list(missing), decimal_point=mark, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    if len(columns) < kept or any(pc.max(pc.binary_length(c)).as_py() for c in columns[kept:]):
        return None
    return columns[:kept]


def number_in_each_row(columns: list[Any]) -> bool:
    """Judged from the first few columns that were converted."""
    gaps = [pc.is_null(each) for each in columns if pa.types.is_floating(each.type)][:3]
    return bool(gaps) and not pc.any(reduce(pc.and_, gaps)).as_py()


def text_chunk(cells: Collection[str]) -> Any:
    encoded = [cell.encode(errors="replace") for cell in cells]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(
        len(cells), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    )


def joined(chunks: Collection[Any]) -> Any:
    return pa.chunked_array(chunks, pa.string())


def read_parquet(
    content: bytes, column_options: ColumnOptions, last_row: int | None = None
) -> Grid:
    from pyarrow.parquet import ParquetFile

    with _parquet_faults():
        file = ParquetFile(pa.py_buffer(content))
        check_table_size(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read(use_threads=False).slice(0, last_row)
    return _grid(table, column_options, 1)


def parquet_pieces(path: Path, column_options: ColumnOptions, rows: int) -> Iterator[Grid]:
    from pyarrow.parquet import ParquetFile

    with _parquet_faults(), ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
        check_table_size(1, file.metadata.num_columns)
        first = 1
        for batch in file.iter_batches(rows, use_threads=False):
            yield _grid(pa.Table.from_batches([batch]), column_options, first)
            first += batch.num_rows


@contextmanager
def _parquet_faults() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = str(error).partition("\n")[0]
        raise shareable_error(
            f"The Parquet file cannot be read ({reason}): write it again.",
            "The Parquet file cannot be read: write it again.",
        ) from None


def _grid(table: Any, column_options: ColumnOptions, first_row: int) -> Grid:
    grid = Grid([], [], np.arange(first_row, first_row + table.num_rows), "Row")
    names: list[str] = []
    index = _pandas_index(table.schema)
    chosen = (
        column_options.target,
        column_options.node,
        *column_options.features,
        *column_options.drop,
    )
    asked = {folded(str(choice)) for choice in chosen if choice is not None}
    for place, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True), 1):
        if name.startswith("__index_level_"):
            continue
        if name in index and not asked & {folded(name), str(place)}:
            grid.notes.append(f"Left out {name!r}, which is pandas' index.")
        elif (cells := _typed_cells(column)) is None:
            grid.notes.append(f"Left out {name!r}, which holds neither numbers nor text.")
        else:
            names.append(name)
            grid.columns.append(cells)
    grid.names = names
    return grid


def _pandas_index(schema: Any) -> set[str]:
    try:
        # A range is described here too, but has no column.
        return {name for name in schema.pandas_metadata["index_columns"] if isinstance(name, str)}
    except (TypeError, KeyError, ValueError):
        return set()


def _typed_cells(column: Any) -> Cells | None:
    kind = column.type
    if pa.types.is_integer(kind) and not column.null_count:
        return NumberCells(column.to_numpy())
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return NumberCells(column.cast(pa.float64(), safe=False).to_numpy())
    try:
        return ArrowCells(column.cast(pa.string()).fill_null(""))
    except pa.ArrowException:
        return None
