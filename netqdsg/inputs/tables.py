"""From table files, as people really have them, to a `Table`."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from netqdsg.errors import InputError, shareable_error, unknown
from netqdsg.inputs.files import content_suffix, naming
from netqdsg.inputs.reading_options import READING_OPTIONS
from netqdsg.inputs.schema.file import read_schema
from netqdsg.inputs.schema.part import Part
from netqdsg.inputs.schema.pooling import pool
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.choice import Choice, ColumnOptions
from netqdsg.inputs.tabular.decimal_mark import decimal_named
from netqdsg.inputs.tabular.formats import Snapshot, read_cells
from netqdsg.inputs.tabular.grid_part import GridPart
from netqdsg.inputs.tabular.matrix_part import MatrixPart
from netqdsg.inputs.tabular.named_grid import NamedGrid

File = str | os.PathLike[str]


def load_table(
    path: File | Sequence[File],
    *,
    target: Choice | None = None,
    features: Sequence[Choice] = (),
    drop: Sequence[Choice] = (),
    node_column: Choice | None = None,
    missing: Sequence[str] = (),
    weight_column: Choice | None = None,
    impute: str | None = None,
    schema: File | None = None,
    **reading_options: Any,
) -> Table:
    """Reads one file, or one for each node. Columns go by name, or by number from 1.

    `reading_options` are those in `READING_OPTIONS`.
    """
    for name in reading_options.keys() - READING_OPTIONS.keys():
        raise unknown("reading option", name, READING_OPTIONS)
    options = {"target": target, "features": features, "drop": drop, "node_column": node_column}
    options |= {"missing": missing, "weight_column": weight_column, "impute": impute}
    given = None if schema is None else read_schema(schema)
    options = under_schema(options | reading_options, given)
    paths = [path] if isinstance(path, str | os.PathLike) else path
    files = [Path(os.path.expanduser(each)) for each in paths]
    names = node_names(files)
    parts = [open_part(file, options) for file in files]
    if names:
        table = pool(parts, names, given)
    else:
        with naming(files[0]):
            table = pool(parts, given=given)
    return replace(table, schema=replace(table.own_schema(), missing=missing_spellings(options)))


def under_schema(options: Mapping[str, Any], schema: Schema | None) -> dict[str, Any]:
    """The options, with the columns that a schema fixes."""
    if not schema:
        return dict(options)
    for name in ("features", "categorical"):
        if options.get(name):
            raise InputError(f"--schema says what the columns are: leave --{name} out.")
    fixed: dict[str, Any] = {"features": schema.columns, "categorical": list(schema.categories)}
    fixed["not_missing"] = ",".join(schema.spelled_as_missing) or None
    return combined(fixed | {"target": schema.target, "missing": schema.missing}, options)


def combined(common: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A table's `own` options win, except that lists of things to set aside add up."""
    options = dict(common) | {
        name: v for name, v in own.items() if v is not None and v not in ((), [])
    }
    for name in ("drop", "categorical"):
        options[name] = [*listed(common.get(name)), *listed(own.get(name))]
    options["missing"] = list(dict.fromkeys(missing_spellings(common) + missing_spellings(own)))
    return options


def listed(choices: Any) -> list[Choice]:
    if isinstance(choices, str):
        return list(re.findall(r"[^,]+", choices))
    return [] if choices is None else [choices] if isinstance(choices, int) else list(choices)


def missing_spellings(options: Mapping[str, Any]) -> list[str]:
    missing = options.get("missing") or ()
    return [str(text).strip() for text in ([missing] if isinstance(missing, str) else missing)]


def column_options_of(options: Mapping[str, Any]) -> ColumnOptions:
    features, drop, categorical = (
        listed(options.get(name)) for name in ("features", "drop", "categorical")
    )
    target, node, weight = map(options.get, ("target", "node_column", "weight_column"))
    return ColumnOptions(target, features, drop, node, categorical, weight)


def imputes(impute: str | None) -> bool:
    if impute is not None and str(impute).strip().lower() != "mean":
        raise InputError(f"--impute cannot be {impute!r}: give mean.")
    return impute is not None


def reading_options_of(options: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(options[name]) for name in READING_OPTIONS if options.get(name) is not None}


def open_cells(
    file: Path | Snapshot,
    options: Mapping[str, Any],
    column_options: ColumnOptions | None = None,
) -> NamedGrid | Table:
    """A `Table` for LIBSVM, which has nothing left to decide."""
    reading = reading_options_of(options)
    decimal, missing = decimal_named(reading.get("decimal")), missing_spellings(options)
    found = read_cells(file, reading, column_options or column_options_of(options), missing)
    return found if isinstance(found, Table) else NamedGrid(found, decimal, missing)


def open_part(file: Path, options: Mapping[str, Any]) -> Part:
    fills, column_options = imputes(options.get("impute")), column_options_of(options)
    with naming(file):
        return part_of(open_cells(file, options), column_options, fills)


def part_of(cells: NamedGrid | Table, column_options: ColumnOptions, fills: bool) -> Part:
    if isinstance(cells, NamedGrid):
        return GridPart(cells, column_options, fills)
    if fills or column_options.weight is not None:
        raise shareable_error("LIBSVM takes no --impute or --weight-column: give the table as CSV.")
    return MatrixPart(cells)


def node_names(files: Sequence[Path]) -> list[str]:
    """For several files: their stems, each with its folder if any are alike."""
    if not files:
        raise InputError("The list of files is empty: give at least one.")
    if len(files) == 1:
        return []
    stems = [
        Path(file.stem).stem if content_suffix(file) != file.suffix.lower() else file.stem
        for file in files
    ]
    in_folders = [
        f"{file.absolute().parent.name}/{stem}" for file, stem in zip(files, stems, strict=True)
    ]
    for names in (stems, in_folders):
        if len(set(names)) == len(files):
            return names
    twice = next(name for name in in_folders if in_folders.count(name) > 1)
    raise InputError(
        f"Two files would both name the node {twice!r}: give each once, or rename one."
    )
