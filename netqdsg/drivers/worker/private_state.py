"""The part of a checkpoint that could give a site's rows away, and so stays on its disk."""

import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.methods.base import ROW_PREFIX, State
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.protocol.messages import NodeSetup, Saved
from netqdsg.store.fingerprint import digest
from netqdsg.store.node_files import save_arrays


@dataclass
class PrivateState:
    folder: Path
    _stem: str = ""

    def add_to(self, setup: NodeSetup, run: str) -> NodeSetup:
        """The setup with the state that was written down for its round."""
        # Hashed, because the run's name came from a socket.
        self._stem = digest(np.array([run]), setup.nodes)[:16]
        state = setup.state
        if state.arrays:
            state = NodeArrays.of_one_node(state.arrays | self._load(setup.round))
        return replace(setup, state=state)

    def take_from(self, saved: Saved) -> Saved:
        """Writes down the state that could give the rows away, and returns `saved` without it."""
        state, round_ = saved.snapshot.state.arrays, saved.round
        private: dict[str, Any] = {k: v for k, v in state.items() if k.startswith(ROW_PREFIX)}
        if private:
            save_arrays(self._path(round_), private)
        public = NodeArrays.of_one_node({k: v for k, v in state.items() if k not in private})
        return replace(saved, snapshot=replace(saved.snapshot, state=public))

    def _load(self, round_: int) -> State:
        try:
            with np.load(self._path(round_)) as saved:
                return {key: saved[key] for key in saved.files if key.startswith(ROW_PREFIX)}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return {}

    def forget_before(self, round_: int) -> None:
        """Deletes private state that is older than the coordinator's checkpoint."""
        for path in self.folder.glob(f"{self._stem}-*.npz"):
            if int(path.stem.rpartition("-")[2]) < round_:
                path.unlink(missing_ok=True)

    def _path(self, round_: int) -> Path:
        return self.folder / f"{self._stem}-{round_}.npz"
