"""Brings tables to the schema that their rows would have if pooled, from what each says of itself.

The steps are those of `Agreement`'s methods, in order. One file takes them too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from netqdsg.errors import InputError, listing
from netqdsg.inputs.limits import check_table_size
from netqdsg.inputs.numbers import one_spelling
from netqdsg.inputs.schema.schema import MISSING_CATEGORY, Schema
from netqdsg.inputs.schema.statements import (
    UNNAMED_UNIT,
    ColumnSummary,
    Contents,
    Selection,
    Summary,
)
from netqdsg.inputs.tabular.features import (
    MOST_LEVELS,
    MOST_LEVELS_WITH_A_UNIT,
    encoding_note,
    ids_refusal,
    too_many_levels,
)
from netqdsg.inputs.wording import folded, natural_order


def matching(wanted: Iterable[str], names: Sequence[str]) -> dict[str, str]:
    """For each wanted name that is there, its spelling among `names`. An exact one wins."""
    exact, wanted = set(names), list(wanted)
    found = {name: name for name in wanted if name in exact}
    if len(found) < len(wanted):
        spare = {folded(name): name for name in names if name not in found}
        for name in wanted:
            if name not in found and folded(name) in spare:
                found[name] = spare.pop(folded(name))
    return found


class Agreement:
    """The side that hears all tables, and sees none of their rows.

    Args:
        summaries: One for each table.
        titles: What messages call each table.
        given: The user's schema, if there is one. No table then lists its categories.
    """

    def __init__(
        self, summaries: Sequence[Summary], titles: Sequence[str], given: Schema | None = None
    ) -> None:
        self._summaries, self._titles, self._given = summaries, titles, given
        self.notes: list[str] = []
        self._target, self._columns = summaries[0].target, list(summaries[0].columns)
        for summary in summaries[1:]:
            known = set(matching(self._columns, summary.columns).values())
            self._columns += [name for name in summary.columns if name not in known]
        if all(summary.omits_zeros for summary in summaries) and len(summaries) > 1:
            self._columns.sort(key=natural_order)
        self._spellings = [
            matching(self._columns, each.columns) | {self._target: each.target}
            for each in summaries
        ]
        self._text: list[str] = []
        self._check_roles()

    def _check_roles(self) -> None:
        first, pairs = self._summaries[0], list(zip(self._titles, self._summaries, strict=True))
        self._complain(
            [
                f"{title} predicts {each.target!r}, not {first.target!r}"
                for title, each in pairs
                if folded(each.target) != folded(first.target)
            ],
            "Give each the same --target",
        )
        self._complain(
            [
                f"{title} has {'' if each.weighted else 'no '}weights"
                for title, each in pairs
                if each.weighted != first.weighted
            ],
            "Give all of them --weight-column, or none",
        )

    def _complain(self, complaints: list[str], remedy: str) -> None:
        if complaints:
            raise InputError(
                f"The sites' columns differ from those of {self._titles[0]}: "
                f"{'; '.join(complaints[:8])}. {remedy}."
            )

    def _by_table(self, name: str) -> dict[str, ColumnSummary]:
        """By title, for the tables that have any cell in this column."""
        found = {
            title: summary.details.get(spelled[name]) or ColumnSummary(summary.rows)
            for title, summary, spelled in zip(
                self._titles, self._summaries, self._spellings, strict=True
            )
            if name in spelled
        }
        return {title: each for title, each in found.items() if each.given}

    def _detailed(self) -> list[str]:
        """The target, and then the columns that are not plain numbers everywhere."""
        tables = list(zip(self._summaries, self._spellings, strict=True))
        return [
            name
            for name in (self._target, *self._columns)
            if any(spelled.get(name) in summary.details for summary, spelled in tables)
        ]

    def in_doubt(self) -> list[str]:
        """The columns whose fate depends on how many values they have over all tables."""
        doubtful = []
        for name in self._detailed():
            parts = list(self._by_table(name).values())
            if len(parts) < 2 or not _may_be_text(parts) or any(each.declared for each in parts):
                continue
            counts, given = [each.distinct for each in parts], sum(each.given for each in parts)
            unsure = too_many_levels(max(counts), given) != too_many_levels(
                min(sum(counts), given), given
            )
            unsure |= bool(_unit(parts)) and max(counts) <= MOST_LEVELS_WITH_A_UNIT
            if not all(each.text for each in parts) or (
                unsure and name != self._target and not any(each.looks_like for each in parts)
            ):
                doubtful.append(name)
        return doubtful

    def select(self, hashes: Sequence[dict[str, list[int]]]) -> list[Selection]:
        """Each table's columns, given the hashes of its values in those that are `in_doubt`."""
        chosen, left_out = any(each.chosen for each in self._summaries), set()
        for name in self._detailed():
            parts = self._by_table(name)
            levels = max((each.distinct for each in parts.values()), default=0)
            if known := [each[name] for each in hashes if name in each]:
                levels = len(set().union(*known))
            if text := self._is_text(name, parts, levels):
                self._text.append(name)
            fault = None if name == self._target else _unfit(list(parts.values()), text, levels)
            if self._given or not fault or (chosen and not text):
                continue
            if chosen:
                raise InputError(
                    f"{name!r} looks like {fault}: leave it out, "
                    "or encode it all the same with --categorical."
                )
            left_out.add(name)
            self.notes.append(f"Left out {name!r}, which looks like {fault}.")
        self._columns = [name for name in self._columns if name not in left_out]
        if self._given:
            self._adopt(self._given)
        self._compare_columns()
        places = [place for place, name in enumerate(self._columns) if name in self._text]
        whole = Selection(self._columns, places, self._target in self._text, not self._given)
        return [
            replace(whole, columns=None) if each.columns == self._columns else whole
            for each in self._summaries
        ]

    def _is_text(self, name: str, parts: dict[str, ColumnSummary], levels: int) -> bool:
        every = list(parts.values())
        if any(each.declared for each in every) or (every and all(each.text for each in every)):
            return True
        if len(every) > 1 and _may_be_text(every):
            # The rule by which one file tells codes, such as 1, 2 and 2b, from mistyped numbers.
            words, given = sum(each.words for each in every), sum(each.given for each in every)
            one_word = max(each.distinct for each in every) == 1
            if levels <= 12 or (3 * words > 2 * given and not one_word):
                return True
        for title, each in parts.items():
            if each.fault:
                raise InputError(
                    f"At {title}: {each.fault}" if len(self._titles) > 1 else each.fault
                )
        if wordy := [title for title, each in parts.items() if each.text]:
            numeric = next(title for title in parts if title not in wordy)
            raise InputError(
                f"{name!r} holds text at {wordy[0]} and numbers at {numeric}: correct it, or give "
                "--missing if the text marks a gap, or --categorical if these are categories."
            )
        return False

    def _adopt(self, given: Schema) -> None:
        """Takes the user's order and spelling of the columns, which the tables were asked for."""
        self._spellings = [matching(given.columns, each.columns) for each in self._summaries]
        numbers = matching(given.number_places, self._text)
        for name in numbers:
            raise InputError(f"{name!r} holds text, and the schema lists no categories for it.")
        self._columns = list(given.columns)
        self._text = [*given.categories, *({self._target} & set(self._text))]

    def _compare_columns(self) -> None:
        first, complaints = self._spellings[0], []
        for title, summary, own in zip(self._titles, self._summaries, self._spellings, strict=True):
            if summary.omits_zeros and all(name.isdecimal() for name in self._columns):
                continue
            expected = [name for name in self._columns if name in first or self._given]
            if lacking := [name for name in expected if name not in own]:
                complaints.append(f"{title} lacks {listing(lacking)}")
            if extra := [name for name in self._columns if name in own and name not in first]:
                complaints.append(f"{title} also has {listing(extra)}")
        self._complain(complaints, "Choose those that all have, with --features or --drop")

    def schema(self, contents: Sequence[Contents]) -> Schema:
        """The schema, given what each table holds under its selection."""
        if not (rows := sum(each.rows for each in contents)):
            causes = contents[0].notes[-1].partition("(")[2].removesuffix(").")
            raise InputError(
                f"Every row has a missing cell ({causes}): choose columns with --target or "
                "--drop, or add --impute mean."
            )
        text = [name for name in self._columns if name in self._text]
        categories = {}
        for place, name in enumerate(text):
            if self._given:
                categories[name] = self._given.categories[name]
            else:
                named = {level for each in contents for level in each.categories[place]}
                levels = set(one_spelling(named).values())
                if not levels:
                    # Rows with no category are those of a site that keeps its values to itself.
                    title = next(
                        x for x, each in zip(self._titles, contents, strict=True) if each.rows
                    )
                    raise InputError(f"At {title}: {ids_refusal(name)}")
                categories[name] = sorted(
                    levels, key=lambda x: (x == MISSING_CATEGORY, natural_order(x))
                )
            self.notes.append(encoding_note(name, categories[name]))
        schema = Schema(self._target, self._columns, categories)
        if self._given:
            schema = replace(schema, classes=self._given.classes, positive=self._given.positive)
        if not schema.feature_names:
            reasons = "".join(f" ({note.rstrip('.')})" for note in self.notes)
            raise InputError(
                f"No feature is left beside the target {self._target!r}{reasons}: "
                "use more columns, or give --separator or --categorical."
            )
        if not all(each.omits_zeros for each in self._summaries):
            check_table_size(max(rows // len(contents), 1), len(schema.feature_names))
        return schema


def _may_be_text(parts: list[ColumnSummary]) -> bool:
    """Whether the words are too many to be typing errors among numbers."""
    words, given = sum(each.words for each in parts), sum(each.given for each in parts)
    return 3 * words > 2 * given or (words >= 10 and 5 * words >= given)


def _unit(parts: list[ColumnSummary]) -> str | None:
    units = {each.unit for each in parts}
    return units.pop() if len(units) == 1 else None


def _unfit(parts: list[ColumnSummary], text: bool, levels: int) -> str | None:
    """What the column looks like, if it is no feature."""
    looks, given = [each.looks_like for each in parts], sum(each.given for each in parts)
    if not parts:
        return "an empty column"
    if any(each.declared for each in parts):
        return None
    if not text:
        return looks[0] if all(looks) else None
    if not any(looks) and (unit := _unit(parts)) and levels > MOST_LEVELS_WITH_A_UNIT:
        named = "" if unit == UNNAMED_UNIT else f" {unit!r}"
        return f"numbers that need their unit{named} removed"
    if not any(looks) and too_many_levels(levels, given):
        count = f"{levels:,}" if len(parts) == 1 else f"at least {min(levels, MOST_LEVELS + 1):,}"
        return f"an id or free text ({count} values in {given:,} rows)"
    return next(filter(None, looks), None)
