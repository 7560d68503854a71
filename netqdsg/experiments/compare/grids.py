"""Which of the user's values are grids, and each combination of them."""

import os
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from netqdsg.errors import InputError
from netqdsg.inputs.config import is_grid
from netqdsg.methods.registry import name_of
from netqdsg.settings import Settings

Key = tuple[str, ...]
"""An option's name, or "param" and a parameter's name."""
Point = dict[Key, Any]
"""A value for each key."""

_NOT_BY_LABEL = {
    "seed": "give seeds, which all labels share",
    "seeds": "give it once, for all labels",
    "problem": "a comparison has one problem",
    **dict.fromkeys(("out", "overwrite", "resume"), "it belongs to the whole comparison"),
}


class OptionError(InputError):
    """`path` leads to the option at fault, as the keys of a config file would."""

    def __init__(self, reason: object, label: str | None, key: Key = ()) -> None:
        super().__init__(str(reason) if label is None else f"For the label {label!r}: {reason}")
        self.path = key if label is None else ("runs", label, *key)


def grids(options: Mapping[str, Any], label: str | None) -> dict[Key, list[Any]]:
    """The values to try for each key, of one label's options or (None) of the common ones."""
    found: dict[Key, list[Any]] = {}
    for name, value in options.items():
        key: Key = (name,)
        try:
            _refuse_unknown(name)
            if name == "param" and not isinstance(value, Mapping | None):
                raise InputError("param is a table, such as {'rho': [1, 10]} for a grid over rho.")
            parts: dict[Key, Any] = {(name,): value}
            if name == "param":
                parts = {(name, parameter): each for parameter, each in (value or {}).items()}
            for key, given in parts.items():
                found[key] = _values(key, given)
        except InputError as error:
            raise OptionError(error, label, key) from None
    return found


def _refuse_unknown(name: str) -> None:
    if name in _NOT_BY_LABEL:
        raise InputError(f"{name} cannot be set here: {_NOT_BY_LABEL[name]}.")
    if name != "topology":
        Settings.of({str(name): None})


def _values(key: Key, given: Any) -> list[Any]:
    if isinstance(given, Mapping) and list(given) == ["grid"]:
        given = given["grid"]
        if not _is_list(given):
            raise InputError(f"The grid of {key[-1]} is {given!r}: give a list of values.")
    elif not (_is_list(given) and is_grid(key[0], given)):
        return [_python(given)]
    values: dict[object, Any] = {}
    for value in map(_python, given):
        values.setdefault(value if isinstance(value, str | int | float) else id(value), value)
    if not values:
        raise InputError(f"The grid of {key[-1]} is empty: give one value or more.")
    return list(values.values())


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range) or (
        isinstance(given, np.ndarray) and given.ndim > 0
    )


def _python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def points(grid: Mapping[Key, list[Any]]) -> Iterator[Point]:
    for values in product(*grid.values()):
        yield dict(zip(grid, values, strict=True))


def as_options(point: Point) -> dict[str, Any]:
    """As `solve` takes them."""
    options: dict[str, Any] = {}
    for (name, *parameter), value in point.items():
        if not parameter:
            options[name] = value
        elif value is not None:
            options.setdefault(name, {})[parameter[0]] = value
    return options


def plain(value: Any, among: list[Any]) -> Any:
    """What a table shows for this value of a grid. An object goes by its name or its place."""
    shown = _shown(value)
    if not isinstance(shown, str) or sum(_shown(each) == shown for each in among) < 2:
        return shown
    return f"{shown} {1 + [each is value for each in among].index(True)}"


def _shown(value: Any) -> Any:
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, os.PathLike):
        return str(value)
    if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
        return list(value)
    return name_of(value) if isinstance(value, type) else getattr(value, "__name__", "given")
