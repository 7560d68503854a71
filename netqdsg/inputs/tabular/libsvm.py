"""LIBSVM text: a label, then `index:value` for each entry that is not zero."""

import re
from array import array
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.errors import Shareable, shareable_error
from netqdsg.inputs.limits import MOST_COLUMNS, MOST_SPARSE_COLUMNS
from netqdsg.inputs.numbers import any_number
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.choice import Choice, ColumnOptions, assign_roles
from netqdsg.inputs.tabular.grid import number_text
from netqdsg.inputs.wording import counted, excerpt

_LINE = re.compile(r"[^\s:]++(?:\s++[0-9]++:[^\s:]++)*+")
_FIRST_ENTRIES = re.compile(
    r"^[ \t]*[-+.\d][-+.,\deE]*(?:[ \t]+(?:\d+|qid):[-+.\w]+)+", re.MULTILINE
)
_TIME = re.compile(r"[0-2]?\d:[0-5]\d(?!\d)")
# Narrower or fuller than this, a dense array is the quicker one.
_SPARSE_FROM_COLUMNS = 200
_SPARSE_UP_TO_DENSITY = 0.25


def is_libsvm(text: str) -> bool:
    lines = (line.partition("#")[0].strip() for line in text[: 2**16].split("\n"))
    first = [line for line in lines if line][:20]
    entries = [line for line in first if _FIRST_ENTRIES.match(line)]
    # "2020-01-01 10:30,5" starts alike, but its label is no number.
    labels = (label for line in entries for label in line.split()[0].split(","))
    labelled = all(any_number(label) is not None for label in labels)
    whole = sum(bool(_LINE.fullmatch(line.replace("qid:", "0:"))) for line in first)
    return bool(entries) and labelled and 2 * whole >= len(first) and not _are_times(first)


def _are_times(lines: list[str]) -> bool:
    """Whether each index:value could be a time of day, and something shows that they are."""
    pairs = [word for line in lines for word in line.split() if re.match(r"\d+:", word)]
    signs = any(re.match(r"0\d|.*[,;|]", word) for word in pairs) or not _LINE.fullmatch(lines[0])
    return bool(pairs) and signs and all(map(_TIME.match, pairs))


def read_libsvm(
    text: str, column_options: ColumnOptions, missing: Sequence[str], line: int = 1
) -> Table:
    """Columns are named by their index in the file, and `label` is the target."""
    lines, labels, counts, indices, values = _parse(text, line)
    rows = np.repeat(np.arange(len(lines)), counts)
    if len(bad := np.flatnonzero(np.isinf(values) | (indices > MOST_SPARSE_COLUMNS))):
        raise shareable_error(
            f"Line {lines[rows[bad[0]]]} has an infinite value, or an index past the limit of "
            f"{MOST_SPARSE_COLUMNS:,}: correct it."
        )
    first = 0 if (indices == 0).any() else 1
    kept, column_options, notes = _kept_indices(indices.astype(np.int64), first, column_options)
    width = len(kept)
    contiguous = kept[-1] - first + 1 == width
    columns = (indices - first).astype(np.int64) if contiguous else np.searchsorted(kept, indices)
    keys = np.sort(rows * (width + 1) + columns)
    if len(twice := keys[1:][np.diff(keys) == 0]):
        raise shareable_error(
            f"Line {lines[twice[0] // (width + 1)]} has an index twice: remove one."
        )
    names = [*map(str, kept.tolist()), "label"]
    roles = assign_roles(names, column_options, usual_target=width)
    if roles.categorical or not roles.features:
        raise shareable_error(
            "LIBSVM features are numbers: keep some, and leave out --categorical."
        )

    everyone = np.arange(len(lines))
    rows, columns = np.append(rows, everyone), np.append(columns, np.full(len(lines), width))
    values = np.append(values, labels)
    codes = [code for code in map(any_number, missing) if code is not None]
    in_use = np.zeros(width + 1, dtype=bool)
    in_use[[*roles.features, roles.target, *([] if roles.node is None else [roles.node])]] = True
    gaps = (~np.isfinite(values) | np.isin(values, codes)) & in_use[columns]
    complete = np.setdiff1d(everyone, rows[gaps])
    if not len(complete):
        raise shareable_error("Every row has a missing value: leave those columns out with --drop.")
    if dropped := len(lines) - len(complete):
        notes.append(Shareable(f"Dropped {counted(dropped, 'row')} for missing values."))

    def column(place: int) -> Floats:
        here = columns == place
        return np.bincount(rows[here], values[here], len(lines))[complete].astype(np.float64)

    nodes = None if roles.node is None else list(map(number_text, column(roles.node).tolist()))
    return Table(
        _matrix(rows, columns, values, (len(lines), width + 1), roles.features)[complete],
        column(roles.target),
        tuple(names[place] for place in roles.features),
        names[roles.target],
        None if nodes is None else np.array(nodes),
        tuple(notes),
        last_line=lines[-1],
    )


