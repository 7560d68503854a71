"""The run's secret, which comes from a file or the environment and never from an argument."""

import os
import secrets
import time
from pathlib import Path

from netqdsg.cli.options import Options, value
from netqdsg.cli.output import note
from netqdsg.errors import InputError

VARIABLE = "NETQDSG_SECRET"
SECRET: Options = {
    "secret_file": value("FILE", f"Holds the run's secret. Default: the variable {VARIABLE}.")
}
_SHORTEST = 16


def read_secret(
    file: str | None, create: bool = False, wait: float = 0.0, among_peers: bool = False
) -> bytes:
    """A coordinator may `create` a missing file, and a worker may `wait` for it to."""
    if file is None:
        if VARIABLE not in os.environ:
            source = (
                "the same at every peer"
                if among_peers
                else "which the coordinator makes if it is missing"
            )
            raise InputError(
                f"A run across hosts needs a secret: give --secret-file FILE, {source}, or set "
                f"{VARIABLE}."
            )
        return _checked(os.fsencode(os.environ[VARIABLE]), VARIABLE)
    path = Path(file).expanduser()
    try:
        if create and not path.exists():
            _create(path)
        if wait and not path.exists():
            note(f"Waiting for the secret in {path}.")
            give_up = time.monotonic() + wait
            while not path.exists() and time.monotonic() < give_up:
                time.sleep(0.1)
        return _checked(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot use the secret in {path} ({error.strerror}).") from None


def _create(path: Path) -> None:
    # Under another name first, so that a waiting worker never reads half of it.
    draft = path.with_name(f".{path.name}-{secrets.token_hex(4)}")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(secrets.token_hex(32) + "\n")
    draft.replace(path)
    note(f"Made a secret in {path}: each worker needs a copy.")


def _checked(secret: bytes, source: str) -> bytes:
    secret = secret.removeprefix(b"\xef\xbb\xbf").strip()
    if len(secret) < _SHORTEST:
        raise InputError(
            f"The secret in {source} is too short: use {_SHORTEST} characters or more."
        )
    return secret
