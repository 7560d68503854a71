"""Cuts out of a stage and a checkpoint what some of the nodes need."""

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.methods.broadcast_stepper import BROADCAST
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import JOINING
from netqdsg.methods.timetable import Timetable
from netqdsg.plan.stage import Stage
from netqdsg.protocol.messages import NodeSetup
from netqdsg.store.checkpoint import Checkpoint

# A node's cells are those of its rows and of the vectors that it hears. `make bench ONLY=batching`
# shows the gain from sharing against their number, and this is well short of where it ends.
_MOST_CELLS_TO_BATCH = 5000


def node_setup(stage: Stage, nodes: Ints, start: Checkpoint | None, may_batch: bool) -> NodeSetup:
    """The setup of these nodes, without their rows. Without `may_batch`, each is isolated."""
    job, timetable = stage.job, stage.timetable
    entries, own = job.entries.take(nodes), job.entries.of(nodes)
    if stage.change and not timetable:
        # Every link is in use, but those that are new start differently from the rest.
        timetable = Timetable.always(job.entries.rows != job.entries.columns)
    state = references = NodeArrays()
    if start and not start.on_disk:
        state = start.state.take(nodes)
        if BROADCAST not in start.references.arrays:
            references = start.references.take(nodes)
        elif not stage.by_link:
            heard = start.references.padded(BROADCAST)[entries.columns]
            references = NodeArrays({BROADCAST: heard}, {BROADCAST: entries.sizes})
    elif start:
        state = start.state.only([key for key in JOINING if key in start.state.arrays]).take(nodes)
    return NodeSetup(
        spec=stage.spec,
        entries=entries,
        weights=stage.weights[own],
        timetables=(timetable.take(own), timetable.take(job.entries.reverse[own]))
        if timetable
        else None,
        varying=stage.graph.varying if job.varying else None,
        schedule=stage.schedule,
        rows=None,
        batched=may_batch and _worth_batching(stage, nodes, len(entries)),
        barrier=job.settings.barrier == "global",
        round=stage.first_round,
        state=state,
        references=references,
        change=stage.change and stage.change.take(own),
        saved_rounds=stage.saved_rounds[nodes] if stage.first_round else np.zeros(0, int),
        from_disk=bool(start and start.on_disk),
        any_link=len(stage.graph.parts[0]) > 1,
        collect_bits=job.settings.collected_width,
    )


def _worth_batching(stage: Stage, nodes: Ints, entries: int) -> bool:
    """The user's code is never batched: it could then read other nodes' rows of its arrays."""
    job, rows = stage.job, stage.job.rows
    if rows is None or len(nodes) == 1 or stage.by_link or job.extensions.has_plugin:
        return False
    if job.extensions.lengths_vary(stage.spec):
        return False
    row_cells = rows.features.size * rows.counts[nodes].sum() / max(len(rows.target), 1)
    cells = entries * stage.spec.formulation.dimension + row_cells
    return job.settings.barrier == "global" and bool(cells <= _MOST_CELLS_TO_BATCH * len(nodes))
