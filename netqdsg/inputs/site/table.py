"""A site's file as it was when the worker started, read under the coordinator's options."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.errors import InputError, shareable_error
from netqdsg.inputs.files import naming, read_bytes
from netqdsg.inputs.limits import MOST_TABLE_BYTES
from netqdsg.inputs.numbers import MISSING
from netqdsg.inputs.reading_options import READING_OPTIONS
from netqdsg.inputs.site.columns import SiteColumns
from netqdsg.inputs.site.layout import LAYOUT_OPTIONS, Layout, reading_refusal, settle
from netqdsg.inputs.site.part import SitePart
from netqdsg.inputs.site.policy import Policy
from netqdsg.inputs.table import Table
from netqdsg.inputs.tables import (
    column_options_of,
    combined,
    imputes,
    listed,
    missing_spellings,
    open_cells,
    part_of,
)
from netqdsg.inputs.tabular.choice import places_of
from netqdsg.inputs.tabular.formats import Snapshot
from netqdsg.inputs.tabular.heading import header_line
from netqdsg.inputs.tabular.named_grid import NamedGrid
from netqdsg.settings import flag

_COMMON_OPTIONS = {
    *("target", "features", "drop", "missing", "impute", "positive", "weight_column"),
    *READING_OPTIONS,
}


class SiteTable:
    """Reads the file under the site's `own` options first, and holds every other reading to that.

    `alone` is that reading, or else `trouble` says why there is none.
    """

    def __init__(
        self,
        file: Path,
        own: Mapping[str, Any],
        policy: Policy | None,
        snapshot: Snapshot | None = None,
    ) -> None:
        self._file, self._snapshot, self._own, self._policy = file, snapshot, own, policy
        self._layout: Layout | None = None
        self.alone: SitePart | None = None
        self.trouble: InputError | None = None
        try:
            with naming(file):
                self._snapshot = snapshot or Snapshot(read_bytes(file, MOST_TABLE_BYTES))
                options = combined({}, own)
                cells = self._cells(options)
                self._layout = Layout.of(cells)
                self._layout.check_header()
                self.alone = self._part(cells, options)
        except InputError as error:
            self.trouble = error

    def refuse_unused_options(self) -> None:
        """Those of the site's own that mean nothing for its file's format."""
        for name in self._layout.unused_options() if self._layout else ():
            if self._own.get(name) is not None:
                cause = f"{flag(name)} has no effect on a file of this format"
                raise InputError(f"{self._file}: {cause}: leave it out.")

    def up_to(self, last_line: int) -> "SiteTable":
        """The table as it was before any later rows were added."""
        snapshot = self._snapshot and self._snapshot._replace(last_line=last_line)
        return SiteTable(self._file, self._own, self._policy, snapshot)

    def read(self, common: Mapping[str, Any]) -> SitePart:
        """Under the options that the coordinator gives to all sites."""
        if not _COMMON_OPTIONS.issuperset(common):
            raise shareable_error("It does not know one of the table options: upgrade it.")
        return replace(self._read(common), notes=[], overruled=self._overruled(common))

    def _overruled(self, common: Mapping[str, Any]) -> list[str]:
        """The coordinator's options over which the site's own win."""
        both = (common.keys() & self._own.keys()) - {"drop", "missing", "categorical"}
        differ = (x for x in both if common[x] and listed(common[x]) != listed(self._own[x]))
        return sorted(differ)

    def _read(self, common: Mapping[str, Any]) -> SitePart:
        options, own = combined(common, self._own), combined({}, self._own)
        if self.alone and options == own:
            return self.alone
        if self.trouble and not self._snapshot:
            raise self.trouble
        asked = {
            name: value
            for name, value in common.items()
            if value is not None and options.get(name) != own.get(name)
        }
        with naming(self._file):
            if self._policy:
                self._refuse_other_spellings(options)
            cells = self._own_cells(options, asked)
            part = self._part(cells, options)
            if self._policy and self.alone:
                self._refuse_other_values(self.alone, asked)
        return part

    def _own_cells(self, options: dict[str, Any], asked: Mapping[str, Any]) -> NamedGrid | Table:
        """The cells under these options, which must be those of the site's own table."""
        layout, more = self._layout, dict[str, Any]()
        if not self._policy:
            layout, more = settle(layout, asked, self._layout_under)
        moving = [name for name in LAYOUT_OPTIONS if name in asked]
        picks = [name for name in ("header", "sheet") if name in asked]
        if "header" in asked:
            header_line(str(asked["header"]))  # A misspelling is no refusal.
        try:
            cells = self._cells(more | options)
        except InputError:
            # The error would be about lines or sheets that are none of the coordinator's affair.
            if "sheet" in asked or (picks and layout):
                raise reading_refusal(picks) from None
            raise
        found = Layout.of(cells)
        # A policy's columns are known by the header's names.
        loses_names = self._policy and layout and found.heading.line != layout.heading.line
        if moving and (loses_names or not (layout and layout.holds(found))):
            raise reading_refusal(picks or moving)
        if found.heading.line:
            (layout or found).check_header()
        return cells

    def _refuse_other_spellings(self, options: Mapping[str, Any]) -> None:
        """Whether or not a cell has them, since an answer that depends on it would tell."""
        if set(missing_spellings(options)) - MISSING - set(missing_spellings(self._own)):
            raise reading_refusal(["missing"])
        if set(listed(options.get("not_missing"))) - set(listed(self._own.get("not_missing"))):
            raise reading_refusal(["not_missing"])

    def _refuse_other_values(self, alone: SitePart, asked: Mapping[str, Any]) -> None:
        """Under a policy, these options may only say what the site finds by itself."""
        if helps := {name: asked[name] for name in ("encoding", "decimal") if name in asked}:
            options = combined(helps, self._own)
            other = self._part(self._cells(options), options).part.all_cells()
            if _bytes(other) != _bytes(alone.part.all_cells()):
                raise reading_refusal(list(helps))

    def _columns(self, options: Mapping[str, Any]) -> SiteColumns:
        return SiteColumns(
            **vars(column_options_of(options)),
            own=column_options_of(self._own),
            listed=self._policy.columns if self._policy else (),
        )

    def _cells(self, options: Mapping[str, Any]) -> NamedGrid | Table:
        assert self._snapshot
        return open_cells(self._snapshot, options, column_options=self._columns(options))

    def _layout_under(self, helps: dict[str, Any]) -> Layout:
        return Layout.of(self._cells(combined(helps, self._own)))

    def _part(self, cells: NamedGrid | Table, options: dict[str, Any]) -> SitePart:
        columns = self._columns(options)
        part = part_of(cells, columns, imputes(options.get("impute")))
        declared = set[str]()
        if isinstance(cells, NamedGrid):
            declared = {cells.names[at] for at in places_of(columns.own.categorical, cells.labels)}
        last_line = int(Layout.of(cells).lines[-1])
        return SitePart(part, options, self._own, declared, last_line, self._policy, self.alone)


def _bytes(cells: list[Any]) -> list[bytes]:
    """Equal for equal cells, gaps among them. A sparse matrix has no text to read two ways."""
    return [each.tobytes() for each in cells if isinstance(each, np.ndarray)]
