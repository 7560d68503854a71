"""What a site says of its table while the sites agree on a schema, and what it keeps to itself."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.errors import RunError, Shareable, outside, refusal
from netqdsg.inputs.numbers import code_of, is_blank
from netqdsg.inputs.schema.agreement import matching
from netqdsg.inputs.schema.part import Part
from netqdsg.inputs.schema.schema import MISSING_CATEGORY, Schema
from netqdsg.inputs.schema.statements import (
    UNNAMED_UNIT,
    ColumnSummary,
    Contents,
    Selection,
    Summary,
)
from netqdsg.inputs.site.layout import reading_refusal
from netqdsg.inputs.site.policy import NO_LIMITS, Policy
from netqdsg.inputs.table import Table
from netqdsg.inputs.tables import missing_spellings
from netqdsg.inputs.tabular.features import MOST_LEVELS, ids_refusal, too_many_levels
from netqdsg.inputs.tabular.header_signs import UNIT_SYMBOL
from netqdsg.inputs.wording import natural_order
from netqdsg.problem.labels import Labels, class_numbers, labels_of, threshold_of
from netqdsg.problem.rows import Rows
from netqdsg.settings import flag

# Such as the months, which a small site may have in fewer than two rows each.
_FEW_LEVELS = 12
_ABOVE_HASHES = 2**24
OUT_OF_ORDER = "The coordinator has not agreed with the site on what to fit."


@dataclass(eq=False)
class SitePart:
    """Call `summary`, `hashes` if asked, `select`, `encode`, `labels` if asked, `check_classes`."""

    part: Part
    options: dict[str, Any]
    """The coordinator's and the site's together."""
    own: Mapping[str, Any]
    declared: set[str]
    """The columns of the site's own --categorical."""
    last_line: int
    policy: Policy | None
    alone: "SitePart | None"
    """The same file under the site's own options, if those are others and can read it."""
    notes: list[str] = field(default_factory=list)
    """In full, for the site's own terminal."""
    overruled: list[str] = field(default_factory=list)
    """The coordinator's options over which the site's own win."""

    def __post_init__(self) -> None:
        self._limits = self.policy or NO_LIMITS
        self._own_text_target = self._selected = False
        self._table: Table | None = None

    @property
    def table(self) -> Table:
        """From `encode`. There is none after a refusal, so that no question can pass over one."""
        if not self._table:
            raise RunError(OUT_OF_ORDER)
        return self._table

    def summary(self) -> Summary:
        summary = self.part.summary()
        self._limits.check_rows(summary.rows)
        self.notes += [each.fault for each in summary.details.values() if each.fault]
        details = {name: _without_cells(each) for name, each in summary.details.items()}
        target = details.get(summary.target)
        if "positive" in self.own and target and not target.fault:
            # Its labels are then its own affair, and may be text where another's are numbers.
            in_words = not target.given and not any(map(str.isdigit, self.own["positive"]))
            self._own_text_target = target.text or target.declared or in_words
            del details[summary.target]
        return replace(summary, details=details)

    def hashes(self, names: Sequence[str]) -> dict[str, list[int]]:
        """A guess can be checked against a hash, so values that it would not list get random ones.

        They then count as different from those of every other site.
        """
        summary, found = self.part.summary(), self.part.hashes(names)
        self._limits.check_rows(summary.rows)
        for name, own in matching(found, [*summary.columns, summary.target]).items():
            rare = self._limits.has_rare(self.part.value_counts(own).values())
            if rare or self._looks_like_ids(own) or not self._may_be_text(own):
                found[name] = sorted(_ABOVE_HASHES + secrets.randbits(31) for _ in found[name])
        return found

    def select(self, selection: Selection) -> Contents:
        summary, self._selected, self._table = self.part.summary(), False, None
        self._columns = summary.columns if selection.columns is None else selection.columns
        own = matching(self._columns, summary.columns)
        if len(own) < len(self._columns) and not summary.omits_zeros:
            rule = "columns" if self.policy else "own-columns"
            raise refusal(rule, "it was asked for a column that it does not offer.")
        if "positive" in self.own:
            selection = replace(selection, text_target=self._own_text_target)
        text = [self._columns[place] for place in sorted(set(selection.text))]
        contents = self.part.select(selection)
        self._text = {name: own[name] for name in text}
        if not all(map(self._may_be_text, self._text.values())):
            raise reading_refusal(["categorical"])
        self.notes += contents.notes
        self._limits.check_rows(contents.rows)
        self.lists_categories, self._classes_named = selection.list_categories, False
        self._unlisted = {name for name in text if self._looks_like_ids(own[name])}
        categories = []
        for name, levels in zip(text, contents.categories, strict=False):
            if name not in self._unlisted:
                counts = self.part.value_counts(own[name], in_use=True) if self.policy else {}
                self._limits.check_categories(name, counts.values())
            # In the order of the file, the first of each list would spell out its first row.
            categories.append([] if name in self._unlisted else sorted(levels, key=natural_order))
        notes = [f"Its own {flag(name)} wins over the coordinator's." for name in self.overruled]
        notes += [each.outside for each in contents.notes if isinstance(each, Shareable)]
        self._selected = True
        return replace(contents, categories=categories, notes=notes)

    def encode(self, categories: list[list[str]], without_base: str | None = None) -> Table:
        """Values that it did not list will do if other sites, or the schema, name them all."""
        if not self._selected:
            raise RunError(OUT_OF_ORDER)
        self._table = None
        schema = Schema(
            self.part.summary().target,
            self._columns,
            dict(zip(self._text, categories, strict=True)),
            positive=self.options.get("positive"),
            missing=missing_spellings(self.options),
            without_base=without_base,
        )
        for name in self._unlisted:
            counts = self.part.value_counts(self._text[name], in_use=True)
            given = schema.categories[name]
            # A long list of guesses would find out who is there, and their rows.
            guesses = len(given) > MOST_LEVELS and 2 * len(counts) > sum(counts.values())
            if guesses or not set(map(code_of, counts)) <= set(map(code_of, given)):
                raise ids_refusal(name)
        self._table = self.part.encode(schema)
        return self._table

    def labels(self) -> Labels:
        """None at all if they look like ids."""
        table, positive = self.table, self.options.get("positive")
        labels = labels_of(table.target, table.target_name, positive)
        self._classes_named = True
        if self._has_id_labels(positive):
            return Labels([], [], None)
        sides = threshold_of(table.target, positive)
        self._check_labels(class_numbers(table.target, (), positive) if sides else table.target)
        return labels

    def check_classes(self, classes: list[str], positive: str | None) -> None:
        if self._has_id_labels(positive):
            unknown = class_numbers(self.table.target, classes, None) < 0
            if len(classes) > MOST_LEVELS or unknown.any():
                raise ids_refusal(self.table.target_name, is_target=True)

    def check_fitted(self, rows: Rows, held_out: int, coefficients: int) -> None:
        """The policy's limits hold for the rows that are left to fit, too."""
        if not (policy := self.policy):
            return
        schema, count = self.table.own_schema(), len(rows.target)
        policy.check_rows(count)
        policy.check_held_out(held_out)
        for name in schema.category_places if self.lists_categories else ():
            policy.check_categories(name, schema.category_counts(name, rows.features))
        if self._classes_named:
            self._check_labels(rows.target)
        policy.check_coefficients(coefficients, count)

    def _check_labels(self, labels: NDArray[Any]) -> None:
        counts = np.unique(labels, return_counts=True)[1]
        self._limits.check_categories(self.table.target_name, counts)

    def _has_id_labels(self, positive: str | None) -> bool:
        table, name = self.table, self.part.summary().target
        if threshold_of(table.target, positive):
            return False
        # A site that names a target of text means it for classes.
        if "target" in self.own and (found := self._own_summary(name)) and found.text:
            return False
        if (ids := self._looks_like_ids(name)) and positive is not None:
            raise ids_refusal(name, is_target=True)
        return ids

    def _looks_like_ids(self, name: str) -> bool:
        """Over all rows but those that may be gaps, so that no option can thin the values out."""
        if name in self.declared:
            return False
        found = self.part.value_counts(name)
        counts = [
            n for value, n in found.items() if value != MISSING_CATEGORY and not is_blank(value)
        ]
        few = len(counts) <= _FEW_LEVELS and 2 * counts.count(1) < sum(counts)
        return too_many_levels(len(counts), sum(counts)) and not few

    def _may_be_text(self, name: str) -> bool:
        """Under a policy, only the site's own options turn numbers into categories."""
        if not self.policy:
            return True
        found = self._own_summary(name)
        return bool(found and (found.text or found.declared or not found.given))

    def _own_summary(self, name: str) -> ColumnSummary | None:
        """Of a column as the site's own options read it. None for plain numbers."""
        return (self.alone or self).part.summary().details.get(name)


def _without_cells(column: ColumnSummary) -> ColumnSummary:
    unit = column.unit and (column.unit if UNIT_SYMBOL.fullmatch(column.unit) else UNNAMED_UNIT)
    return replace(column, unit=unit, fault=column.fault and outside(column.fault))
