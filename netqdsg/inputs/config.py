"""TOML files, such as the one that holds a command's options under the same names."""

import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from netqdsg.errors import InputError, unknown
from netqdsg.inputs.text import read_text

FORMAT = 1
_PATHS = ("data", "schema", "topology", "events", "tls_cert", "tls_key", "tls_ca")
_LARGEST = 1 << 20


def read_config(path: str | os.PathLike[str], known: Collection[str]) -> dict[str, Any]:
    """An input file is looked for beside the config first."""
    example = "bits = 4 or data = 'folder/table.csv'"
    options = read_toml(Path(path), "config", known, ("version", FORMAT), example)
    for name in _PATHS:
        if name in options:
            options[name] = _beside(Path(path).parent, options[name])
    return options


def read_toml(
    path: Path, kind: str, known: Collection[str], newest: tuple[str, int], example: str
) -> dict[str, Any]:
    """Keys come back with underscores. `newest` is the format's key, and its highest value."""
    # Text pasted from a page brings no-break spaces, which TOML allows only inside strings.
    text = re.sub(r"(?m)^([^\"'\n]*)", lambda bare: bare[0].replace("\xa0", " "), read_text(path))
    try:
        if len(text) > _LARGEST:
            raise ValueError("it is over 1 MB")
        cells = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path.name} is not valid TOML ({error}): write lines such as {example}."
        ) from None
    options: dict[str, Any] = {}
    spelled: dict[str, str] = {}
    for key, value in cells.items():
        name = key.strip().lstrip("-").lower().replace("-", "_")
        if name in options:
            raise InputError(f"{path.name} sets {key!r} twice: keep one.")
        options[name], spelled[name] = value, key
    # Before the keys, since a later format may have more of them.
    word, highest = newest
    if (version := options.pop(word, highest)) not in range(1, highest + 1):
        later = type(version) is int and version > highest
        remedy = "upgrade netqdsg to read it" if later else f"write {word} = {highest}"
        raise InputError(f"{path.name} has {word} {version!r}: {remedy}.")
    for name in (name for name in options if name not in known):
        keys = [each.replace("_", "-") for each in (*known, word)]
        raise unknown(f"{kind} key", spelled[name], keys)
    return options


def _beside(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_beside(folder, each) for each in value]
    is_there = isinstance(value, str) and os.path.isfile(os.path.join(folder, value))
    return os.path.join(folder, value) if is_there else value
