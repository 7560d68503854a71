"""`netqdsg compose`"""

import posixpath
import shlex
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from netqdsg.cli.coordinator import REMOTE_RUNTIME, given_for_hosts
from netqdsg.cli.options import (
    CONFIG,
    JSON,
    RUN,
    TLS,
    GroupedCommand,
    accepts,
    switch,
    value,
    without,
)
from netqdsg.cli.output import note, show, show_json
from netqdsg.errors import InputError
from netqdsg.graph.quantities import with_trace_paths

_OWN = {
    "workers": value("N", "Worker containers. Default: one for each node.", int),
    "out": value("FILE", "Where to write (docker-compose.yml)."),
    "overwrite": switch("Replaces an existing file."),
}
_CODE = ("problem", "method", "quantizer")
_FOR_WORKERS = (*_CODE, *TLS, "join_timeout")


@click.command("compose", cls=GroupedCommand)
@accepts(without(RUN, "launcher") | REMOTE_RUNTIME | _OWN | JSON | CONFIG)
def command(**values: Any) -> int:
    """Write a compose file that runs each node in a container."""
    from netqdsg.api.options import saved_options, split_options
    from netqdsg.api.prepare import prepare
    from netqdsg.cli.compose_file import IMAGE, Role, compose_file
    from netqdsg.drivers.transport.tls import tls_files
    from netqdsg.plan.tuning import first_spec
    from netqdsg.results.folder import write_bytes
    from netqdsg.settings import Settings

    # A config file's `out` is a run's folder, so only the command line names this file.
    path, replace = Path(values["out"] or "docker-compose.yml").expanduser(), values["overwrite"]
    options = without(given_for_hosts(values), "out", "overwrite")
    as_json = options.pop("json", False)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: give --out a file's name, in a folder that exists.")
    if path.exists() and not replace:
        raise InputError(f"{path} already exists: choose another --out, or add --overwrite.")
    problem, topology, rest = split_options(options)
    settings = Settings.of(rest)
    job = prepare(problem, topology, settings)
    # Bad options are better found now than in a container's log.
    _ = first_spec(job), tls_files(settings.tls_cert, settings.tls_key, settings.tls_ca)

    options, _ = saved_options(problem, topology, settings)
    options, mounts = _move_inside(options, path.parent, job.topology.trace_files)
    shared = [name for name in _FOR_WORKERS if name in options]
    shared = [name for name in shared if name not in _CODE or ":" in options[name]]
    coordinator = Role(_arguments(options), list(mounts.values()))
    worker = Role(
        _arguments({name: options[name] for name in shared}),
        [mounts[name] for name in shared if name in mounts],
    )
    names, source = job.topology.names, _source_folder(path.parent)
    workers = min(settings.workers or len(names), len(names))
    text = compose_file(coordinator, worker, workers if settings.workers else names, source)
    write_bytes(path, text.encode())
    if not source:
        note(f"First build the image in netqdsg's source folder: docker build --tag {IMAGE} .")
    if as_json:
        show_json({"file": str(path), "nodes": len(names), "workers": workers})
    else:
        show(f"Wrote {path}. Start it with: docker compose -f {shlex.quote(str(path))} up")
    return 0


def _arguments(options: dict[str, Any]) -> list[str]:
    from netqdsg.api.options import command_line

    return shlex.split(command_line("", options))[2:]


def _move_inside(
    options: dict[str, Any], home: Path, trace_files: Sequence[str]
) -> tuple[dict[str, Any], dict[str, tuple[str, str]]]:
    """The options as a container needs them, and for each file its place outside and inside.

    `trace_files` are those that the topology names.
    """
    from netqdsg.results.model_file import MODEL_FILE

    inside, mounts = dict(options), {}

    def mount(key: str, file: Path, folder: str, name: str = "") -> str:
        if not file.stat().st_mode & stat.S_IROTH:
            note(f"The containers' user cannot read {file}: allow it with chmod o+r.")
        place = posixpath.normpath(posixpath.join("/inputs", folder, name or file.name))
        mounts[key] = _relative(file, home), place
        return mounts[key][1]

    for name in ("topology", "data", "schema", "events", "start", *TLS, *_CODE):
        if isinstance(options.get(name), list):
            # A file's folder can be part of its node's name.
            files = map(Path, options[name])
            inside[name] = [mount(str(each), each, f"{name}/{each.parent.name}") for each in files]
            continue
        spec, suffix = str(options.get(name, "")), ""
        if name in _CODE:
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


def _relative(path: Path, home: Path) -> str:
    """Relative if it lies under the compose file's folder, so that the two can move together."""
    path, home = path.resolve(), home.resolve()
    return f"./{path.relative_to(home).as_posix()}" if path.is_relative_to(home) else str(path)


def _source_folder(home: Path) -> str | None:
    """None for an installed wheel, which has no Dockerfile."""
    folder = Path(__file__).resolve().parents[2]
    found = all((folder / name).is_file() for name in ("Dockerfile", "pyproject.toml"))
    return _relative(folder, home).removesuffix("/.") if found else None
