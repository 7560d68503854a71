"""A TOML file that holds the command's options under the same names."""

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
    """Keys come back with underscores. An input file is looked for beside the config first."""
    # Text pasted from a page brings no-break spaces, which TOML allows only inside strings.
    text = re.sub(r"(?m)^([^\"'\n]*)", lambda bare: bare[0].replace("\xa0", " "), read_text(path))
    try:
        if len(text) > _LARGEST:
            raise ValueError("it is over 1 MB")
        cells = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{Path(path).name} is not valid TOML ({error}): write lines such as bits = 4 or "
            "data = 'folder/table.csv'."
        ) from None
    options: dict[str, Any] = {}
    for key, value in cells.items():
        name = key.strip().lstrip("-").lower().replace("-", "_")
        if name in options:
            raise InputError(f"{Path(path).name} sets {key!r} twice: keep one.")
        if name not in known and name != "version":
            raise unknown("config key", key, [each.replace("_", "-") for each in known])
        options[name] = value
    version = options.pop("version", FORMAT)
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{Path(path).name} has version {version!r}: upgrade netqdsg to read it.")
    for name in _PATHS:
        if name in options:
            options[name] = _beside(Path(path).parent, options[name])
    return options


def _beside(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_beside(folder, each) for each in value]
    is_there = isinstance(value, str) and os.path.isfile(os.path.join(folder, value))
    return os.path.join(folder, value) if is_there else value
