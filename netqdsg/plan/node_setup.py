"""Cuts out of a job and a checkpoint what some of the nodes need."""

from dataclasses import replace

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import BROADCAST
from netqdsg.plan.job import Job
from netqdsg.problem.rows import Rows, spans
from netqdsg.protocol.messages import NodeSetup
from netqdsg.store.checkpoint import Checkpoint

# A node's cells are those of its rows and of the vectors that it hears. `make bench ONLY=batching`
# shows the gain from sharing against their number, and this is well short of where it ends.
_MOST_CELLS_TO_BATCH = 5000


def entries_of(job: Job, nodes: Ints) -> Ints:
    """The entries of L in these nodes' rows."""
    return spans(np.diff(job.laplacian.indptr).astype(int), nodes)


def node_setup(job: Job, nodes: Ints, start: Checkpoint, may_batch: bool) -> NodeSetup:
    """The setup of these nodes, for one worker. Without `may_batch`, each is isolated."""
    entries, sizes = entries_of(job, nodes), np.diff(job.laplacian.indptr).astype(int)[nodes]
    columns = job.laplacian.indices[entries].astype(int)
    timetables, references = None, start.references.take(nodes)
    if start.on_disk:
        start = replace(start, state=NodeArrays())
    elif timetable := job.timetable:
        timetables = timetable.take(entries), timetable.take(job.reverse_entries[entries])
    elif references.arrays:
        heard = start.references.arrays[BROADCAST][columns]
        references = NodeArrays({BROADCAST: heard}, {BROADCAST: sizes})
    rows = job.rows.of(nodes) if job.rows else None
    return NodeSetup(
        spec=job.spec,
        nodes=nodes,
        starts=np.concatenate([[0], np.cumsum(sizes)]),
        columns=columns,
        weights=job.laplacian.data[entries],
        timetables=timetables,
        rows=rows,
        batched=may_batch and _worth_batching(job, len(nodes), len(entries), rows),
        barrier=job.settings.barrier == "global",
        round=start.round,
        state=start.state.take(nodes),
        references=references,
        from_disk=start.on_disk,
        any_link=not job.stage or len(job.stage.parts[0]) > 1,
    )


def _worth_batching(job: Job, nodes: int, entries: int, rows: Rows | None) -> bool:
    """The user's code is never batched: it could then read other nodes' rows of its arrays."""
    if rows is None or nodes == 1 or job.timetable or job.extensions.has_plugin:
        return False
    cells = entries * job.spec.formulation.dimension + int(rows.features.size)
    return job.settings.barrier == "global" and cells <= _MOST_CELLS_TO_BATCH * nodes
