"""A whole run at one round. Any runtime can go on from it, to the same bits."""

from dataclasses import dataclass, replace

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.methods.spec import RunSpec
from netqdsg.methods.stepper import JOINING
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
    """For a `LinkMethod`: that of the whole topology, as the run's first release made it."""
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

    @property
    def has_state(self) -> bool:
        """Whether the nodes have run."""
        return self.on_disk or bool(self.state.arrays)

    @property
    def is_worth_keeping(self) -> bool:
        """A neural network that has diverged cannot go on, and its last checkpoint still can."""
        return not (self.spec.training and self.history.rule.diverged)

    def advanced_on_disk(self, saturated: int, history: History) -> "Checkpoint":
        """The same as `advanced`, where the nodes have kept all of their state."""
        later = replace(self, round=history.rounds, history=history, on_disk=True)
        later = replace(later, saturated=self.saturated + saturated, references=NodeArrays())
        if history.events and self.state.arrays:
            # The result needs the rows of any nodes that have left. Scores are now out of date.
            kept = [key for key in self.state.arrays if key not in ("scores", *JOINING)]
            return replace(later, state=self.state.only(kept))
        return replace(later, state=NodeArrays(), outputs=np.zeros((0, 0)))

    def advanced(self, snapshot: Snapshot, nodes: Ints, history: History) -> "Checkpoint":
        """The checkpoint after `nodes` went on from this one, for the rounds in `history`."""
        if len(others := np.setdiff1d(np.arange(len(self.totals.nodes)), nodes)):
            rest = snapshot.blank(len(others))
            if self.state.arrays:
                earlier = Snapshot(self.state, self.references, self.outputs, 0).take(others)
                state, references = earlier.state.over(rest.state), earlier.references
                rest = Snapshot(state, references.over(rest.references), earlier.outputs, 0)
            order = np.argsort(np.concatenate([nodes, others]))
            snapshot = Snapshot.concatenate([snapshot, rest]).take(order)
        return replace(
            self,
            round=history.rounds,
            state=snapshot.state,
            references=snapshot.references,
            outputs=snapshot.outputs,
            saturated=self.saturated + snapshot.saturated,
            history=history,
            on_disk=False,
        )
