"""The file of `--link trace=FILE`: Mahimahi's milliseconds, or a CSV of settings over time."""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, listing
from netqdsg.graph.quantities import quantity
from netqdsg.graph.traces import Opportunities, Series, Trace
from netqdsg.inputs.files import naming
from netqdsg.inputs.networks.attributes import by_lower_key, key_and_unit
from netqdsg.inputs.numbers import COMMA, POINT, decimal_mark_of, is_blank, to_number
from netqdsg.inputs.tabular.dialect import SPACES, split_lines
from netqdsg.inputs.tabular.grid import Row
from netqdsg.inputs.text import read_text
from netqdsg.inputs.wording import excerpt, tidy

_SETTINGS = ("rate", "delay", "loss")
_MOST_DAYS = 30
_FORMS = (
    "give a whole number of milliseconds on each line, as Mahimahi does, or a CSV whose header has "
    "seconds and any of rate, delay and loss"
)
_HEADER = re.compile(r"(?im)^(?=.*\bseconds\b)(?=.*\b(?:rate|delay|loss)).*$")
_NUMBER_AND_UNIT = re.compile(r"(.*?) ?([^\W\d][^\s\d]*|%|)")


def read_trace(path: Path) -> tuple[dict[str, Trace], list[str]]:
    """The traces of those among `rate`, `delay`, `loss` and `up` that it gives, and any notes.

    `up` is 0 while the loss is 100%, and otherwise 1. A file with a rate has 0 there instead.
    """
    text = read_text(path)
    with naming(path):
        for line in _HEADER.finditer(text if "s" in text or "S" in text else ""):
            if found := _header(line[0]):
                first = text.count("\n", 0, line.start()) + 2
                return _table(text[line.end() + 1 :], first, *found, path.name)
        return {"rate": Opportunities.of(_milliseconds(text))}, []


def _milliseconds(text: str) -> Ints:
    text = text.rstrip()
    if re.fullmatch(r"[0-9]{1,18}+(?:\n[0-9]{1,18}+)*+", text):
        times = np.array(text.split(), float)
        lines = np.arange(1, len(times) + 1)
    else:
        lines, times = np.array(list(_numbered_times(text))).reshape(-1, 2).T
    if not len(times):
        raise InputError(f"The trace has no times, so it never delivers: {_FORMS}.")
    _refuse_going_back(times, lines.astype(int), "ms")
    if not times[-1]:
        raise InputError(
            f"Line {lines[-1]:.0f}: The trace ends at 0 ms, so it cannot repeat: end it later."
        )
    if (place := np.searchsorted(times, _MOST_DAYS * 86_400_000, "right")) < len(times):
        raise InputError(
            f"Line {lines[place]:.0f}: {times[place]:.0f} ms is over {_MOST_DAYS} days: count the "
            "milliseconds from the start of the trace."
        )
    return times.astype(int)


def _numbered_times(text: str) -> Iterator[tuple[int, float]]:
    for number, line in enumerate(text.split("\n"), 1):
        cell = tidy(line).strip("\"',; ")
        if not cell or re.match(r"#(?![A-Z/0]+[!?]|N/A)|sep=.?$", cell):
            continue
        # Programs write 100 as 100.0 or 1e+02, but 1.000 may well mean a thousand.
        whole = re.fullmatch(r"[0-9]{1,18}(\.00?)?|[0-9](\.[0-9]+)?[eE]\+?0?[0-9]", cell)
        if not (whole and float(cell).is_integer()):
            raise InputError(f"Line {number}, {excerpt(line)}, does not fit a trace: {_FORMS}.")
        yield number, float(cell)


def _refuse_going_back(times: Floats, lines: Ints, unit: str) -> None:
    for place in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise InputError(
            f"Line {lines[place + 1]}: The trace goes back in time, from {times[place]:.15g} to "
            f"{times[place + 1]:.15g} {unit}: put its lines in the order of time."
        )


def _header(line: str) -> tuple[list[tuple[str, str]], str] | None:
    """Each column's name and unit, and the separator. None for a title that has the same words."""
    separator = next((each for each in "\t;|," if each in line), SPACES)
    # numpy writes its header as a comment.
    for row in split_lines(line.removeprefix("#"), separator, 1):
        names = [next(iter(by_lower_key({tidy(cell): 0}))) for cell in row.cells]
        columns = list(map(key_and_unit, names))
        prose = separator == SPACES and not dict(columns).keys() <= {"seconds", *_SETTINGS}
        if "seconds" in names and not prose:
            return columns, separator
    return None


