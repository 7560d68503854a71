"""A schema to and from JSON, as `--schema` and `model.json` hold it."""

import json
import os
from pathlib import Path
from typing import Any

from netqdsg.errors import InputError, unknown
from netqdsg.inputs.files import naming
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.text import read_text
from netqdsg.inputs.wording import tidy

FORMAT = 2
"""The newest. It is written only for a model that has a text column with no base category."""
_KEYS = ("target", "columns", "categories", "means", "classes", "positive", "missing", "unfitted")


def read_json(path: Path) -> dict[str, Any]:
    """An object of a format that this release knows. One without a `format` has the first."""
    try:
        cells = json.loads(read_text(path), object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}).") from None
    if not isinstance(cells, dict):
        raise InputError(f"{path} must hold one JSON object, in braces.")
    if type(version := cells.pop("format", 1)) is not int or version < 1:
        raise InputError(f'{path} has "format": {json.dumps(version)}, where 1 belongs.')
    if version > FORMAT:
        raise InputError(f"{path} has format {version!r}: upgrade netqdsg to read it.")
    return cells


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    cells = dict(pairs)
    if len(cells) < len(pairs):
        raise ValueError("a key is given twice")
    return cells


def read_schema(path: str | os.PathLike[str]) -> Schema:
    """From a schema file, or from the `model.json` of an earlier run."""
    file = Path(path).expanduser()
    cells = read_json(file)
    with naming(file):
        return schema_from_json(cells.get("schema", cells))


def schema_to_json(schema: Schema) -> dict[str, Any]:
    return {key: getattr(schema, key) for key in _KEYS} | {"columns": list(schema.columns)}


def schema_from_json(cells: Any) -> Schema:
    if not isinstance(cells, dict) or not {"target", "columns"} <= cells.keys():
        raise InputError('A schema needs a "target" and a list of "columns".')
    for key in cells.keys() - _KEYS:
        raise unknown("schema key", key, _KEYS)
    target, positive = cells["target"], cells.get("positive")
    categories, means = cells.get("categories") or {}, cells.get("means") or {}
    if not (isinstance(target, str) and isinstance(positive, str | None)):
        raise InputError('"target" and "positive" must be text.')
    unfitted = cells.get("unfitted") or {}
    if not all(isinstance(each, dict) for each in (categories, means, unfitted)):
        raise InputError('"categories", "means" and "unfitted" must be objects, by column.')
    columns = _names('"columns"', cells["columns"])
    for name in sorted((categories.keys() | means.keys()) - set(columns)):
        raise InputError(f'{name!r} has categories or a mean, but is not among the "columns".')
    if not all(type(mean) in (int, float) and abs(mean) < 1e300 for mean in means.values()):
        raise InputError('"means" must be numbers.')
    return Schema(
        target,
        columns,
        {
            name: _names(f"The categories of {name!r}", each, True)
            for name, each in categories.items()
        },
        {name: float(mean) for name, mean in means.items()},
        None if cells.get("classes") is None else _names('"classes"', cells["classes"], True),
        positive,
        _names('"missing"', cells["missing"]) if cells.get("missing") else [],
        {name: _names('"unfitted"', each, True) for name, each in unfitted.items()},
    )


def _names(what: str, items: Any, are_cells: bool = False) -> list[str]:
    if not (isinstance(items, list) and items and all(type(x) in (str, int, float) for x in items)):
        raise InputError(f"{what} must be a list of names.")
    names = [tidy(str(item)) if are_cells else str(item) for item in items]
    if len(set(names)) < len(names):
        raise InputError(f"{what} must not hold a name twice.")
    return names
