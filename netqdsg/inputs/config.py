"""TOML files, such as the one that holds a command's options under the same names."""

import os
import re
import tomllib
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any

from netqdsg.errors import InputError, unknown
from netqdsg.graph.quantities import with_trace_paths
from netqdsg.inputs.text import read_text
from netqdsg.settings import Settings

FORMAT = 1
_PATHS = ("data", "schema", "topology", "events", "start", "tls_cert", "tls_key", "tls_ca")
_LINK_SPECS = ("link", "coordinator_link")
_OF_COMPARE = ("runs", "best_by", "plots", "processes")
_TAKE_A_LIST = ("slow", "start", "varying", "weights")
_LARGEST = 1 << 20
# Each costs a reading of the whole file.
_MOST_PLACES_TRIED = 200
GRIDS = "common grids"
"""Where a file with labelled runs has the options that are a grid for all of them."""


def read_config(path: str | os.PathLike[str], known: Collection[str]) -> dict[str, Any]:
    """An input file is looked for beside the config first."""
    example = "bits = 4 or data = 'folder/table.csv'"
    options = read_toml(Path(path), "config", {*known, *_OF_COMPARE}, ("version", FORMAT), example)
    options = _with_paths(options, Path(path).parent)
    if isinstance(runs := options.get("runs"), dict):
        for label in (label for label in runs if isinstance(runs[label], dict)):
            own = _by_name(runs[label], f"In {Path(path).name}, the label {label!r}")
            runs[label] = _with_paths(own, Path(path).parent)
        names = [each.name for each in fields(Settings) if each.name != "seed"]
        grids = [name for name in options if name in names and _holds_grid(name, options[name])]
        options[GRIDS] = {name: options.pop(name) for name in grids}
    return options


def is_grid(name: str, items: Iterable[Any]) -> bool:
    """Where one value may itself be a list, only a list of rules' or files' names is a grid."""
    if name not in _TAKE_A_LIST:
        return True
    return name != "slow" and any(isinstance(each, str | os.PathLike) for each in items)


def _holds_grid(name: str, cell: Any) -> bool:
    if isinstance(cell, dict):
        return any(isinstance(each, list | dict) for each in cell.values())
    return isinstance(cell, list) and name != "param" and is_grid(name, cell)


def where(path: str | os.PathLike[str], keys: Sequence[str]) -> str | None:
    """The file and the line that set these nested keys, or else the nearest table around them.

    tomllib keeps no positions, so this renames each likely word to see whether the key goes.
    """
    text = _text(Path(path))
    if not (keys and _has(text, keys)):
        return where(path, keys[:-1]) if keys[1:] else None
    word = "[-_]".join(map(re.escape, re.split("[-_]", keys[-1])))
    for found in islice(re.finditer(rf"(?i){word}(?=[\"']?\s*[=.\]])", text), _MOST_PLACES_TRIED):
        with suppress(ValueError):
            if not _has(f"{text[: found.end()]}-renamed{text[found.end() :]}", keys):
                return f"In {Path(path).name}, line {text.count(chr(10), 0, found.start()) + 1}"
    return where(path, keys[:-1])


def _has(text: str, keys: Sequence[str]) -> bool:
    cell: Any = tomllib.loads(text)
    for key in keys:
        if not isinstance(cell, dict):
            return False
        cell = cell.get(key, {_name(each): value for each, value in cell.items()}.get(key))
    return cell is not None


def _name(key: str) -> str:
    return key.strip().lstrip("-").lower().replace("-", "_")


def _by_name(cells: dict[str, Any], owner: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key, value in cells.items():
        if _name(key) in options:
            raise InputError(f"{owner} sets {key!r} twice: keep one.")
        options[_name(key)] = value
    return options


def _text(path: Path) -> str:
    # Text pasted from a page brings no-break spaces, which TOML allows only inside strings.
    return re.sub(r"(?m)^([^\"'\n]*)", lambda bare: bare[0].replace("\xa0", " "), read_text(path))


def read_toml(
    path: Path, kind: str, known: Collection[str], newest: tuple[str, int], example: str
) -> dict[str, Any]:
    """Keys come back with underscores. `newest` is the format's key, and its highest value."""
    text = _text(path)
    try:
        if len(text) > _LARGEST:
            raise ValueError("it is over 1 MB")
        cells = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path.name} is not valid TOML ({error}): write lines such as {example}."
        ) from None
    options = _by_name(cells, path.name)
    # Before the keys, since a later format may have more of them.
    word, highest = newest
    if (version := options.pop(word, highest)) not in range(1, highest + 1):
        later = type(version) is int and version > highest
        remedy = "upgrade netqdsg to read it" if later else f"write {word} = {highest}"
        raise InputError(f"{path.name} has {word} {version!r}: {remedy}.")
    for key in (key for key in cells if _name(key) not in (*known, word)):
        keys = [each.replace("_", "-") for each in (*known, word)]
        place = where(path, [key]) or f"In {path.name}"
        raise InputError(f"{place}: {unknown(f'{kind} key', key, keys)}")
    return options


def _with_paths(options: dict[str, Any], folder: Path) -> dict[str, Any]:
    return {
        name: _beside(folder, value, name in _LINK_SPECS) if name in _PATHS + _LINK_SPECS else value
        for name, value in options.items()
    }


def _beside(folder: Path, value: Any, is_link: bool = False) -> Any:
    if isinstance(value, list):
        return [_beside(folder, each, is_link) for each in value]
    if isinstance(value, dict):
        return {k: _beside(folder, each, is_link and k != "trace") for k, each in value.items()}
    if not isinstance(value, str):
        return value
    if is_link:
        return with_trace_paths(value, lambda path: _beside(folder, path))
    file = os.path.join(folder, value)
    # A start may be a run's folder.
    return file if os.path.isfile(file) or os.path.isfile(f"{file}/model.json") else value
