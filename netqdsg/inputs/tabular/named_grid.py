"""A grid's columns by name."""

from collections.abc import Sequence

from netqdsg.errors import shareable_error
from netqdsg.inputs.tabular.choice import made_distinct
from netqdsg.inputs.tabular.columns import ColumnReader
from netqdsg.inputs.tabular.grid import Grid, is_empty
from netqdsg.inputs.wording import tidy


class NamedGrid:
    """`headers` are as written, `labels` fill in those that are empty, and `names` are distinct."""

    def __init__(
        self,
        grid: Grid,
        decimal: str | None,
        missing: Sequence[str],
        least: int = 0,
        inside: slice | None = None,
    ) -> None:
        """Without a header, empty margins stay if fewer than the `least` columns would be left.

        A later piece of a table is given the `inside` of the first.
        """
        if not len(grid.lines):
            raise shareable_error("The table has no rows: check that it was saved whole.")
        headers = [tidy(name) for name in grid.names or [""] * len(grid.columns)]
        self.inside = inside or _inside_margins(grid, headers, 0 if grid.names else least)
        grid.columns = grid.columns[self.inside]
        self.grid, self.headers = grid, headers[self.inside]
        self.labels = [name or f"column{place + 1}" for place, name in enumerate(self.headers)]
        self.names = made_distinct(self.labels)
        self.reader = ColumnReader(grid, self.names, decimal, missing)

    def line(self, row: int) -> str:
        return f"{self.grid.line_word} {self.grid.lines[row]}"


def _inside_margins(grid: Grid, headers: list[str], least: int) -> slice:
    """All but the nameless, empty columns of margins and trailing separators."""
    filled = [
        bool(name) or not is_empty(cells) for name, cells in zip(headers, grid.columns, strict=True)
    ]
    if not any(filled):
        raise shareable_error("The table has no values: check that it was saved whole.")
    inside = slice(filled.index(True), len(filled) - filled[::-1].index(True))
    return slice(None) if len(headers[inside]) < least else inside
