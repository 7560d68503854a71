"""A comparison's folder while it runs: the finished runs, and which files there are ours."""

import hashlib
import logging
import os
import shutil
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from netqdsg.errors import InputError, RunError
from netqdsg.experiments.compare.measure import Measured
from netqdsg.results.folder import claim_folder, write_bytes
from netqdsg.results.report.comparison import Comparison, file_names

log = logging.getLogger("netqdsg")

JOURNAL, FORMAT = "finished-runs.msgpack", 1


class Journal:
    """Each record is appended with a checksum, so a kill costs at most the one being written.

    Args:
        folder: The caller has locked it.
        plots: The curve columns that will have plots of their own.
        overwrite: Whether to forget earlier runs, and to replace files that are not ours.
    """

    def __init__(self, folder: Path, plots: Collection[str], overwrite: bool) -> None:
        self._folder, self._path, self._names = folder, folder / JOURNAL, file_names(plots)
        self._runs: dict[str, dict[str, Any]] = {}
        self._ours: set[tuple[str, str]] = set()
        """The name and the hash of each file that may be replaced."""
        self._drawn: set[str] = set()
        """The runs of the comparison that was saved last."""
        self._end = 0
        if overwrite:
            with suppress(InputError):
                self._read()
            self._runs, self._drawn, self._end = {}, set(), 0
            self._ours |= _hashes(folder, self._names)
        elif self._path.exists():
            self._read()
            self._refuse_to_replace_the_users()
        else:
            claim_folder(folder, overwrite=False)

    def finished(self, key: str | None) -> Measured | None:
        if not (record := self._runs.get(key or "")):
            return None
        curve = {name: np.frombuffer(raw, kind).copy() for name, kind, raw in record["curve"]}
        return Measured(record["figures"], curve)

    def add(self, key: str | None, run: Measured) -> None:
        """A run that failed is left out, so that it is tried again."""
        if key and run.figures["status"] not in ("failed", "refused"):
            curve = [(name, each.dtype.str, each.tobytes()) for name, each in run.curve.items()]
            self._append({"key": key, "figures": run.figures, "curve": curve})

    def save(self, comparison: Comparison, keys: Iterable[str | None]) -> None:
        """Files are recorded as ours before they take their places."""
        from netqdsg.results.report.comparison_files import save_comparison

        drafts, drawn = self._folder / ".part-comparison", set(filter(None, keys))
        self._refuse_to_replace_the_users()
        shutil.rmtree(drafts, ignore_errors=True)
        claim_folder(drafts, overwrite=True)
        try:
            save_comparison(drafts, comparison)
            names = os.listdir(drafts)
            self._append({"files": sorted(_hashes(drafts, names)), "drawn": sorted(drawn)})
            # A plot that is not drawn again would no longer go with the table.
            for name, _ in _hashes(self._folder, {name for name, _ in self._ours}) & self._ours:
                if name not in names:
                    (self._folder / name).unlink()
            for name in names:
                (drafts / name).replace(self._folder / name)
        except OSError as error:
            raise self._unwritable(error) from None
        finally:
            shutil.rmtree(drafts, ignore_errors=True)
        if self._drawn - drawn:
            log.warning(
                "%s held the plots and tables of a different comparison, which are now replaced. "
                "Its runs are kept, so running it again brings them back.",
                self._folder,
            )

    def _refuse_to_replace_the_users(self) -> None:
        for name, _ in sorted(_hashes(self._folder, self._names) - self._ours):
            raise InputError(
                f"{self._folder / name} is not as a comparison left it, and would be replaced: "
                "move it away, choose another --out, or add --overwrite to start afresh."
            )

    def _read(self) -> None:
        for record in self._records():
            if "key" in record:
                self._runs[record["key"]] = record
            else:
                self._ours |= {(Path(name).name, hashed) for name, hashed in record["files"]}
                self._drawn = set(record["drawn"])

    def _records(self) -> Iterator[dict[str, Any]]:
        """Up to the first that is not whole."""
        version = None
        damage = (OSError, ValueError, TypeError, LookupError, msgpack.UnpackException)
        with suppress(*damage), open(self._path, "rb") as file:
            items = msgpack.Unpacker(file, max_buffer_size=0)
            if (version := int(items.unpack()["format"])) <= FORMAT:
                self._end = items.tell()
                for checksum, body in items:
                    if zlib.crc32(body) != checksum:
                        break
                    self._end = items.tell()
                    yield msgpack.unpackb(body, unicode_errors="surrogatepass")
        if version is None or version > FORMAT:
            cause = f"has format {version}, from a later netqdsg" if version else "is damaged"
            raise InputError(f"{self._path} {cause}: choose another --out, or add --overwrite.")

    def _append(self, record: dict[str, Any]) -> None:
        if not self._end:
            first = msgpack.packb({"format": FORMAT})
            first += _packed({"files": sorted(self._ours), "drawn": []})
            write_bytes(self._path, first)
            self._end = len(first)
        try:
            with open(self._path, "rb+") as file:
                file.seek(self._end)
                file.write(_packed(record))
                self._end = file.truncate()
        except OSError as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> RunError:
        return RunError(f"Cannot write in {self._folder} ({error.strerror}): free some space.")


def _packed(record: dict[str, Any]) -> bytes:
    body = msgpack.packb(record, unicode_errors="surrogatepass")
    return bytes(msgpack.packb((zlib.crc32(body), body)))


def _hashes(folder: Path, names: Iterable[str]) -> set[tuple[str, str]]:
    """Of those that are there."""
    files = (folder / name for name in names)
    return {(f.name, hashlib.sha256(f.read_bytes()).hexdigest()) for f in files if f.is_file()}
