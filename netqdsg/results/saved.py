"""A run's folder."""

import contextlib
import json
import os
import sys
import zipfile
from pathlib import Path
from typing import Any, Self

import numpy as np

from netqdsg import __version__
from netqdsg.errors import InputError
from netqdsg.results.folder import (
    claim_folder,
    read_csv,
    read_versioned,
    replacing,
    write_csv,
    write_json,
)
from netqdsg.results.model_file import MODEL_FILE, model_of_result, read_model
from netqdsg.results.plain_values import FORMAT
from netqdsg.results.result import PARTS, Result
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.system import create_private

_MANIFEST, _CHECKPOINT = "run.json", "checkpoint.msgpack"
_TABLES = ("curve", "rounds", "latency", "links", "nodes")
_TIMELINE_TABLES, _TRACE = ("messages", "steps"), "timeline.json"
_TIMELINE_FILES = (*(f"{name}.csv" for name in _TIMELINE_TABLES), _TRACE)
_TEXT_COLUMNS = ("sender", "receiver", "channel", "node", "label")
_OURS = (
    *(_MANIFEST, _CHECKPOINT, "result.json", "estimates.npz", "topology.json", MODEL_FILE),
    *(
        "convergence.png",
        "report.html",
        "state/*-node*-round*.npz",
        *(f"{name}.csv" for name in _TABLES),
        *_TIMELINE_FILES,
    ),
)


class RunFolder:
    """Use it in a `with`, which keeps any other run out of the folder meanwhile."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._lock: int | None = None
        self._amendments: dict[str, Any] = {}

    def __enter__(self) -> Self:
        claim_folder(self.path, overwrite=True)
        if sys.platform != "win32":
            import fcntl

            self._lock = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(self._lock)
                raise InputError(f"A run is still going in {self.path}: stop it first.") from None
            except OSError:
                pass  # Some network file systems have no locks.
        return self

    def __exit__(self, *exception: object) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def begin(
        self, run: str, options: dict[str, Any], command: str | None, overwrite: bool
    ) -> None:
        claim_folder(self.path, overwrite, _OURS)
        manifest = {"format": FORMAT, "netqdsg": __version__, "run": run, "directory": os.getcwd()}
        write_json(self.path / _MANIFEST, manifest | {"command": command, "settings": options})

    def amend(self, options: dict[str, Any]) -> None:
        """Changes the saved options along with the next checkpoint. None takes an option out."""
        self._amendments = options

    @property
    def state_folder(self) -> Path:
        return self.path.absolute() / "state"

    @property
    def has_result(self) -> bool:
        return (self.path / "result.json").exists()

    def withdraw(self) -> None:
        """Leaves the folder free for another try, if the run never got going."""
        if not (self.path / _CHECKPOINT).exists():
            (self.path / _MANIFEST).unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                self.path.rmdir()

    def manifest(self) -> dict[str, Any]:
        return read_versioned(self.path / _MANIFEST)

    def checkpoint(self) -> Checkpoint | None:
        from netqdsg.store.checkpoint_file import decode_checkpoint

        try:
            return decode_checkpoint((self.path / _CHECKPOINT).read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path / _CHECKPOINT} ({error.strerror}). A checkpoint is for "
                "its owner alone: resume as that user, or take it over with chown."
            ) from None

    def keep(self, checkpoint: Checkpoint) -> None:
        """Replaces the last checkpoint, once this one is whole and on disk."""
        from netqdsg.store.checkpoint_file import encode_checkpoint

        with replacing(self.path / _CHECKPOINT) as draft, create_private(draft) as file:
            file.write(encode_checkpoint(checkpoint))
        if self._amendments:
            manifest = self.manifest()
            options = manifest["settings"] | self._amendments
            manifest["settings"] = {name: v for name, v in options.items() if v is not None}
            write_json(self.path / _MANIFEST, manifest)
            self._amendments = {}

    def save(self, result: Result) -> None:
        from netqdsg.inputs.networks.writers import write_topology
        from netqdsg.results.convergence import save_convergence
        from netqdsg.results.report.run_page import write_run_report
        from netqdsg.results.timeline.trace_file import write_trace

        with replacing(self.path / "estimates.npz") as draft:
            arrays: dict[str, Any] = {"node": result.node, "x": result.x, "z": result.z}
            arrays |= result._unsent
            np.savez(draft, **arrays)
        with replacing(self.path / "topology.json") as draft:
            write_topology(result._topology, draft)
        for name, columns in result.records.items():
            write_csv(self.path / f"{name}.csv", columns)
        if result.timeline:
            write_trace(self.path / _TRACE, result)
        elif result.resumed_from is not None:
            claim_folder(self.path, overwrite=True, ours=_TIMELINE_FILES)
        if result._model:
            result._model.save(self.path / MODEL_FILE)
        write_json(self.path / "result.json", result.to_json())
        save_convergence(self.path / "convergence.png", [result])
        write_run_report(self.path, result)


def load(folder: str | os.PathLike[str]) -> Result:
    """Reads the result of a saved run, from this release or any earlier one.

    Args:
        folder: The run's folder: `out` of `solve`, or `--out` of the command.

    Returns:
        The `Result`, with its estimates and records.

    Raises:
        InputError: The folder holds no result, a damaged one, or one from a later release.
    """
    from netqdsg.inputs.topologies import load_topology

    path = Path(folder).expanduser()
    cells = read_versioned(path / "result.json")
    del cells["format"]
    try:
        for name, kind in PARTS.items():
            cells[name] = cells.get(name) and kind(**cells[name])
        with np.load(path / "estimates.npz") as estimates:
            cells |= {name: estimates[name] for name in ("node", "x", "z")}
            cells["_unsent"] = {
                name: estimates[name] for name in estimates.files if name not in cells
            }
        tables = (*_TABLES, *(_TIMELINE_TABLES if cells["timeline"] else ()))
        records = {name: read_csv(path / f"{name}.csv", _TEXT_COLUMNS) for name in tables}
        # Earlier releases lack these.
        for name in ("last_gap", "distance", "consensus", *["test_loss"] * bool(cells["training"])):
            records["curve"].setdefault(name, np.full(len(records["curve"]["round"]), np.nan))
        has_model = (path / MODEL_FILE).exists()
        cells["_model"] = read_model(path / MODEL_FILE) if has_model else model_of_result(cells)
        if errors := cells.get("standard_errors"):
            cells["standard_errors"] = {k: np.nan if v is None else v for k, v in errors.items()}
        directed = "directed" in json.loads((path / "topology.json").read_bytes())
        topology = load_topology(path / "topology.json", directed=directed)
        return Result(**cells, records=records, _topology=topology)
    except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"The run in {path} is incomplete or damaged ({error}).") from None
