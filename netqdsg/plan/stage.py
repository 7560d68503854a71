"""A run is a sequence of stages, in each of which the network and the parameters stay the same.

A plain run has one. Absent nodes keep their numbers, and a link that is out of use is never due.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints
from netqdsg.graph.edges import pair_keys
from netqdsg.graph.membership import DOWN, JOIN, LEAVE, UP, Event, Membership
from netqdsg.methods.base import BaseMethod, Method
from netqdsg.methods.link_method import LinkMethod, LossTolerantMethod
from netqdsg.methods.spec import RunSpec
from netqdsg.methods.stepper import Change
from netqdsg.methods.stopping import CHECK_STRIDE, stride
from netqdsg.methods.timetable import Timetable
from netqdsg.plan.job import Job
from netqdsg.plan.stage_graph import StageGraph
from netqdsg.protocol.schedule import Schedule
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import History

# Every round up to 128, and after that the stop is at most 1/64 of the rounds late.
_SAMPLES_FOR_A_TARGET = 64
_USUAL_SAMPLES = 4
# From here one node's checkpoint is 240 kB, and outweighs all else on its control connection.
_LONG_FROM = 10_000

LinkSet = Collection[tuple[int, int]]
"""Pairs of nodes, lower number first."""


@dataclass(frozen=True, eq=False)
class Stage:
    job: Job
    graph: StageGraph
    spec: RunSpec
    """As the nodes are told it. Its `rounds` is where the stage ends, at the latest."""
    timetable: Timetable | None
    """For each entry (i, j) of L: when i sends to j, in rounds since the network last changed.
    None if a `Method` uses every link."""
    first_round: int = 0
    happened: tuple[Event, ...] = ()
    exchanges: float = math.inf
    """It also ends once `History.exchanges` has come to this."""
    rho_share: float = 1.0
    change: Change | None = None
    """None if the nodes' state is from this same network."""

    @property
    def present(self) -> Ints:
        return self.graph.present

    @cached_property
    def method(self) -> type[BaseMethod]:
        """The class that the nodes run."""
        return self.job.extensions.method_class(self.spec)

    @property
    def by_link(self) -> bool:
        """Whether each link has a message and a reference of its own."""
        return bool(self.job.no_barrier or self.job.varying or issubclass(self.method, LinkMethod))

    @property
    def events_to_come(self) -> bool:
        return sum(event.planned for event in self.happened) < len(self.job.events)

    @cached_property
    def long_vectors(self) -> bool:
        """Whether nodes' vectors stay with their workers until the end."""
        spec = self.spec
        long = bool(spec.training or spec.formulation.dimension >= _LONG_FROM)
        return long and issubclass(self.method, Method) and not self.job.no_barrier

    @cached_property
    def weights(self) -> Floats:
        """Each entry's value in L."""
        return np.asarray(
            self.job.laplacian.data if keeps_tuning(self.method) else self.graph.weights
        )

    @cached_property
    def schedule(self) -> Schedule:
        settings = self.job.settings
        if self.spec.training:
            # Each check is a point of the curve, and a short run needs some too.
            step = stride(settings.rounds or 1 << 62, per_octave=4, most=CHECK_STRIDE)
            return Schedule(0, self.spec.rounds, step)
        if self.job.evaluator is None:
            return Schedule(0, self.spec.rounds)
        samples = settings.samples
        if samples is None:
            costly = self.long_vectors and settings.runtime != "sim" and not settings.callback
            samples = 0 if costly else _USUAL_SAMPLES
        least = _SAMPLES_FOR_A_TARGET if settings.target_gap else 0
        return Schedule(max(samples, least), self.spec.rounds)

    @cached_property
    def saved_rounds(self) -> Ints:
        """The round in which each node last ran, at the start of the stage, or else -1."""
        members = Membership(self.job.topology, self.job.events)
        rounds, since = np.full(self.job.topology.size, -1), 0
        for event in (*self.happened, None):
            if (round_ := event.round if event else self.first_round) > since:
                rounds[members.present] = since = round_
            if event:
                members.apply(event)
        return rounds


def keeps_tuning(method: type[BaseMethod]) -> bool:
    return issubclass(method, LinkMethod) and method.keeps_tuning


