"""From columns to features: categories encoded, and ids and dates left out."""

import re
from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, Shareable, listing, refusal
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.tabular.columns import Text
from netqdsg.inputs.tabular.header_signs import ID_NAME
from netqdsg.inputs.wording import counted, lookalike_note

MOST_LEVELS = 100
MOST_LEVELS_WITH_A_UNIT = 5
"""Up to this many values such as 5mg are categories. Any more are numbers with a unit."""
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}([ T,].*)?|\d{{4}}[-/ ]?(q\d|w\d\d)|\d{{4}}[-/]\d\d"
    rf"|\d\d?[:.]\d\d[:.]\d\d.*|\d\d?:\d\d.*"
    rf"|(\w+,? )?(\d\d?\w*[-/. ]+{_MONTH}([-/, ]+\d.*)?|{_MONTH}[-/ ]+\d.*)",
    re.IGNORECASE,
)
_MEASURE = re.compile(r"[-+]?[\d.,]+ ?([^\d\s.,]+)")
_DATE_NAME = re.compile(r"(^|[ _.-])(date|timestamp|datetime)$", re.IGNORECASE)


def unfit_text(column: Text) -> str | None:
    """What this column's values look like, if they are no categories."""
    probes = column.levels[:50]
    if 2 * sum(bool(_DATE.fullmatch(level)) for level in probes) > len(probes):
        return "a date or time"
    return None


def common_unit(column: Text) -> str | None:
    """The unit, if every value is a number with the same one."""
    units = {match[1] if match else None for match in map(_MEASURE.fullmatch, column.levels[:50])}
    return units.pop() if len(units) == 1 else None


def too_many_levels(levels: int, rows: int) -> bool:
    """Whether text with this many values is an id or free text."""
    return levels > MOST_LEVELS or levels == rows > 2 or (levels > 10 and 2 * levels > rows)


def ids_refusal(name: str, is_target: bool = False) -> InputError:
    other = " Or choose another --target, or make two classes with --positive '>NUMBER'."
    return refusal(
        "no-ids",
        f"{name!r} looks like ids there, so it lists none of its values. If they are categories, "
        "name the column in the worker's own --categorical." + other * is_target,
    )


def counts_rows(values: Floats) -> bool:
    """Whether these are the row numbers that pandas or R saved, perhaps filtered or shuffled."""
    return bool(np.all(values == values.round())) and len(np.unique(values)) == len(values)


def unfit_numbers(name: str, values: Floats, unnamed: bool) -> str | None:
    if unnamed and counts_rows(values):
        return "row numbers"
    # Excel's day numbers, 20240301 and Unix time are all this large.
    return "a date or time" if _DATE_NAME.search(name) and np.nanmin(values) > 20_000 else None


def doubt_about_numbers(name: str, values: Floats) -> str | None:
    if ID_NAME.search(name) and len(values) > 2 and counts_rows(values):
        return Shareable(
            f"{name!r} looks like an id, but is used as a number: --drop leaves it out."
        )
    return None


def encoding_note(name: str, levels: Sequence[str], has_base: bool = True) -> str:
    if len(levels) == 1:
        return f"Left out {name!r}, which is {levels[0]!r} in every row."
    note = f"Encoded {name!r} as {counted(len(levels) - 1, 'feature')}, against {levels[0]!r}."
    if not has_base:
        note = f"Encoded {name!r} as {len(levels):,} features, since there is no intercept."
    return " ".join(filter(None, [note, lookalike_note(levels)]))


def notes_under(schema: Schema, notes: Sequence[str]) -> list[str]:
    """With the `encoding_note` put right for a column that has lost its base since."""
    if (name := schema.without_base) is None:
        return list(notes)
    old, new = (encoding_note(name, schema.categories[name], each) for each in (True, False))
    return [new if note == old else note for note in notes]


def redundancy_notes(features: Floats, names: Sequence[str]) -> list[str]:
    """Constant and repeated columns stay, since they change no optimum, but users should know."""
    constant, repeated = [], []
    seen: dict[bytes, int] = {}
    step = len(features) // 64 + 1
    for place, probe in enumerate(features[::step].T):
        column = features[:, place]
        first = seen.setdefault(probe.tobytes(), place)
        if len(column) > 1 and (probe == probe[0]).all() and (column == column[0]).all():
            constant.append(names[place])
        elif first != place and np.array_equal(column, features[:, first]):
            repeated.append(names[place])
    findings = (("Constant in every row", constant), ("Equal to an earlier column", repeated))
    return [f"{finding}: {listing(which)}." for finding, which in findings if which]
