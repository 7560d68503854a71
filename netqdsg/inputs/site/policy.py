"""A site's limits on what may be fitted to its rows, and the TOML file that holds them."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from netqdsg.errors import InputError, refusal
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

    def check_rows(self, rows: int) -> None:
        if rows < self.min_rows:
            raise refusal("min-rows", "too few of its rows would be fitted.")

    def has_rare(self, counts: Iterable[float]) -> bool:
        return any(0 < count < self.min_category_rows for count in counts)

    def check_categories(self, column: str, counts: Iterable[float]) -> None:
        if self.has_rare(counts):
            raise refusal(
                "min-category-rows",
                f"a value of {column!r} is in too few of the rows to fit. Leave the column out, or "
                "have the site merge its rare values.",
            )

    def check_held_out(self, rows: int) -> None:
        """Their scores are sums of their own, as a category's are."""
        if self.has_rare([rows]):
            raise refusal(
                "min-category-rows",
                "too few of its rows would be held out. Raise --test-fraction, or leave it out.",
            )

    def check_coefficients(self, coefficients: int, rows: int) -> None:
        if not rows or coefficients / rows > self.max_coefficients_per_row:
            raise refusal(
                "max-coefficients-per-row",
                "the model has too many coefficients for its rows. Use fewer features.",
            )


NO_LIMITS = Policy([], 0, 0, math.inf)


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
