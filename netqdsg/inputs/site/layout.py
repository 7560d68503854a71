"""Where in its file a site finds its table. The coordinator can help it read, but not move it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.errors import InputError, refusal, shareable_error
from netqdsg.inputs.table import Table
from netqdsg.inputs.tables import column_options_of
from netqdsg.inputs.tabular.grid import Heading
from netqdsg.inputs.tabular.heading import header_line
from netqdsg.inputs.tabular.named_grid import NamedGrid
from netqdsg.inputs.wording import folded
from netqdsg.settings import flag

LAYOUT_OPTIONS = ("header", "sheet", "separator", "encoding", "missing")
"""Those that can change which lines are read as names and as rows."""
_LIBSVM = "LIBSVM"


class Layout(NamedTuple):
    sheet: str
    separator: str
    heading: Heading
    headers: list[str]
    lines: Ints

    @classmethod
    def of(cls, cells: NamedGrid | Table) -> "Layout":
        declared = Heading(None, 0, [])
        if isinstance(cells, Table):
            return cls("", _LIBSVM, declared, [], np.array([cells.last_line]))
        grid = cells.grid
        return cls(grid.sheet, grid.separator, grid.heading or declared, cells.headers, grid.lines)

    def holds(self, other: "Layout") -> bool:
        """Whether the other reading has these columns, and no line that this one skips."""
        line, count = self.heading.line, len(self.headers)
        # Parquet's index comes last, and is read only if it is named.
        same_columns = len(other.headers) == count or other.headers[:count] == self.headers
        # Further spellings of a gap can show that a line under the header is a row.
        same_header = other.heading.line == line
        near = np.arange(line, self.heading.first_line) if line and same_header else [line]
        return (
            (other.sheet, other.separator) == (self.sheet, self.separator)
            and same_columns
            and (same_header or not other.heading.line)
            and bool(np.isin(other.lines, np.append(self.lines, near)).all())
        )

    def unused_options(self) -> list[str]:
        unused = [] if self.heading.first_line else ["header"]
        if self.separator == _LIBSVM:
            return [*unused, "decimal", "not_missing"]
        return unused if self.separator else [*unused, "separator", "encoding"]

    def check_header(self) -> None:
        if self.heading.may_be_data:
            line = self.heading.line
            raise shareable_error(
                f"Line {line} may be names or data: give the worker --header with the line "
                "of the names, or --header none."
            )


def reading_refusal(options: list[str]) -> InputError:
    given = " and ".join(map(flag, options))
    return refusal(
        "own-reading",
        f"only its own options may change how its file is read. Give the worker {given} too.",
    )


def settle(
    own: Layout | None, asked: Mapping[str, Any], read: Callable[[dict[str, Any]], Layout]
) -> tuple[Layout | None, dict[str, Any]]:
    """The layout that a site with no policy takes for its own, and any option that it needs.

    Args:
        own: As its own options find it, if they do.
        asked: The coordinator's options, where the site has none of its own.
        read: Finds it under the site's options and these further ones.
    """
    helps = {name: asked[name] for name in ("separator", "encoding", "missing") if name in asked}
    tries = [helps, helps | {"header": asked.get("header")}]
    if own:
        is_clear = own.heading.line and own.heading.number_columns and not own.heading.may_be_data
        # A format that declares its names needs no help.
        tries = [] if is_clear or not own.heading.first_line else tries[:1]
    taken: dict[str, Any] = {}
    for each in filter(lambda options: any(options.values()), tries):
        with suppress(InputError):
            if _is_plain(found := read(each), own, each):
                own, taken = found, each
                break
    if not own:
        return None, {}
    wanted = column_options_of(asked).names()
    if own.heading.line and not wanted <= set(map(folded, own.headers)):
        for line, names in reversed(own.heading.rivals):
            if wanted <= set(map(folded, names)):
                return read(taken | {"header": line}), {"header": line}
    return own, {}


def _is_plain(found: Layout, own: Layout | None, helps: Mapping[str, Any]) -> bool:
    """Whether the coordinator's help shows a table whose names are plainly no row of data."""
    heading = found.heading
    if header_line(str(helps.get("header") or "none")):
        return found.headers == list(map(str, range(len(found.headers))))
    if heading.may_be_data or found.separator[:1].isalnum():
        return False
    if not own and heading.line:
        return heading.number_columns > 0 or heading.line == 1
    if not own:
        # A wrong separator passes over the header and a faulty row, and cuts the text below them.
        return heading.first_line == 1 or heading.number_columns == len(found.headers)
    # Decimal commas can pass for separators, under a header that then passes for a title.
    finds_header = heading.line > 0 and found.separator != own.separator
    if own.heading.number_columns and not own.heading.line and not finds_header:
        return False
    enough_numbers = heading.number_columns >= max(own.heading.number_columns, 1)
    return enough_numbers and heading.line < own.heading.first_line