def _kept_indices(
    indices: Ints, first: int, column_options: ColumnOptions
) -> tuple[Ints, ColumnOptions, list[str]]:
    """All up to the highest or, past the limit on a dense table, only those in use or asked for.

    The options come back by name, since the columns' numbers change.
    """
    last = int(indices.max())
    if last - first < MOST_COLUMNS:
        return np.arange(first, last + 1), column_options, []
    asked: list[int] = []

    def by_name(choice: Choice) -> Choice:
        if not (text := str(choice).strip()).isdecimal() or len(text) > 18:
            return choice
        is_name = isinstance(choice, str) and first <= int(text) <= last
        index = int(text) if is_name else int(text) - 1 + first
        if not first <= index <= last:
            return "label" if index == last + 1 else choice
        asked.append(index)
        return str(index)

    named = replace(
        column_options,
        target=None if column_options.target is None else by_name(column_options.target),
        node=None if column_options.node is None else by_name(column_options.node),
        features=list(map(by_name, column_options.features)),
        drop=list(map(by_name, column_options.drop)),
    )
    kept = np.union1d(indices, np.array(asked, np.int64))
    empty = last - first + 1 - len(kept)
    note = Shareable(f"Left out {counted(empty, 'column')} with no entry, and kept {len(kept):,}.")
    return kept, named, [note] if empty else []


def _parse(text: str, first_line: int) -> tuple[list[int], Floats, Ints, Floats, Floats]:
    """Each row's line, label and count of entries; then all indices and all values."""
    lines, labels, counts, entries = [], [], [], array("d")
    for number, line in enumerate(text.split("\n"), first_line):
        line = line.partition("#")[0].strip()
        if "qid:" in line:
            line = re.sub(r"\sqid:\S+", "", line)
        if not line:
            continue
        try:
            if not _LINE.fullmatch(line) or "_" in line:
                raise ValueError
            label, *pairs = map(float, line.replace(":", " ").split())
        except ValueError:
            words = line.split()
            faults = (
                w for w in words[1:] if not re.fullmatch(r"\d+:[-+]?[\d.]+([eE][-+]?\d+)?", w)
            )
            raise shareable_error(
                f"Line {number} has {excerpt(next(faults, words[0]))} where LIBSVM has one "
                "label and then index:value pairs: correct it.",
                f"Line {number} is not one label and then index:value pairs: correct it.",
            ) from None
        lines.append(number)
        labels.append(label)
        counts.append(len(pairs) // 2)
        entries.extend(pairs)
    if not entries:
        raise shareable_error("The rows have labels but no features: add index:value pairs.")
    indices, values = np.frombuffer(entries).reshape(-1, 2).T
    return lines, np.array(labels), np.array(counts), indices, values


def _matrix(
    rows: Ints, columns: Ints, values: Floats, shape: tuple[int, int], features: list[int]
) -> Matrix:
    places = np.full(shape[1], -1)
    places[features] = np.arange(len(features))
    kept = places[columns] >= 0
    entries, shape = (rows[kept], places[columns[kept]]), (shape[0], len(features))
    if (
        shape[1] >= _SPARSE_FROM_COLUMNS
        and kept.sum() <= _SPARSE_UP_TO_DENSITY * shape[0] * shape[1]
    ):
        from scipy.sparse import csr_array

        return csr_array((values[kept], entries), shape=shape)
    dense = np.zeros(shape)
    dense[entries] = values[kept]
    return dense