def _table(
    body: str, first: int, columns: list[tuple[str, str]], separator: str, file: str
) -> tuple[dict[str, Trace], list[str]]:
    names = [name for name, _ in columns]
    for name in ("seconds", *_SETTINGS):
        if names.count(name) > 1:
            raise InputError(f"Line {first - 1} has two columns {name!r}: keep one.")
    places = {name: names.index(name) for name in ("seconds", *_SETTINGS) if name in names}
    if len(places) < 2:
        raise InputError(f"Line {first - 1} has no column rate, delay or loss: name one so.")
    rows = list(_rows(body, first, separator, len(names)))
    lines = np.array([row.line for row in rows], int)
    cells = {name: [row.cells[place] for row in rows] for name, place in places.items()}
    numbers = [[_split(cell)[0] for cell in each] for each in cells.values()]
    mark = decimal_mark_of(numbers) or (COMMA if separator == ";" else POINT)
    seconds = _column("seconds", "", cells.pop("seconds"), lines, mark)
    _refuse_going_back(seconds, lines, "s")
    ends = bool(rows) and all(is_blank(each[-1]) for each in cells.values())
    if len(rows) == ends:
        raise InputError("The trace has no row with values, so it never delivers: add some.")
    values = {
        name: _column(name, columns[places[name]][1], each[: len(rows) - ends], lines, mark)
        for name, each in cells.items()
    }
    seconds = seconds - seconds[0]
    if not ends:
        steps = np.diff(np.unique(seconds))
        seconds = np.append(seconds, seconds[-1] + (steps[-1] if len(steps) else 1.0))
    if not seconds[-1]:
        raise InputError(f"Line {lines[-1]}: The trace ends as it begins: end it later.")
    unused = [name for name in names if name and name not in places]
    notes = [f"The trace {file} has columns that are not used: {listing(unused)}."] * bool(unused)
    return _series(seconds, values, lines), notes


def _rows(body: str, first: int, separator: str, width: int) -> Iterator[Row]:
    for row in split_lines(body, separator, first):
        cells = list(map(tidy, row.cells))
        # A spreadsheet's #REF! is no comment.
        if any(cells) and not re.match(r"#(\s|$)", cells[0]):
            if any(cells[width:]):
                raise InputError(f"Line {row.line} has more cells than the header: remove some.")
            yield Row(row.line, cells + [""] * (width - len(cells)))


def _split(cell: str) -> tuple[str, str]:
    match = _NUMBER_AND_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def _column(name: str, unit: str, cells: list[str], lines: Ints, mark: str) -> Floats:
    """An empty cell keeps the value above it. `unit` is the header's, for bare numbers."""

    @cache
    def read(cell: str) -> float:
        text, own_unit = _split(cell)
        number = to_number(text, mark)
        if name == "seconds":
            if number is None or own_unit not in ("", "s") or not 0 <= number < math.inf:
                raise InputError(f"The seconds are {excerpt(cell)}: give a number from 0.")
            return number
        if number is None:
            return quantity(name, cell, outage=True)
        try:
            return quantity(name, f"{number:.15g}{own_unit or unit}", outage=True)
        except InputError as error:
            if own_unit or unit or number < 0:
                raise
            example = {"rate": "Mbit", "delay": "ms", "loss": "%"}[name]
            raise InputError(f"{error} Or head the column '{name} ({example})'.") from None

    values: list[float] = []
    for cell, line in zip(cells, lines, strict=False):
        try:
            if name == "seconds" or not is_blank(cell):
                values.append(read(cell))
            elif values:
                values.append(values[-1])
            else:
                raise InputError(f"The first row has no {name}: give one.")
        except InputError as error:
            raise InputError(f"Line {line}: {error}") from None
    return np.array(values)


def _series(seconds: Floats, values: dict[str, Floats], lines: Ints) -> dict[str, Trace]:
    lasting = np.diff(seconds) > 0
    seconds = np.append(seconds[:-1][lasting], seconds[-1])
    values = {name: each[lasting] for name, each in values.items()}
    if "loss" in values and not (up := values["loss"] < 1).all():
        values["loss"] = values["loss"] * up
        limit = "rate" if "rate" in values else "up"
        values[limit] = np.where(up, values.get(limit, 1.0), 0.0)
    if not all(values[name].any() for name in ("rate", "up") if name in values):
        where = f"Lines {lines[0]} to {lines[-1]}" if len(lines) > 1 else f"Line {lines[0]}"
        raise InputError(
            f"{where}: The trace never delivers: give some row a rate above 0 and a loss below "
            "100%."
        )
    return {name: Series(seconds, each) for name, each in values.items()}
