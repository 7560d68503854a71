"""The rows under the header, made equally wide."""

import re
from collections.abc import Iterable
from itertools import zip_longest

from netqdsg.errors import Shareable, shareable_error
from netqdsg.inputs.tabular.grid import Heading, Row, filled_width
from netqdsg.inputs.tabular.shape import Shape
from netqdsg.inputs.wording import counted, excerpt

MOST_FOOTER_LINES = 50
_RULE = re.compile(r"[-=+:_ ]*[-=_]{3}[-=+:_ ]*")


class Body:
    def __init__(self, heading: Heading, shape: Shape) -> None:
        self.names = heading.names
        self.shape = shape
        self.width = len(heading.names) if heading.names else shape.raw_width
        self._notes = heading.notes
        self._short: set[int] = set()
        self._annotated: set[int] = set()
        self._commented: set[int] = set()
        self._repeats: list[int] = []
        self._footer: list[Row] = []

    def footer_line(self, last_rows: list[Row]) -> int | None:
        """Where the notes and totals under the table begin."""
        for row, above in zip_longest(last_rows[::-1], last_rows[-2::-1]):
            if not (self.shape.is_footer(row) or self.shape.is_total(row, above)):
                break
            self._footer.insert(0, row)
        return self._footer[0].line if self._footer else None

    def rows(self, rows: Iterable[Row]) -> list[Row]:
        kept = []
        for row in rows:
            cells = row.cells
            if self.shape.is_remark(row):
                if self.shape.fits(cells) and self.shape.tally(cells)[0]:
                    self._commented.add(row.line)
                continue
            if cells[0][:1] in "-=+:_" and is_rule(cells):
                continue
            if self.names and cells[: self.width] == self.names:
                self._repeats.append(row.line)
            else:
                kept.append(row if len(cells) == self.width else self._fitted(row))
        return kept

    def _fitted(self, row: Row) -> Row:
        found, needed = filled_width(row.cells), self.shape.width
        if found > self.width:
            padded = len(row.cells) == self.shape.raw_width and needed <= self.width
            if not (padded or self.shape.has_note(row.cells, self.width)):
                raise shareable_error(
                    f"Line {row.line} has {counted(found, 'cell')} where the others have "
                    f"{min(needed, self.width)}: correct it, quoting any cell that holds the "
                    "separator."
                )
            self._annotated.add(row.line)
        elif len(row.cells) < needed:
            self._short.add(row.line)
            if self.shape.spaced:
                # Between spaces, nothing shows which cell is the missing one.
                return Row(row.line, [""] * self.width)
        return Row(row.line, (row.cells + [""] * self.width)[: self.width])

    def notes(self, rows: int) -> list[str]:
        notes = list(self._notes)
        if self._short:
            lines, first = counted(len(self._short), "short line"), min(self._short)
            if self.shape.spaced and 10 * len(self._short) > rows:
                raise shareable_error(
                    f"Line {first} has fewer cells than the {self.shape.width} of the others: "
                    "write NA for missing cells, and quote any cell that holds spaces."
                )
            which = "all" if self.shape.spaced else "the last"
            notes.append(
                Shareable(f"Took {which} cells as missing in {lines}, first on line {first}.")
            )
        if self._annotated:
            notes.append(
                Shareable(f"Ignored cells beside the table, first on line {min(self._annotated)}.")
            )
        if self._commented:
            count, first = counted(len(self._commented), "row"), min(self._commented)
            notes.append(Shareable(f"Skipped {count} marked as a comment, first on line {first}."))
        if self._repeats:
            notes.append(
                Shareable(f"Skipped the header where it comes again, on line {min(self._repeats)}.")
            )
        if footer := [row for row in self._footer if not self.shape.is_remark(row)]:
            start = excerpt(next(filter(None, footer[0].cells)))
            skipped = f"Skipped {counted(len(footer), 'line')} below the table"
            notes.append(Shareable(f"{skipped}, from {start}.", f"{skipped}."))
        return notes


def is_rule(cells: list[str]) -> bool:
    """A line drawn under a header."""
    return all(_RULE.fullmatch(cell) for cell in cells if cell)