def make_stage(
    job: Job, spec: RunSpec, history: History, graph: StageGraph, whole: Timetable | None = None
) -> Stage:
    """The stage that follows `history`, whose events have left this `graph`.

    `spec` is as a checkpoint keeps it, and `whole` is that checkpoint's timetable.
    """
    method, happened = job.extensions.method_class(spec), tuple(history.happened)
    waiting = job.events[sum(event.planned for event in happened) :]
    end = min([spec.rounds, *(event.round for event in waiting[:1])])
    parameters, share, lasts = spec.tuning.parameters, 1.0, math.inf
    if issubclass(method, LossTolerantMethod):
        share, lasts = method.rho_share(parameters, history.exchanges)
        parameters = parameters | {"rho": parameters["rho"] * share}
        end = end if job.no_barrier else int(min(end, history.rounds + lasts))
    since, absent = happened[-1].round if happened else 0, job.topology.size - len(graph.present)
    # A network in parts can reach no `--target-gap`, so its residuals are held to that.
    target = job.settings.target_gap if graph.split else None
    spec = replace(
        spec,
        formulation=replace(spec.formulation, absent=absent) if absent else spec.formulation,
        tuning=replace(spec.tuning, parameters=parameters, since=since),
        rounds=end,
        tolerance=spec.tolerance or target or 0.0,
        biased=issubclass(method, Method) and (job.no_barrier or not graph.balanced),
    )
    timetable = whole if whole and graph.whole else timetable_of(method, job, graph)
    return Stage(
        job, graph, spec, timetable, history.rounds, happened, history.exchanges + lasts, share
    )


def stage_at(job: Job, checkpoint: Checkpoint) -> Stage:
    """The stage that the checkpoint was made in."""
    history = checkpoint.history
    graph = StageGraph(job, history.happened)
    return make_stage(job, checkpoint.spec, history, graph, checkpoint.timetable)


def timetable_of(method: type[BaseMethod], job: Job, graph: StageGraph) -> Timetable | None:
    """Each part of the graph has a timetable of its own."""
    entries = job.entries
    if not issubclass(method, LinkMethod):
        uses_all = graph.whole and not (job.one_way or job.varying or job.no_barrier)
        return None if uses_all else Timetable.always(graph.hears[entries.reverse])
    whole, sending = Timetable.always(np.zeros(len(entries), bool)), graph.hears[entries.reverse]
    for part in graph.parts:
        own = entries.of(part)
        own = own[sending[own]]
        ends = (np.searchsorted(part, each[own]) for each in (entries.rows, entries.columns))
        if len(own):
            table = method.timetable(len(part), *ends)
            whole.first[own], whole.period[own] = table.first, table.period
    return whole


def due_events(
    job: Job, history: History, without_worker: Collection[int], silent: LinkSet
) -> list[Event]:
    """The events that take effect now: those planned, then lost workers and silent links."""
    happened, round_, topology = history.happened, history.rounds, job.topology
    waiting = job.events[sum(event.planned for event in happened) :]
    due = [event._replace(round=round_) for event in waiting if event.round <= round_]
    if not (happened or without_worker or silent):
        return due
    members = Membership(topology, job.events, happened)
    lacking = np.isin(np.arange(topology.size), list(without_worker))
    for node in np.flatnonzero(lacking != members.without_worker).tolist():
        due.append(Event(round_, LEAVE if lacking[node] else JOIN, node, planned=0))
    keys = pair_keys(np.array(list(silent), int).reshape(-1, 2), topology.size)
    down = np.isin(pair_keys(topology.edges, topology.size), keys)
    for edge in np.flatnonzero(down != members.silent).tolist():
        one, other = topology.edges[edge].tolist()
        due.append(Event(round_, DOWN if down[edge] else UP, one, other, planned=0))
    return due


def away(job: Job, history: History) -> set[int]:
    """The nodes that `--events` keeps out of the next stage."""
    if not job.events:
        return set()
    happened = history.happened + due_events(job, history, (), ())
    members = Membership(job.topology, job.events, [each for each in happened if each.planned])
    return set(np.flatnonzero(~members.present).tolist())


def links_to_make(stage: Stage) -> Bools:
    """For each entry of L: whether it is a link that this stage or a planned one may use."""
    job, entries = stage.job, stage.job.entries
    made = stage.graph.hears | stage.graph.hears[entries.reverse]
    if stage.events_to_come:
        members = Membership(job.topology, job.events, stage.happened)
        for event in job.events[sum(event.planned for event in stage.happened) :]:
            if event.kind in (JOIN, UP):
                members.apply(event)
        made[entries.links] = members.working[job.link_edges]
    return np.asarray(made)
