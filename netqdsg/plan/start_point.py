"""Where a run starts from: nothing, or a checkpoint that must still fit its inputs."""

from dataclasses import dataclass, replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import ROW_PREFIX
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.spec import RunSpec
from netqdsg.methods.stopping import StoppingRule
from netqdsg.plan.job import Job
from netqdsg.plan.stage import timetable_of
from netqdsg.plan.stage_graph import StageGraph
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.plan.tuning import first_spec
from netqdsg.problem.custom import LocalCustom
from netqdsg.problem.rows import Rows
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.fingerprint import digest, input_fingerprint
from netqdsg.store.history import History
from netqdsg.store.probes import changed_nodes, probe
from netqdsg.store.totals import Totals

_REMEDY = "since the checkpoint: put the original back, or start a new run."


@dataclass(frozen=True)
class StartPoint:
    """The run's id, and the checkpoint to go on from, if any."""

    run: str
    saved: Checkpoint | None = None

    def checkpoint(self, job: Job, statistics: PooledStatistics | None = None) -> Checkpoint:
        """The checkpoint for the nodes to start from, unless sites keep their rows.

        A saved run keeps its parameters and its timetable, even if this release would choose
        others.
        """
        statistics = statistics or PooledStatistics(job)
        inputs = _fingerprint(job, statistics)
        spec = self.saved.spec if self.saved else first_spec(job, statistics)
        probes = _probes(job, statistics, spec)
        if not (saved := self.saved):
            return replace(self.empty(job, spec, inputs), probes=probes)
        _require_same_inputs(job, saved, saved.inputs == inputs)
        if saved.probes is not None and probes is not None:
            changed = changed_nodes(saved.probes, probes)
            if len(changed):
                raise InputError(
                    f"The objective of {job.name_nodes(changed)} has changed {_REMEDY}"
                )
        return replace(saved, probes=probes, state=_with_row_counts(saved, job))

    def at_sites(self, job: Job, spec: RunSpec, tables: str) -> Checkpoint:
        """The same where they do. `tables` is their fingerprint, which only format 1 needs."""
        inputs = _fingerprint(job, None)
        if not (saved := self.saved):
            return self.empty(job, spec, inputs)
        same = saved.inputs.startswith(inputs if saved.site_hashes else inputs + tables)
        _require_same_inputs(job, saved, same)
        return saved

    def empty(self, job: Job, spec: RunSpec, inputs: str) -> Checkpoint:
        """That of a run whose nodes have yet to start."""
        method = job.extensions.method_class(spec)
        rule = StoppingRule(
            spec.tolerance,
            spec.first_value,
            reported=method.reports_error,
            any_offset=job.extensions.factory is not None,
        )
        by_link = issubclass(method, LinkMethod)
        return Checkpoint(
            run=self.run,
            inputs=inputs,
            probes=None,
            spec=spec,
            timetable=timetable_of(method, job, StageGraph(job)) if by_link else None,
            round=0,
            state=NodeArrays(),
            references=NodeArrays(),
            outputs=np.zeros((0, spec.formulation.dimension)),
            saturated=0,
            history=History(rule),
            totals=Totals.empty(len(job.entries), job.topology.size),
        )


def _require_same_inputs(job: Job, saved: Checkpoint, same: bool) -> None:
    if not same:
        events = "the events, " * bool(job.events or saved.history.events)
        raise InputError(
            f"The data, {events}the topology, --varying or the problem has changed {_REMEDY}"
        )


def _fingerprint(job: Job, statistics: PooledStatistics | None) -> str:
    names = job.topology.names
    if job.topology.arcs is not None:
        names = (*names, digest(job.topology.arcs))
    if job.events:
        names = (*names, digest(np.array(job.events)))
    if rule := job.varying:
        # A function is known by its first round's graph, which is the only one that it must have.
        graphs = job.extensions.varying(0) if job.extensions.varying else rule.graphs
        names = (*names, f"{rule.kind} {rule.chance}", digest(np.array(graphs)))
    if task := job.extensions.training:
        names = (*names, task.description(job.settings.seed).layout)
    if task or not statistics:
        return input_fingerprint(names, job.model, job.mixing, None)
    data: Rows | Floats | None = job.rows
    if data is None:
        local = statistics.local(statistics.formulation, statistics.all_nodes)
        data = local.value(local.origin())
    return input_fingerprint((*names, *job.feature_names), job.model, job.mixing, data)


def _probes(job: Job, statistics: PooledStatistics, spec: RunSpec) -> Floats | None:
    if not job.extensions.factory:
        return None
    local = statistics.local(statistics.formulation, statistics.all_nodes)
    assert isinstance(local, LocalCustom)
    return probe(local, spec.formulation)


def _with_row_counts(saved: Checkpoint, job: Job) -> NodeArrays:
    """Format 1 did not store how its arrays of rows divide among the nodes."""
    state, formulation = saved.state, saved.spec.formulation
    keys = [key for key in state.arrays if key.startswith(ROW_PREFIX)]
    if state.counts or not keys or saved.timetable or saved.spec.training:
        return state
    counts = job.rows.counts if job.rows else np.full(formulation.nodes, formulation.dimension)
    return replace(state, counts=dict.fromkeys(keys, counts))
