"""To and from flat options, as the command line, a config file and a saved run hold them."""

import os
import shlex
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from netqdsg.api.problem import MODEL_OPTIONS, Problem, at_sites
from netqdsg.errors import InputError
from netqdsg.graph.quantities import with_trace_paths
from netqdsg.inputs.reading_options import READING_OPTIONS
from netqdsg.inputs.topologies import topology_file
from netqdsg.methods.registry import METHODS, name_of
from netqdsg.settings import Settings, flag

TABLE_OPTIONS = (
    *("target", "features", "drop", "node_column", "missing"),
    *("weight_column", "impute", "positive", "schema", *READING_OPTIONS),
)
_SOURCES = ("data", "problem", "sites")
_SIZES = ("dimension", "rows_per_node")
_COMMA_LISTS = ("features", "drop", "categorical")


def split_options(options: Mapping[str, Any]) -> tuple[Problem, str | None, dict[str, Any]]:
    """The problem, the topology's spec, and what is left for `Settings.of`."""
    rest = dict(options)

    def take(*names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := rest.pop(name, None)) is not None}

    sources, model = take(*_SOURCES), take(*MODEL_OPTIONS)
    table, sizes = take(*TABLE_OPTIONS), take(*_SIZES)
    if len(sources) > 1:
        raise InputError(f"Give only one of {' and '.join(map(flag, sources))}.")
    if table and not sources.keys() & {"data", "sites"}:
        raise InputError(f"{flag(next(iter(table)))} describes a table: add --data FILE.")
    for name in sizes:
        if sources and not (name == "dimension" and "problem" in sources):
            raise InputError(f"{flag(name)} sizes the synthetic problem: leave it out.")
    if "data" in sources:
        problem = Problem.from_table(sources["data"], **table, **model)
    elif "problem" in sources:
        problem = Problem.from_objectives(sources["problem"], **sizes, **model)
    elif "sites" in sources:
        problem = at_sites(table, model)
    else:
        problem = Problem.synthetic(**sizes, **model)
    return problem, rest.pop("topology", None), rest


def saved_options(
    problem: Problem, topology: Any, settings: Settings
) -> tuple[dict[str, Any], bool]:
    """The options that differ from their defaults, and whether they say all about the run."""
    options = dict(
        problem._options or {name: getattr(problem._model, name) for name in MODEL_OPTIONS}
    )
    complete = problem._options is not None
    if isinstance(topology, str | os.PathLike):
        file = topology_file(topology)
        options["topology"] = os.path.abspath(file) if file else str(topology)
    elif topology is not None:
        complete = False
    defaults = Settings()
    for name in (each.name for each in fields(Settings)):
        value = getattr(settings, name)
        if name == "callback":
            continue
        if isinstance(value, type):
            value = name_of(value) or ""
            complete &= "__main__" not in value and "<locals>" not in value
        elif name == "weights" and not isinstance(value, str):
            value, complete = "a matrix", False
        elif name == "varying" and not isinstance(value, str | None):
            value, complete = "a function" if callable(value) else "a list of graphs", False
        elif name == "start" and value is not None:
            complete &= isinstance(value, str | os.PathLike)
            value = start_option(value)
        elif (name.startswith("tls_") or name == "events") and value:
            value = os.path.abspath(value)
        elif name in ("link", "coordinator_link") and value:
            value = with_trace_paths(value, lambda path: os.path.abspath(os.path.expanduser(path)))
        if value != getattr(defaults, name) or name in ("method", "bits", "seed"):
            options[name] = value
    method = METHODS.get(settings.method) if isinstance(settings.method, str) else settings.method
    if method and not getattr(method, "variable_width", False):
        options["bits"] = settings.width
    plain = {name: list(v) if isinstance(v, tuple) else v for name, v in options.items()}
    return {name: value for name, value in plain.items() if value is not None}, complete


def start_option(start: Any) -> str:
    """`--start` as a saved run holds it."""
    is_path = isinstance(start, str | os.PathLike)
    return os.path.abspath(os.path.expanduser(start)) if is_path else "given coefficients"


def command_line(command: str, options: Mapping[str, Any]) -> str:
    words = ["netqdsg", command]
    for name, value in options.items():
        if name in ("intercept", "standardize"):
            words += [] if value else [flag(f"no_{name}")]
        elif isinstance(value, bool):
            words += [flag(name)] if value else []
        elif name == "box":
            words += [flag(name), *map(str, value)]
        elif isinstance(value, Mapping):
            words += [word for key, each in value.items() for word in (flag(name), f"{key}={each}")]
        elif isinstance(value, list) and name in _COMMA_LISTS:
            words += [flag(name), ",".join(map(str, value))]
        elif isinstance(value, list):
            words += [word for each in value for word in (flag(name), str(each))]
        else:
            words += [flag(name), str(value)]
    return shlex.join(words)
