"""What a table's ordinary rows look like, so that the other lines stand out."""

import re
from collections import Counter
from collections.abc import Collection

from netqdsg.errors import shareable_error
from netqdsg.inputs.limits import check_table_size
from netqdsg.inputs.numbers import SUMMARY_WORD, is_blank, is_number
from netqdsg.inputs.tabular.dialect import SPACES, WIDE_SPACES, is_comment
from netqdsg.inputs.tabular.grid import Row, filled_width

_MOST_PROBED_COLUMNS = 200
_TOTAL = re.compile(r"(grand )?totals?:?|summe|gesamt", re.IGNORECASE)


class Shape:
    """`separator` is empty for a sheet. `quoted` are the lines whose first cell is in quotes."""

    def __init__(
        self,
        rows: list[Row],
        missing: Collection[str],
        separator: str = "",
        quoted: Collection[int] = (),
    ) -> None:
        self.separator, self.spaced = separator, separator in (SPACES, WIDE_SPACES)
        self._missing = missing
        plain = [row.cells for row in rows if not is_comment(row) and filled_width(row.cells) > 1]
        plain = plain or [row.cells for row in rows if filled_width(row.cells) > 1]
        if not plain:
            raise shareable_error(
                "No table of two or more columns was found: check the file, or give --separator."
            )
        # Rows with numbers count most, so that a long preamble cannot outvote a short table.
        votes: Counter[int] = Counter()
        for cells in plain:
            numbers = sum(map(is_number, [cell for cell in cells if cell[-1:].isdigit()][:4]))
            votes[len(cells)] += (1, 5, 100, 150, 200)[numbers]
        self.raw_width = max(votes, key=lambda width: votes[width])
        """Cells in a row, with the empty ones that trailing separators make."""
        check_table_size(1, self.raw_width)
        usual = [cells for cells in plain if len(cells) == self.raw_width]
        self._usual = usual
        usual = usual[len(usual) // 2 :][-60:]
        self.width = sorted(map(filled_width, usual))[len(usual) * 9 // 10]
        self.numeric = [
            column
            for column in range(min(self.width, _MOST_PROBED_COLUMNS))
            if self._mostly_numbers([cells[column] for cells in usual])
        ]
        self._labels = {cell for cells in plain[:-3] for cell in cells[:_MOST_PROBED_COLUMNS]}
        self.quoted = quoted
        self.starts_with_integers = all(cells[0].isdecimal() for cells in usual)
        self._starts_with_numbers = 0 in self.numeric and all(
            is_number(cells[0]) or self._is_blank(cells[0]) for cells in usual
        )
        whole = (cells for cells in plain if self.numeric and self._in_place(cells))
        self.widest = max(map(filled_width, whole), default=0)
        """Of the rows whose numbers are in their places."""

    def _mostly_numbers(self, cells: list[str]) -> bool:
        given = [cell for cell in cells if not self._is_blank(cell)]
        return bool(given) and 2 * sum(map(is_number, given)) >= len(given)

    def _in_place(self, cells: list[str]) -> bool:
        numbers, words = self.tally(cells)
        return bool(numbers) and not words

    def _is_blank(self, cell: str) -> bool:
        return cell in self._missing or is_blank(cell)

    def tally(self, cells: list[str]) -> tuple[int, int]:
        """How many numbers, and how many words, stand in the columns of numbers."""
        given = [cells[at] for at in self.numeric if at < len(cells)]
        numbers = sum(map(is_number, given))
        return numbers, sum(not (self._is_blank(cell) or is_number(cell)) for cell in given)

    def fits(self, cells: list[str]) -> bool:
        return len(cells) == self.raw_width or filled_width(cells) == self.width

    def reaches(self, names: list[str]) -> bool:
        """Whether the rows have a cell for each of these names, if only an empty or a rare one."""
        named = filled_width(names)
        return not self.spaced and self.width <= named <= max(self.raw_width, self.widest)

    def has_note(self, cells: list[str], width: int) -> bool:
        """Whether the cells past `width` are a note, and none that a stray separator pushed out."""
        extra = next(filter(None, cells[width:]), "")
        if self.spaced or self.tally(cells[:width])[1] or is_number(extra) or self._is_blank(extra):
            return False
        if width - 1 in self.numeric or not cells[width]:
            return True
        # After text, a word may as well be the rest of that text.
        last = {each[width - 1] for each in self._usual if filled_width(each) == width}
        return cells[width - 1] in last and extra not in last

    def is_solid(self, row: Row) -> bool:
        """Whether this is beyond doubt a row of data."""
        numbers, words = self.tally(row.cells)
        if words or 2 * numbers <= len(self.numeric):
            return False
        return filled_width(row.cells) <= self.raw_width and not self.is_remark(row)

    def first_solid(self, rows: list[Row]) -> int:
        """Where the data starts, past the odd line of a long preamble that looks like data."""
        start, solid, prose, after_prose = len(rows), 0, 0, False
        for place, row in enumerate(rows):
            if self.is_solid(row):
                if not solid or (after_prose and 4 * solid <= prose and solid < 20):
                    start = place
                solid, after_prose = solid + 1, False
                if solid > 20:
                    break
            elif not self.fits(row.cells) and not is_comment(row) and self.tally(row.cells)[1]:
                # Only lines since the last run of data count against it.
                prose, after_prose = prose + bool(solid), True
        return start

    def may_be_data(self, cells: list[str]) -> bool:
        filled = sum(map(bool, cells))
        return bool(self.tally(cells)[0]) if filled < 2 or not self.fits(cells) else True

    def reads_as_names(self, cells: list[str]) -> bool:
        numbers, words = self.tally(cells)
        filled = sum(map(bool, cells))
        if filled < 2 or (2 * filled <= self.width <= len(cells)):
            return False
        return words > numbers or (not numbers and (len(cells) < self.width or not self.numeric))

    def is_remark(self, row: Row) -> bool:
        """A comment, as opposed to a row that starts with '#1' or '#N/A'."""
        if not is_comment(row) or self._is_blank(row.cells[0]) or row.cells[0].endswith("!"):
            return False
        numbers, words = self.tally(row.cells)
        if 0 in self.numeric:
            words -= 1
        return self._starts_with_numbers or not self.fits(row.cells) or words > numbers

    def is_footer(self, row: Row) -> bool:
        """Whether this, at the table's end, is a source, a note or a row of totals."""
        filled = [cell for cell in row.cells if cell]
        if self.is_remark(row) or (SUMMARY_WORD.fullmatch(filled[0]) and self._stands_alone(row)):
            return True
        if is_number(filled[0]) or self._is_blank(filled[0]):
            return False
        if len(filled) == 1:
            return True
        numbers, words = self.tally(row.cells)
        if not words and filled_width(row.cells) == self.width:
            return False  # It reaches the last column, and only lacks its numbers.
        sparse = not self.fits(row.cells) or 2 * len(filled) <= self.width
        return sparse and (words > 0 if 0 in self.numeric else not numbers)

    def is_total(self, row: Row, above: Row | None) -> bool:
        """Whether its one word, in whatever column, says so. A group of rows may be called that."""
        words = [x for x in row.cells[:_MOST_PROBED_COLUMNS] if x and not is_number(x)]
        named = len(words) == 1 and _TOTAL.fullmatch(words[0])
        return bool(named and above and words[0] not in above.cells and self._stands_alone(row))

    def _stands_alone(self, row: Row) -> bool:
        """A category may be called 'average' too, but then it is no stranger in its column."""
        return not any(cell in self._labels for cell in row.cells if SUMMARY_WORD.fullmatch(cell))
