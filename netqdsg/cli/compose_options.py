"""A run's options and files, as a container sees them."""

import posixpath
import shlex
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from netqdsg.api.options import command_line, saved_options, split_options
from netqdsg.api.prepare import prepare
from netqdsg.api.problem import Problem
from netqdsg.cli.options import TLS
from netqdsg.cli.output import note
from netqdsg.drivers.transport.tls import tls_files
from netqdsg.graph.quantities import with_trace_paths
from netqdsg.plan.job import Job
from netqdsg.plan.tuning import first_spec
from netqdsg.results.model_file import MODEL_FILE
from netqdsg.settings import Settings

CODE = ("problem", "method", "quantizer")


def checked(options: dict[str, Any]) -> tuple[Problem, Job, dict[str, Any]]:
    """The problem, its job, and the options with whole paths."""
    problem, topology, rest = split_options(options)
    settings = Settings.of(rest)
    job = prepare(problem, topology, settings)
    # Bad options are better found now than in a container's log.
    _ = first_spec(job), tls_files(settings.tls_cert, settings.tls_key, settings.tls_ca)
    return problem, job, saved_options(problem, topology, settings)[0]


def arguments(options: dict[str, Any]) -> list[str]:
    return shlex.split(command_line("", options))[2:]


def move_inside(
    options: dict[str, Any], home: Path, trace_files: Sequence[str] = (), as_root: bool = False
) -> tuple[dict[str, Any], dict[str, tuple[str, str]]]:
    """The options as a container needs them, and for each file its place outside and inside.

    `trace_files` are those that the topology names. A container that runs `as_root` reads any file.
    """
    inside, mounts = dict(options), {}

    def mount(key: str, file: Path, folder: str, name: str = "") -> str:
        if not (as_root or file.stat().st_mode & stat.S_IROTH):
            note(f"The containers' user cannot read {file}: allow it with chmod o+r.")
        place = posixpath.normpath(posixpath.join("/inputs", folder, name or file.name))
        mounts[key] = relative(file, home), place
        return mounts[key][1]

    for name in ("topology", "data", "schema", "events", "start", *TLS, *CODE):
        if isinstance(options.get(name), list):
            # A file's folder can be part of its node's name.
            files = map(Path, options[name])
            inside[name] = [mount(str(each), each, f"{name}/{each.parent.name}") for each in files]
            continue
        spec, suffix = str(options.get(name, "")), ""
        if name in CODE:
            module, colon, attribute = spec.rpartition(":")
            spec, suffix = colon and module.removesuffix(".py") + ".py", colon + attribute
        if name == "start" and spec and Path(spec).is_dir():
            # Only a run of release 1 lacks the file, and is read from its whole folder.
            model = Path(spec, MODEL_FILE)
            inside[name] = mount(name, model if model.exists() else Path(spec), name)
        elif Path(spec).is_file():
            inside[name] = mount(name, Path(spec), name) + suffix
        elif suffix.startswith(":"):
            note(f"{options[name]} is not a single file here, so add it to the image.")

    def mount_trace(path: str) -> str:
        return (
            mounts[path][1] if path in mounts else mount(path, Path(path), f"trace/{len(mounts)}")
        )

    for name in [each for each in ("link", "coordinator_link") if each in options]:
        inside[name] = with_trace_paths(options[name], mount_trace)
    for name in trace_files if "link" in options else ():
        if (file := Path(options["topology"]).parent / name).is_file():
            mount(f"trace {posixpath.normpath(name)}", file, "topology", name)
        else:
            note(f"The containers will not find the trace {name}: give its path from the topology.")
    return inside, mounts


def relative(path: Path, home: Path) -> str:
    """Relative if it lies under the compose file's folder, so that the two can move together."""
    path, home = path.resolve(), home.resolve()
    return f"./{path.relative_to(home).as_posix()}" if path.is_relative_to(home) else str(path)
