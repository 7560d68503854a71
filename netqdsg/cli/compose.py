"""`netqdsg compose`"""

import shlex
from pathlib import Path
from typing import Any

import click

from netqdsg.cli.coordinator import REMOTE_RUNTIME, given_for_hosts
from netqdsg.cli.options import (
    CONFIG,
    JSON,
    RUN,
    RUNTIME,
    TLS,
    GroupedCommand,
    accepts,
    switch,
    value,
    without,
)
from netqdsg.cli.output import note, show, show_json
from netqdsg.errors import InputError

_OWN = {
    "peers": switch("No coordinator: a peer for each node, and a Docker network for each link."),
    "subnet": value("CIDR", "With --peers: the links' addresses. Default: within 198.18.0.0/15."),
    "workers": value("N", "Worker containers. Default: one for each node.", int),
    "out": value("FILE", "Where to write (docker-compose.yml)."),
    "overwrite": switch("Replaces an existing file."),
}


@click.command("compose", cls=GroupedCommand)
@accepts(without(RUN, "launcher") | REMOTE_RUNTIME | _OWN | JSON | CONFIG)
def command(**values: Any) -> int:
    """Write a compose file that runs each node in a container."""
    from netqdsg.cli.compose_file import IMAGE
    from netqdsg.results.folder import write_bytes

    # A config file's `out` is a run's folder, so only the command line names this file.
    path, replace = Path(values["out"] or "docker-compose.yml").expanduser(), values["overwrite"]
    options: dict[str, Any] = without(given_for_hosts(values), "out", "overwrite")
    as_json, subnet = options.pop("json", False), options.pop("subnet", None)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: give --out a file's name, in a folder that exists.")
    if path.exists() and not replace:
        raise InputError(f"{path} already exists: choose another --out, or add --overwrite.")
    source = _source_folder(path.parent)
    if options.pop("peers", False):
        from netqdsg.cli.compose_peers import among_peers

        # A config file may serve `run` too.
        options = without(options, *(name for name in RUNTIME if values.get(name) is None))
        text, counts = among_peers(options, subnet, path.parent, source)
    elif subnet is not None:
        raise InputError("--subnet is for the links of peers: add --peers, or leave it out.")
    else:
        text, counts = _with_coordinator(options, path.parent, source)
    write_bytes(path, text.encode())
    if not source:
        note(f"First build the image in netqdsg's source folder: docker build --tag {IMAGE} .")
    if as_json:
        show_json({"file": str(path), **counts})
    else:
        show(f"Wrote {path}. Start it with: docker compose -f {shlex.quote(str(path))} up")
    return 0


def _with_coordinator(
    options: dict[str, Any], home: Path, source: str | None
) -> tuple[str, dict[str, int]]:
    from netqdsg.cli.compose_file import Role, compose_file
    from netqdsg.cli.compose_options import CODE, arguments, checked, move_inside

    _, job, options = checked(options)
    options, mounts = move_inside(options, home, job.topology.trace_files)
    shared = [name for name in (*CODE, *TLS, "join_timeout") if name in options]
    shared = [name for name in shared if name not in CODE or ":" in options[name]]
    coordinator = Role(arguments(options), list(mounts.values()))
    worker = Role(
        arguments({name: options[name] for name in shared}),
        [mounts[name] for name in shared if name in mounts],
    )
    names, wanted = job.topology.names, job.settings.workers
    workers = min(wanted or len(names), len(names))
    text = compose_file(coordinator, worker, workers if wanted else names, source)
    return text, {"nodes": len(names), "workers": workers}


def _source_folder(home: Path) -> str | None:
    """None for an installed wheel, which has no Dockerfile."""
    from netqdsg.cli.compose_options import relative

    folder = Path(__file__).resolve().parents[2]
    found = all((folder / name).is_file() for name in ("Dockerfile", "pyproject.toml"))
    return relative(folder, home).removesuffix("/.") if found else None
