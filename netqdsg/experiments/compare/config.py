"""The labelled runs of a config file."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

from netqdsg.api.options import command_line, split_options
from netqdsg.errors import InputError
from netqdsg.experiments.compare.entries import Plan
from netqdsg.experiments.compare.grids import OptionError
from netqdsg.experiments.compare.labels import labelled_plan
from netqdsg.inputs.config import GRIDS, where
from netqdsg.settings import Settings

_KEYWORDS = ("method", "quantizer", "range", "step", "weights", "runtime", "barrier", "on_loss")
_LINKS = ("link", "coordinator_link")
_NUMERIC = (int, float, int | None, float | None)
_NUMBERS = ("param", *(each.name for each in fields(Settings) if each.type in _NUMERIC))


def plan_of_config(
    options: Mapping[str, Any], in_file: Mapping[str, Any], typed: Mapping[str, Any]
) -> Plan:
    """`options` are the command's, from the file and from what was `typed`, which wins."""
    path, runs = typed["config"], in_file["runs"]
    problem, topology, common = split_options(options)
    common = _as_python(in_file.get(GRIDS, {})) | common | {"topology": topology}
    if isinstance(runs, dict):
        runs = {k: _as_python(v) if isinstance(v, dict) else v for k, v in runs.items()}
    again = {k: list(v) if isinstance(v, tuple) else v for k, v in typed.items()}
    again = {k: v for k, v in again.items() if k not in ("out", "overwrite", "json")}
    command = command_line("compare", again | {"config": os.path.abspath(path)})
    try:
        return labelled_plan(problem, runs, common, common.pop("seed", [0]), command)
    except OptionError as error:
        place = error.path and error.path[0] not in typed and where(path, error.path)
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def _as_python(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _value(name, cell) for name, cell in options.items()}


def _value(name: str, cell: Any) -> Any:
    """A file may spell these in the ways that it can for `netqdsg run`."""
    if isinstance(cell, list):
        return [_value(name, each) for each in cell]
    if isinstance(cell, dict) and list(cell) == ["grid"]:
        return {"grid": _value(name, cell["grid"])}
    if isinstance(cell, dict) and name == "param":
        return {key.replace("-", "_"): _value(name, each) for key, each in cell.items()}
    if isinstance(cell, dict) and name in (*_LINKS, "slow"):
        pairs = [f"{key}={each}" for key, each in cell.items()]
        return pairs if name == "slow" else ",".join(pairs)
    if isinstance(cell, str) and name in _NUMBERS:
        with suppress(ValueError):
            return int(cell) if cell.strip().isdigit() else float(cell)
    is_keyword = name in _KEYWORDS and isinstance(cell, str) and ":" not in cell
    return cell.strip().lower() if is_keyword else cell
