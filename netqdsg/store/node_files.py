"""State that stays on its worker's disk: a file for each node and round.

That is all of a node's state where vectors are long, and at a site the part that could give its
rows away.
"""

import os
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.errors import InputError, NodeError, RunError
from netqdsg.methods.base import ROW_PREFIX
from netqdsg.methods.broadcast_stepper import BROADCAST
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.store.fingerprint import digest
from netqdsg.system import create_private, make_private_folder, sync_folder

FORMAT = 2
_STATE, _BY_LINK, _HEARD = "state/", "by_link/", "references"
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


@dataclass(frozen=True)
class NodeFiles:
    """The files of one run. Their names hold a hash of it, since its name came from a socket."""

    folder: Path
    run: str

    @property
    def _stem(self) -> str:
        return digest(np.array([self.run]))[:16]

    def _whole(self, node: int) -> str:
        """How the names of a node's whole states start. The round follows."""
        return f"{self._stem}-node{node}-round"

    def _private(self, node: int) -> str:
        return digest(np.array([self.run]), np.array([node]))[:16] + "-"

    def nodes(self) -> list[int]:
        """Those that have a whole state here."""
        names = (path.name for path in self.folder.glob(f"{self._stem}-node*"))
        found = (re.fullmatch(r"\w+-node(\d+)-round\d+\.npz", name) for name in names)
        return sorted({int(each[1]) for each in found if each})

    def write(self, node: int, round_: int, state: NodeArrays, references: NodeArrays) -> None:
        """Where nodes broadcast, `references` has a row for each of the node's entries of L."""
        arrays = {_STATE + key: array for key, array in state.arrays.items()}
        for key, array in references.arrays.items():
            arrays[_HEARD if key == BROADCAST else _BY_LINK + key] = array
        self._save(self._whole(node), round_, arrays)

    def read(self, node: int, round_: int) -> tuple[NodeArrays, NodeArrays]:
        """What `write` was given."""
        path = self.folder / f"{self._whole(node)}{round_}.npz"
        try:
            saved = _load(path)
        except InputError as error:
            raise NodeError(str(error), [node]) from None
        except _UNREADABLE as error:
            fault = "missing" if isinstance(error, FileNotFoundError) else f"unreadable ({error})"
            raise NodeError(
                f"Its state, {path}, is {fault}. That is the only copy: put it back, or give the "
                "worker its --state folder. Or start a new run.",
                [node],
            ) from None
        state, references = (
            {
                key.removeprefix(prefix): each
                for key, each in saved.items()
                if key.startswith(prefix)
            }
            for prefix in (_STATE, _BY_LINK)
        )
        if _HEARD in saved:
            references[BROADCAST] = saved[_HEARD]
        return NodeArrays.of_one_node(state), NodeArrays.of_one_node(references)

    def withhold(self, node: int, round_: int, state: NodeArrays) -> NodeArrays:
        """Writes down a site's private state, and returns the rest."""
        private = {key: each for key, each in state.arrays.items() if key.startswith(ROW_PREFIX)}
        if private:
            self._save(self._private(node), round_, private)
        return NodeArrays.of_one_node({k: v for k, v in state.arrays.items() if k not in private})

    def restore(self, node: int, round_: int, state: NodeArrays) -> NodeArrays:
        """The inverse of `withhold`. If the file is lost, the method starts that part afresh."""
        try:
            saved = _load(self.folder / f"{self._private(node)}{round_}.npz")
        except _UNREADABLE:
            return state
        private = {key: each for key, each in saved.items() if key.startswith(ROW_PREFIX)}
        return NodeArrays.of_one_node(state.arrays | private)

    def forget_before(self, nodes: Ints, round_: int) -> None:
        """Deletes these nodes' files that are older than the coordinator's checkpoint."""
        starts = {start(node) for node in nodes.tolist() for start in (self._whole, self._private)}
        for start, saved, path in list(self._files()):
            if start in starts and saved < round_:
                path.unlink(missing_ok=True)

    def _files(self) -> Iterator[tuple[str, int, Path]]:
        for path in self.folder.glob("*.npz"):
            if parts := re.fullmatch(r"(.*\D)(\d+)", path.stem):
                yield parts[1], int(parts[2]), path

    def _save(self, start: str, round_: int, arrays: dict[str, Any]) -> None:
        """The file takes its name only once it is whole and on disk."""
        draft = self.folder / f"{start}{round_}.part"
        try:
            make_private_folder(self.folder)
            with create_private(draft) as file:
                np.savez(file, **arrays, format=FORMAT)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(draft.with_suffix(".npz"))
            sync_folder(self.folder)
        except OSError as error:
            raise RunError(
                f"Cannot write to {self.folder} ({error.strerror}): free some space, or give the "
                "worker another --state folder."
            ) from None


def _load(path: Path) -> dict[str, Any]:
    with np.load(path) as saved:
        if saved.get("format", 1) > FORMAT:
            raise InputError("Its state is from a later netqdsg: upgrade to read it.")
        return dict(saved)
