"""The file of `--audit`: a line of JSON for each message that leaves a site."""

import json
import os
import re
import stat
import threading
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from netqdsg.errors import InputError, RunError
from netqdsg.system import make_private_folder

FORMAT = 1
_LINE_START = re.compile(rb'{"format": (\d+), "time": ')


class AuditLog:
    """Appends to the file, which it makes for its owner alone. Any thread may write."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        try:
            make_private_folder(path.parent)
            # Unbuffered, so that a line is the system's before its message leaves.
            self._file = open(path, "a+b", 0, opener=partial(os.open, mode=0o600))  # noqa: SIM115
            try:
                self._adopt()
            except BaseException:
                self.close()
                raise
        except OSError as error:
            raise InputError(
                f"Cannot write the audit log {path} ({error.strerror}): choose another --audit."
            ) from None

    def _adopt(self) -> None:
        """Changes no file but a log, since a slip could name the site's table."""
        file, path = self._file, self._path
        found = os.fstat(file.fileno())
        if not stat.S_ISREG(found.st_mode):
            raise InputError(f"{path} is no ordinary file: choose another --audit.")
        if found.st_size:
            file.seek(0)
            if not (first := _LINE_START.match(file.read(64))):
                raise InputError(f"{path} exists, and is no audit log: choose another --audit.")
            if int(first[1]) > FORMAT:
                raise InputError(f"{path} is from a later netqdsg: choose another --audit.")
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")  # A full disk cut the last line short.
        if stat.S_IMODE(found.st_mode) != 0o600:
            path.chmod(0o600)

    def add(self, to: str, address: str, kind: str, size: int, text: list[str]) -> None:
        """Raises `RunError` unless the whole line was written."""
        with self._lock:
            now = datetime.now(UTC).isoformat(timespec="microseconds")
            cells = {"format": FORMAT, "time": now, "to": to, "address": address, "kind": kind}
            # Not escaped, so that a search for a name with an accent finds it.
            line = json.dumps(cells | {"bytes": size, "text": text}, ensure_ascii=False)
            unwritten = f"{line}\n".encode()
            try:
                if not os.fstat(self._file.fileno()).st_nlink:
                    raise FileNotFoundError(0, "it was deleted")
                while unwritten:
                    unwritten = unwritten[self._file.write(unwritten) :]
            except OSError as error:
                raise RunError(
                    f"Cannot write the audit log {self._path} ({error.strerror}), so this site has "
                    "stopped sending: see that it can be written, and start the worker again."
                ) from None

    def close(self) -> None:
        with self._lock:
            self._file.close()
