"""A site's limits on what may be fitted to its rows, and the TOML file that holds them."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from netqdsg.errors import InputError
from netqdsg.inputs.config import read_toml
from netqdsg.inputs.files import naming
from netqdsg.inputs.wording import tidy

FORMAT = 1


@dataclass(frozen=True)
class Policy:
    """The fields are the file's keys."""

    columns: list[str]
    min_rows: int = 20
    min_category_rows: int = 3
    max_coefficients_per_row: float = 0.33
    require_mask: bool = False


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _is_names(value: Any) -> bool:
    return bool(value) and type(value) is list and all(type(x) is str and tidy(x) for x in value)


_KINDS = {
    "columns": (_is_names, 'a list of names in quotes, such as ["age", "outcome"]'),
    "min_rows": (_is_count, "a whole number, such as 20"),
    "min_category_rows": (_is_count, "a whole number, such as 3"),
    "max_coefficients_per_row": (
        lambda value: type(value) in (int, float) and value > 0,
        "a number above 0, such as 0.33",
    ),
    "require_mask": (lambda value: type(value) is bool, "true or false, without quotes"),
}


def read_policy(path: str | os.PathLike[str]) -> Policy:
    file, keys = Path(path).expanduser(), [each.name for each in fields(Policy)]
    example = 'columns = ["age", "outcome"] or min-rows = 20'
    cells = read_toml(file, "policy", keys, ("format", FORMAT), example)
    with naming(file):
        if "columns" not in cells:
            raise InputError('A policy must list what may be read, as in columns = ["age", "y"].')
        for key, value in cells.items():
            fits, kind = _KINDS[key]
            if not fits(value):
                raise InputError(f"{key.replace('_', '-')} must be {kind}.")
    return Policy(**cells)
