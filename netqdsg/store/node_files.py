"""The state of long vectors, which stays on its worker's disk: a file for each node and round."""

import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, NodeError, RunError
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import BROADCAST
from netqdsg.store.fingerprint import digest
from netqdsg.system import sync_folder

FORMAT = 1
_STATE = "state/"


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """The file takes its name only once it is whole and on disk."""
    draft = path.with_suffix(".part")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(draft, "wb") as file:
            np.savez(file, **arrays, format=FORMAT)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise RunError(
            f"Cannot write to {path.parent} ({error.strerror}): free some space, or give the "
            "worker another --state folder."
        ) from None


@dataclass(frozen=True)
class NodeFiles:
    folder: Path
    run: str

    @property
    def _stem(self) -> str:
        # Hashed, because the run's name came from a socket.
        return digest(np.array([self.run]))[:16]

    def _path(self, node: int, round_: int) -> Path:
        return self.folder / f"{self._stem}-node{node}-round{round_}.npz"

    def _present(self) -> Iterator[tuple[int, int, Path]]:
        for path in self.folder.glob(f"{self._stem}-node*-round*.npz"):
            node, _, round_ = path.stem.partition("-node")[2].partition("-round")
            if node.isdecimal() and round_.isdecimal():
                yield int(node), int(round_), path

    def nodes(self) -> list[int]:
        return sorted({node for node, _, _ in self._present()})

    def write(self, node: int, round_: int, state: NodeArrays, references: Floats) -> None:
        """`references` has the node's own and its neighbours', in the order of their numbers."""
        arrays = {_STATE + key: array for key, array in state.arrays.items()}
        save_arrays(self._path(node, round_), arrays | {"references": references})

    def read(self, nodes: Ints, round_: int) -> tuple[NodeArrays, NodeArrays]:
        """The nodes' state, and the references that each one holds."""
        states, references = [], []
        for node in nodes.tolist():
            try:
                with np.load(self._path(node, round_)) as saved:
                    if saved["format"] > FORMAT:
                        raise InputError("Its state is from a later netqdsg: upgrade to read it.")
                    keys = [key for key in saved.files if key.startswith(_STATE)]
                    states.append(
                        NodeArrays.of_one_node({k[len(_STATE) :]: saved[k] for k in keys})
                    )
                    references.append(NodeArrays.of_one_node({BROADCAST: saved["references"]}))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                fault = (
                    "missing" if isinstance(error, FileNotFoundError) else f"unreadable ({error})"
                )
                raise NodeError(
                    f"Its state, {self._path(node, round_)}, is {fault}. That is the only copy: "
                    "put it back, or give the worker its --state folder. Or start a new run.",
                    [node],
                ) from None
        return NodeArrays.concatenate(states), NodeArrays.concatenate(references)

    def forget_before(self, nodes: list[int], round_: int) -> None:
        for node, saved, path in list(self._present()):
            if node in nodes and saved < round_:
                path.unlink(missing_ok=True)
