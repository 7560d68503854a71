"""A grid of cells as a `Part`: its columns typed, its incomplete rows dropped, and encoded."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, Shareable, listing, message_of, shareable_error
from netqdsg.inputs.numbers import any_number, code_of, is_blank
from netqdsg.inputs.schema.agreement import matching
from netqdsg.inputs.schema.part import Part
from netqdsg.inputs.schema.schema import MISSING_CATEGORY, Schema
from netqdsg.inputs.schema.statements import ColumnSummary, Contents, Selection, Summary
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular import features
from netqdsg.inputs.tabular.choice import ColumnOptions, assign_roles
from netqdsg.inputs.tabular.columns import Text
from netqdsg.inputs.tabular.encoding import (
    Column,
    Mask,
    category_numbers,
    feature_matrix,
    gaps_in,
    values_of,
)
from netqdsg.inputs.tabular.grid import counts_of_numbers
from netqdsg.inputs.tabular.named_grid import NamedGrid
from netqdsg.inputs.wording import counted


class GridPart(Part):
    def __init__(self, source: NamedGrid, column_options: ColumnOptions, imputes: bool) -> None:
        self._source, self._imputes = source, imputes
        self._chosen, self._roles = (
            bool(column_options.features),
            assign_roles(source.labels, column_options),
        )
        self._own = {source.names[place]: place for place in self._roles.features}
        self._places = self._own | {source.names[self._roles.target]: self._roles.target}
        numbers = {*self._places.values(), self._roles.weight} - self._roles.categorical
        source.reader.use({place for place in numbers if place is not None})
        self._columns: dict[int, Column] = {}
        self._summary: Summary | None = None

    def summary(self) -> Summary:
        if not self._summary:
            names, roles, rows = self._source.names, self._roles, len(self._source.grid.lines)
            found = {names[at]: self._summarize(at) for at in (roles.target, *roles.features)}
            plain = vars(ColumnSummary(rows))
            details = {name: each for name, each in found.items() if vars(each) != plain}
            weighted = roles.weight is not None
            self._summary = Summary(
                names[roles.target], list(self._own), rows, details, self._chosen, weighted, False
            )
        return self._summary

    def _summarize(self, place: int) -> ColumnSummary:
        source, fault = self._source, None
        if declared := place in self._roles.categorical:
            column: Column = source.reader.text(place)
        else:
            try:
                column = source.reader.read(place)
            except InputError as error:
                # With the other tables' cells it may yet turn out to be text.
                column, fault = source.reader.text(place), message_of(error)
        if place in source.grid.categorical and isinstance(column, Text) and not declared:
            values = [any_number(level) for level in column.levels]
            # A target's labels may be fitted as the numbers that they are.
            if not (declared := place != self._roles.target or None in values):
                column = np.array([*values, None], float)[column.codes]
        self._columns[place] = column
        found = ColumnSummary(int((~gaps_in(column)).sum()), declared=declared, fault=fault)
        if declared or not found.given:
            return found
        if not isinstance(column, Text):
            unnamed = (
                source.grid.names and not place and re.fullmatch("(Unnamed: 0)?", source.headers[0])
            )
            return replace(
                found, looks_like=features.unfit_numbers(source.names[place], column, bool(unnamed))
            )
        return replace(
            found,
            words=found.given
            if len(column.levels) > features.MOST_LEVELS and not fault
            else _words(column),
            distinct=len(column.levels),
            text=not fault,
            looks_like=features.unfit_text(column),
            unit=features.common_unit(column),
        )

    def hashes(self, names: Sequence[str]) -> dict[str, list[int]]:
        found = {}
        for name, own in matching(names, list(self._places)).items():
            levels = self._source.reader.text(self._places[own]).levels[: features.MOST_LEVELS + 1]
            digests = (
                hashlib.blake2b(code_of(each).encode(errors="replace"), digest_size=3)
                for each in levels
            )
            found[name] = sorted(int.from_bytes(each.digest()) for each in digests)
        return found

    def value_counts(self, name: str, in_use: bool = False) -> dict[str, int]:
        place = self._places[name]
        if place == self._roles.target and not isinstance(labels := self._columns[place], Text):
            # To read a large column again as text is slow.
            return counts_of_numbers(labels[self._rows if in_use else ~np.isnan(labels)])
        column = self._typed(place, True)
        assert isinstance(column, Text)
        counts = np.bincount(column.codes[self._rows if in_use else slice(None)] + 1).tolist()
        pairs = zip([MISSING_CATEGORY, *column.levels], counts, strict=False)
        return {level: count for level, count in pairs if count}

    def _typed(self, place: int, text: bool) -> Column:
        column = self._columns[place]
        if text == isinstance(column, Text):
            return column
        # A column that is text here and numbers overall has no cell here.
        return self._source.reader.text(place) if text else np.full(len(gaps_in(column)), np.nan)

    def select(self, selection: Selection) -> Contents:
        self.summary()
        source, roles = self._source, self._roles
        names = list(self._own) if selection.columns is None else selection.columns
        own = matching(names, list(self._own))
        places, text = [self._own[own[name]] for name in names], set(selection.text)
        self._used = [self._typed(place, at in text) for at, place in enumerate(places)]
        self._target = self._typed(roles.target, selection.text_target)
        self._nodes = None if roles.node is None else source.reader.text(roles.node)
        self._weights = None if roles.weight is None else self._read_weights(roles.weight)

        used = dict(zip(places, self._used, strict=True))
        others = {roles.target: self._target, roles.weight: self._weights, roles.node: self._nodes}
        needed = {at: each for at, each in others.items() if at is not None and each is not None}
        complete = needed if self._imputes else needed | used
        notes = list(source.grid.notes)
        if roles.node is not None:
            notes += _lost_nodes(source.reader.missing_spellings(roles.node))
        gaps = {source.names[place]: gaps_in(column) for place, column in complete.items()}
        self._rows = rows = _complete_rows(gaps, self._nodes, notes)
        if self._weights is not None and (unweighted := rows & (self._weights == 0)).any():
            notes.insert(
                0, Shareable(f"Left out {counted(int(unweighted.sum()), 'row')} of weight 0.")
            )
            rows &= ~unweighted
        for place, column in (needed | used).items():
            if not isinstance(column, Text) and (infinite := np.isinf(column) & rows).any():
                raise source.reader.fault(
                    int(infinite.argmax()),
                    place,
                    "which is not finite: correct it, or give it to --missing.",
                )
        return self._contents(names, selection.list_categories, notes)

    def _read_weights(self, place: int) -> Floats:
        reader = self._source.reader
        if isinstance(weights := reader.read(place), Text):
            raise shareable_error(
                f"The weight column {self._source.names[place]!r} holds text: choose another."
            )
        if (weights < 0).any():
            row = int((weights < 0).argmax())
            raise reader.fault(row, place, "and a weight cannot be negative: correct it.")
        return weights

    def _contents(self, names: list[str], list_categories: bool, notes: list[str]) -> Contents:
        rows, categories, gaps, filled = self._rows, [], [], {}
        for place, (name, column) in enumerate(zip(names, self._used, strict=True)):
            if self._imputes and (count := int(gaps_in(column)[rows].sum())):
                filled[name] = count
                gaps += [] if isinstance(column, Text) else [place]
            if not isinstance(column, Text):
                notes += filter(
                    None, [features.doubt_about_numbers(name, column)] if rows.any() else []
                )
            elif list_categories:
                levels = [MISSING_CATEGORY, *column.levels]
                categories.append(
                    [levels[at] for at in np.flatnonzero(np.bincount(column.codes[rows] + 1))]
                )
        if filled:
            notes.append(
                Shareable(
                    f"Filled {counted(sum(filled.values()), 'missing cell')} ({_worst(filled)})."
                )
            )
        return Contents(int(rows.sum()), categories, self._imputes, gaps, notes)

    def release(self) -> None:
        self._source.grid.columns.clear()
        self._columns.clear()

    def encode(self, schema: Schema) -> Table:
        rows, columns = self._rows, dict(zip(schema.columns, self._used, strict=True))
        for name, column in columns.items():
            if isinstance(column, Text):
                unknown = rows & (category_numbers(column, schema.categories[name]) < 0)
                if unknown.any():
                    # The value is not quoted: a schema is given so that none need be revealed.
                    raise shareable_error(
                        f"{self._source.line(int(unknown.argmax()))} has a value of {name!r} that "
                        "the schema does not list: add it there, or correct it."
                    )
        return Table(
            feature_matrix(schema, columns, rows),
            values_of(self._target, rows),
            schema.feature_names,
            schema.target,
            None if self._nodes is None else values_of(self._nodes, rows),
            weights=None if self._weights is None else self._weights[rows],
            schema=schema,
            imputes=self._imputes,
        )

    def cells(self) -> list[np.ndarray]:
        cells = []
        for column in (*self._used, self._target, self._weights):
            if isinstance(column, Text):
                cells += [column.codes[self._rows], np.array(column.levels)]
            elif column is not None:
                cells.append(column[self._rows])
        return cells

    def all_cells(self) -> list[np.ndarray]:
        self.summary()
        cells: list[np.ndarray] = []
        for column in self._columns.values():
            # Joined, since an array of text pads every value to the longest.
            cells += (
                [column.codes, np.array(["\n".join(column.levels)])]
                if isinstance(column, Text)
                else [column]
            )
        return cells


def _lost_nodes(spellings: dict[str, int]) -> list[str]:
    return [
        f"The node column has {name!r} in {counted(count, 'row')}, which counts as missing"
        + (f": if it names a node, add --not-missing {name}." if is_blank(name) else ".")
        for name, count in spellings.items()
    ]


def _words(column: Text) -> int:
    counts = np.bincount(column.codes + 1, minlength=len(column.levels) + 1)[1:]
    return int(counts[[any_number(level) is None for level in column.levels]].sum())


def _worst(counts: dict[str, int]) -> str:
    worst = sorted(((count, name) for name, count in counts.items() if count), reverse=True)
    return ", ".join(f"{count:,} in {name!r}" for count, name in worst[:3])


def _complete_rows(gaps: dict[str, Mask], nodes: Text | None, notes: list[str]) -> Mask:
    lost: Mask = np.logical_or.reduce(list(gaps.values()))
    if not lost.any():
        return ~lost
    causes = _worst({name: int(gap.sum()) for name, gap in gaps.items()})
    dropped = f"{int(lost.sum()):,} of {counted(len(lost), 'row')}"
    notes.append(Shareable(f"Dropped {dropped} for missing cells ({causes})."))
    if nodes is not None and not lost.all():
        had, left = (
            np.bincount(codes + 1, minlength=len(nodes.levels) + 1)[1:]
            for codes in (nodes.codes, nodes.codes[~lost])
        )
        hit = np.flatnonzero(2 * left < had)
        losses = [f"{nodes.levels[at]}: {had[at] - left[at]:,} of {had[at]:,}" for at in hit]
        if losses:
            notes.append(f"Nodes that lost most of their rows: {listing(losses)}.")
    return ~lost
