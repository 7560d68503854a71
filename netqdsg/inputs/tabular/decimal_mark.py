"""Whether 1,234 is near one or near a thousand. The whole of the columns in use settles it."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import shareable_error
from netqdsg.inputs.numbers import COMMA, POINT, decimal_mark_of, marks_needed
from netqdsg.inputs.tabular.grid import Cells, Grid, NumberCells

_MARKS = {"point": POINT, "dot": POINT, POINT: POINT, "comma": COMMA, COMMA: COMMA}


def decimal_named(option: str | None) -> str | None:
    if option is not None and option.lower() not in _MARKS:
        raise shareable_error(f"--decimal cannot be {option!r}: give point or comma.")
    return None if option is None else _MARKS[option.lower()]


class DecimalMark:
    """The first rows give the `likely` mark. All are read only for a column that is in doubt.

    Args:
        grid: The table, or a piece of it.
        chosen: The user's mark.
        in_use: The places of the columns that may be read as numbers.
        needs: For a piece: gives `needs_of` the whole table.
    """

    def __init__(
        self,
        grid: Grid,
        chosen: str | None,
        in_use: Collection[int],
        needs: Callable[[], dict[int, set[str]]] | None = None,
    ) -> None:
        self._grid, self._in_use = grid, in_use
        self._find_needs = needs or (lambda: needs_of([grid], in_use))
        # A format that declares its numbers writes them with a point.
        self.chosen = chosen or (POINT if grid.numeric else None)

    @cached_property
    def likely(self) -> str | None:
        return self.chosen or self._of_samples(self._in_use)

    @cached_property
    def _needs(self) -> dict[int, set[str]]:
        return self._find_needs()

    def _of_samples(self, places: Iterable[int]) -> str | None:
        return decimal_mark_of([self._grid.columns[at].sample() for at in sorted(places)[:100]])

    def is_sure(self, cells: Cells, values: Floats) -> bool:
        """Whether plain numbers that were read with the likely mark can mean nothing else."""
        if self.chosen or self.likely == POINT or isinstance(cells, NumberCells):
            return True
        sizes = np.abs(values[values > np.floor(values)])
        if ((sizes < 1) | (sizes > 1000) | (sizes != sizes.round(3))).any():
            return True
        mark, sample = self.likely or POINT, cells.sample()
        return mark in marks_needed(sample) if mark in "".join(sample) else not len(sizes)

    def settled(self, column: int, has_commas: bool) -> str | None:
        """For a column whose cells can be read with either mark. None if nothing shows which."""
        marks = self._needs.get(column) or set().union(*self._needs.values())
        if len(marks) == 1:
            return min(marks)
        # Another column may hold lists such as 1,2, so it can only confirm what is usual.
        others = self._of_samples(set(range(len(self._grid.columns))).difference(self._in_use))
        if has_commas:
            return POINT if not marks and others == POINT and self._grid.separator == "," else None
        return None if self._grid.separator == ";" or (not marks and others == COMMA) else POINT


def needs_of(pieces: Iterable[Grid], in_use: Collection[int]) -> dict[int, set[str]]:
    """For each column, the marks that its cells need. Its first rows will do, if they need one."""
    needs: dict[int, set[str]] = {place: set() for place in in_use}
    for grid in pieces:
        for place in in_use:
            cells = grid.columns[place]
            if not needs[place] and not isinstance(cells, NumberCells):
                needs[place] = marks_needed(cells.sample()) or marks_needed(cells.distinct()[1])
    return needs
