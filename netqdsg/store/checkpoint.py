"""A whole run at one round. Any runtime can go on from it, to the same bits."""

from dataclasses import dataclass, replace

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.methods.spec import RunSpec
from netqdsg.methods.timetable import Timetable
from netqdsg.store.history import History
from netqdsg.store.totals import Totals


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The run after `round` rounds. `checkpoint_file.py` turns it into bytes."""

    run: str
    inputs: str
    """A fingerprint of the problem and the network."""
    probes: Floats | None
    """For the user's own objectives: each one's value at a few fixed points."""
    spec: RunSpec
    timetable: Timetable | None
    round: int
    state: NodeArrays
    """Empty before the nodes have started."""
    references: NodeArrays
    outputs: Floats
    saturated: int
    history: History
    totals: Totals
    site_hashes: list[str] | None = None
    """Where sites keep their rows: a fingerprint of each one's, to say whose have changed."""
    site_tables: list[str] | None = None
    """Where sites may be missing: how each one's table is known when it joins."""
    on_disk: bool = False
    """Whether the nodes' state is in their workers' files: see `node_files.py`. The arrays here
    then hold at most what a result needs."""

    def advanced(
        self, round_: int, snapshot: Snapshot, history: History, nodes: Ints
    ) -> "Checkpoint":
        """The checkpoint after `nodes` went on from this one. Its `totals` are still this one's."""
        if len(others := np.setdiff1d(np.arange(len(self.totals.nodes)), nodes)):
            if self.state.arrays:
                rest = Snapshot(self.state, self.references, self.outputs, 0).take(others)
            else:
                rest = snapshot.blank(len(others))
            order = np.argsort(np.concatenate([nodes, others]))
            snapshot = Snapshot.concatenate([snapshot, rest]).take(order)
        return replace(
            self,
            round=round_,
            state=snapshot.state,
            references=snapshot.references,
            outputs=snapshot.outputs,
            saturated=self.saturated + snapshot.saturated,
            history=history,
            on_disk=False,
        )
