"""Large text tables. The csv module defines the reading; pyarrow speeds up the regular blocks."""

import os
import re
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.inputs.limits import check_table_size
from netqdsg.inputs.numbers import POINT, any_number, decimal_mark_of, gap_spellings
from netqdsg.inputs.tabular import arrow
from netqdsg.inputs.tabular.body import Body
from netqdsg.inputs.tabular.dialect import SPACES, split_lines, with_one_delimiter
from netqdsg.inputs.tabular.grid import SAMPLE_CELLS, Cells, Row, by_column
from netqdsg.inputs.tabular.lines import line_ends, row_end


class _Block(NamedTuple):
    characters: slice
    lines: range


class Blocks:
    """Columns of numbers are converted as they are read. Their text is read again if needed."""

    def __init__(self, text: str, span: range, separator: str, line: int, body: Body) -> None:
        """`span` steps through the body's characters a block at a time, from line `line`."""
        self._text, self._separator, self._body = text, separator, body
        self._blocks: list[_Block] = []
        start = span.start
        while start < span.stop:
            stop = min(row_end(text, start, start + span.step), span.stop)
            count = line_ends(text, start, stop - 1) + 1
            self._blocks.append(_Block(slice(start, stop), range(line, line + count)))
            start, line = stop, line + count

    def read(self, missing: Collection[str]) -> tuple[list[Cells], Ints]:
        most_rows = sum(len(block.lines) for block in self._blocks)
        check_table_size(most_rows, self._body.width)
        samples = self._samples()
        mark, gaps = decimal_mark_of(samples) or POINT, gap_spellings(missing)
        values = {
            place: np.empty(most_rows)
            for place, sample in enumerate(samples)
            if arrow.as_numbers(arrow.text_chunk(sample), mark, gaps) is not None
        }
        words: dict[int, list[Any]] = {at: [] for at in range(len(samples)) if at not in values}
        lines, done = np.empty(most_rows, dtype=np.int64), 0
        for columns, block_lines in self._split_all(arrow.Numbers(values, mark, gaps)):
            rows = slice(done, done + len(block_lines))
            lines[rows], done = block_lines, rows.stop
            for place, column in enumerate(columns):
                if place in words:
                    words[place].append(column)
                elif place in values:
                    if (numbers := arrow.as_numbers(column, mark, gaps)) is None:
                        del values[place]
                    else:
                        values[place][rows] = numbers
        return [
            arrow.ArrowCells(arrow.joined(words[at]))
            if at in words
            else _Converted(self, at, sample, mark, values[at][:done] if at in values else None)
            for at, sample in enumerate(samples)
        ], lines[:done]

    @cached_property
    def as_text(self) -> list[Cells]:
        split = (columns for columns, _ in self._split_all(None))
        chunks_by_column = zip(*filter(None, split), strict=True)
        return [arrow.ArrowCells(arrow.joined(chunks)) for chunks in chunks_by_column]

    def _samples(self) -> list[list[str]]:
        rows = chain.from_iterable(map(self._rows, self._blocks))
        kept = chain.from_iterable(self._body.rows([row]) for row in rows)
        return by_column(list(islice(kept, SAMPLE_CELLS)))

    def _rows(self, block: _Block) -> Iterator[Row]:
        return split_lines(self._text[block.characters], self._separator, block.lines.start)

    def _split_all(self, numbers: arrow.Numbers | None) -> Iterator[tuple[list[Any], Ints]]:
        # pyarrow lets go of the interpreter while it parses.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            yield from pool.map(partial(self._split, numbers=numbers), self._blocks)

    def _split(self, block: _Block, numbers: arrow.Numbers | None) -> tuple[list[Any], Ints]:
        """A block's columns and their line numbers."""
        body = self._body
        text, delimiter = with_one_delimiter(self._text[block.characters], self._separator)
        split = partial(arrow.split_block, text, delimiter, body.shape.raw_width, body.width)
        columns = split(numbers) if numbers else None
        regular = columns and _only_data(text, columns, body.names)
        if regular or not _needs_judging(text, delimiter, body.names):
            columns = columns or split()
            if columns and len(columns[0]) == len(block.lines):
                return columns, np.arange(block.lines.start, block.lines.stop)
        rows = body.rows(self._rows(block))
        lines = np.array([row.line for row in rows], dtype=np.int64)
        return [arrow.text_chunk(cells) for cells in by_column(rows)], lines


@dataclass
class _Converted:
    blocks: Blocks
    place: int
    first_cells: list[str]
    mark: str
    values: Floats | None

    def sample(self) -> list[str]:
        return self.first_cells

    def plain_numbers(self, mark: str, missing: Collection[str]) -> Floats | None:
        if mark == self.mark:
            return self.values
        return self.blocks.as_text[self.place].plain_numbers(mark, missing)

    def distinct(self) -> tuple[Ints, list[str]]:
        return self.blocks.as_text[self.place].distinct()


def _only_data(block: str, columns: list[Any], names: list[str] | None) -> bool:
    """A short cut past `_needs_judging`: a rule, a header or an empty line holds no number."""
    if any(sign in block for sign in '#%/"'):
        return False
    if names and any(any_number(name) is not None for name in names):
        return False
    return arrow.number_in_each_row(columns)


def _needs_judging(block: str, delimiter: str, names: list[str] | None) -> bool:
    """Whether a line may be a comment, a rule, empty or the header, or has a padded quote."""
    parting = re.escape(delimiter)
    starts = ["#", "%", "//", "---", "===", rf'(?:{parting}[ "]*+)++\n']
    if names:
        starts.append(rf'[ "]*{parting}[ "]*'.join(map(re.escape, names[:2])))
    odd_line = rf'[ "]*+(?:{"|".join(starts)})'
    if re.match(odd_line, block) or re.search(rf"\n{odd_line}", block):
        return True
    return delimiter != SPACES and '"' in block and bool(re.search(rf'{parting} +"', block))
