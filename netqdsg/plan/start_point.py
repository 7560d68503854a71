"""Where a run starts from: nothing, or a checkpoint that must still fit its inputs."""

from dataclasses import dataclass, replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import ROW_PREFIX
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stopping import StoppingRule
from netqdsg.plan.job import Job
from netqdsg.problem.custom import LocalCustom
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import History
from netqdsg.store.probes import changed_nodes, probe
from netqdsg.store.totals import Totals

_REMEDY = "since the checkpoint: put the original back, or start a new run."


@dataclass(frozen=True)
class StartPoint:
    """The run's id, and the checkpoint to go on from, if any."""

    run: str
    saved: Checkpoint | None = None

    def checkpoint(self, job: Job, sites: str = "") -> Checkpoint:
        """The checkpoint for the nodes to start from, which for a new run is an empty one.

        A saved run's parameters and timetable replace the job's, even if this release would
        choose others. `sites` is the fingerprint of the rows that sites keep.
        """
        inputs, saved = job.fingerprint + sites, self.saved
        if not saved:
            spec = job.spec
            rule = StoppingRule(
                spec.tolerance,
                spec.first_value,
                reported=job.running_method.reports_error,
                any_offset=job.extensions.factory is not None,
            )
            return Checkpoint(
                run=self.run,
                inputs=inputs,
                probes=_probes(job),
                spec=job.spec,
                timetable=job.timetable,
                round=0,
                state=NodeArrays(),
                references=NodeArrays(),
                outputs=np.zeros((0, job.spec.formulation.dimension)),
                saturated=0,
                history=History(rule),
                totals=Totals.empty(len(job.entry_nodes), job.topology.size),
            )
        if saved.inputs != inputs:
            events = "the events, " * bool(job.events or saved.history.events)
            raise InputError(f"The data, {events}the topology or the problem has changed {_REMEDY}")
        job.spec, job.timetable = saved.spec, saved.timetable
        probes = _probes(job)
        if saved.probes is not None and probes is not None:
            changed = changed_nodes(saved.probes, probes)
            if len(changed):
                where = job.name_nodes(changed)
                raise InputError(f"The objective of {where} has changed {_REMEDY}")
        return replace(saved, probes=probes, state=_with_row_counts(saved.state, job))


def _probes(job: Job) -> Floats | None:
    if not job.extensions.factory:
        return None
    assert isinstance(job.local, LocalCustom)
    return probe(job.local, job.spec.formulation)


def _with_row_counts(state: NodeArrays, job: Job) -> NodeArrays:
    """Format 1 did not store how its arrays of rows divide among the nodes."""
    keys = [key for key in state.arrays if key.startswith(ROW_PREFIX)]
    if state.counts or not keys or job.timetable:
        return state
    return replace(state, counts=dict.fromkeys(keys, job.local.row_counts))
