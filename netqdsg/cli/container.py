"""What a compose file's `setup`, `coordinator` and peer containers run."""

import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from netqdsg.cli.coordinator import DEFAULT_PORT
from netqdsg.cli.main import main
from netqdsg.cli.options import RUN, accepts, given, switch, value
from netqdsg.cli.output import note
from netqdsg.errors import InputError, RunError
from netqdsg.results.folder import default_folder

STATE = "/state"
SECRET_FILE = f"{STATE}/secret"
SCHEMA_FILE = f"{STATE}/schema.json"
OWN = "/own"
"""A peer's volume, for its checkpoints and any rows that are dealt to it."""
ROWS = "rows"
VOLUMES = "/peers"
"""Where `setup` has every peer's volume."""
_CHECKPOINTS = "checkpoints"
_CURRENT = Path(STATE, "current.json")
_IMAGE_USER = 10001


def service_names(nodes: Sequence[str]) -> list[str]:
    """Valid as host names, and as folders' names."""
    plain = all(re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,30}[a-z0-9])?", name) for name in nodes)
    return [f"node-{name if plain else number}" for number, name in enumerate(nodes)]


@click.command()
@click.argument("digest")
@accepts(RUN | {"node": value("NAME", "A peer.", multiple=True), "deal": switch("Deals rows.")})
def set_up(digest: str, node: Sequence[str], deal: bool, **values: Any) -> None:
    services = service_names(node)
    if deal:
        from netqdsg.cli.compose_rows import write_dealt_rows

        # Also for a run that goes on, since the table may have been put right meanwhile.
        files = [Path(VOLUMES, service, ROWS) for service in services]
        try:
            write_dealt_rows(given(values), dict(zip(node, files, strict=True)), Path(SCHEMA_FILE))
        except (InputError, RunError) as error:
            note(f"Error: {error}")
            sys.exit(1)
    _begin(digest, services)


def _begin(options_digest: str, peers: Sequence[str]) -> None:
    """Begins a new run, unless the last one had the same options and is unfinished."""
    if _CURRENT.exists():
        current = json.loads(_CURRENT.read_text())
        if current["options"] == options_digest and _unfinished(Path(current["folder"])):
            note(f"Going on with {current['folder']}. `docker compose down -v` would forget it.")
            return
    host_user = os.stat("/project")
    # Docker makes a missing folder as root.
    if os.stat("runs").st_uid == 0:
        os.chown("runs", host_user.st_uid, host_user.st_gid)
    # The host's user owns the folder, and the image's user writes in it through the group.
    folder = default_folder("compose")
    for each in (folder, *(folder / service for service in peers)):
        each.mkdir(exist_ok=True)
        os.chown(each, host_user.st_uid, _IMAGE_USER)
        each.chmod(0o775)
    for volume in (Path(VOLUMES, service) for service in peers):
        shutil.rmtree(volume / _CHECKPOINTS, ignore_errors=True)
        os.chown(volume, _IMAGE_USER, _IMAGE_USER)
    secret = Path(SECRET_FILE)
    secret.touch(0o400)
    secret.write_text(secrets.token_hex(32))
    os.chown(secret, _IMAGE_USER, _IMAGE_USER)
    _CURRENT.write_text(json.dumps({"options": options_digest, "folder": str(folder)}))


def _unfinished(folder: Path) -> bool:
    try:
        status = json.loads((folder / "result.json").read_bytes())["status"]
    except FileNotFoundError:
        return folder.is_dir() and not any(folder.glob("*/result.json"))
    return status in ("failed", "interrupted")


def lead(arguments: list[str]) -> None:
    folder = json.loads(_CURRENT.read_text())["folder"]
    if Path(folder, "run.json").exists():
        sys.argv[1:] = "resume", folder
    else:
        endpoint = ("--listen", f"0.0.0.0:{DEFAULT_PORT}", "--secret-file", SECRET_FILE)
        sys.argv[1:] = "coordinator", *endpoint, "--out", folder, *arguments
    main()


def join(service: str, arguments: list[str]) -> None:
    folder = Path(json.loads(_CURRENT.read_text())["folder"], service)
    sys.argv[1:] = (
        *("peer", "--listen", f"0.0.0.0:{DEFAULT_PORT}", "--secret-file", SECRET_FILE),
        *("--out", str(folder), "--result-file", str(folder / "result.json")),
        *("--state", f"{OWN}/{_CHECKPOINTS}", *arguments),
    )
    main()


if __name__ == "__main__":
    if sys.argv[1] == "lead":
        lead(sys.argv[2:])
    elif sys.argv[1] == "peer":
        join(sys.argv[2], sys.argv[3:])
    else:
        try:
            set_up(sys.argv[2:])
        except (OSError, InputError) as error:
            sys.exit(f"Error: Cannot prepare runs/ ({error}): keep it on a local disk.")
