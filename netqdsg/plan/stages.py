"""Cuts a run of `edge-admm` into stages, at each event and each change of ρ.

Each stage runs as a job of its own, from the checkpoint that the last one ended with. Absent nodes
keep their numbers and their saved state, and a link that is out of use is never due.
"""

from collections.abc import Collection, Sequence
from copy import copy, deepcopy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import RunError
from netqdsg.graph.membership import JOIN, LEAVE, Event, Membership
from netqdsg.methods.edge_admm import EdgeAdmm
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.timetable import NEVER, Timetable
from netqdsg.plan.job import Job, Stage
from netqdsg.problem.evaluator import Evaluator
from netqdsg.protocol.link_codec import RECEIVED, SENT
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import History


def next_stage(
    job: Job, start: Checkpoint, without_worker: Collection[int] = ()
) -> tuple[Job, Checkpoint]:
    """What to run from `start`, and the checkpoint to run it from. Most methods have one stage."""
    if job.running_method is not EdgeAdmm:
        return job, start
    job = copy(job)
    job.spec = start.spec
    history, before = deepcopy(start.history), _members(job, start.history.happened)
    new = _due(job, start, without_worker)
    waiting = job.events[sum(event.planned for event in history.happened + new) :]
    if new:
        history.events += map(list, new)
        history.rule, history.reached_target = replace(history.rule, passes=0), False
        history.exchanges = 0
    members, parameters = _members(job, history.happened), job.spec.tuning.parameters
    if not members.present.any():
        raise RunError("No node that is present has a worker left.")
    history.rule = replace(history.rule, tolerance=_tolerance(job, members))
    history.rho_share, lasts = EdgeAdmm.rho_share(parameters, history.exchanges)

    staged = among(job, members)
    assert staged.stage
    staged.stage = replace(
        staged.stage, events_to_come=bool(waiting), exchanges=history.exchanges + lasts
    )
    end = min([job.spec.rounds, *(event.round for event in waiting[:1])])
    if not job.asynchronous:
        end = int(min(end, start.round + lasts))
    rho = parameters["rho"] * history.rho_share
    staged.spec = replace(
        job.spec,
        formulation=replace(job.spec.formulation, absent=int((~members.present).sum())),
        tuning=replace(job.spec.tuning, parameters=parameters | {"rho": rho}),
        rounds=end,
    )
    staged.schedule = replace(job.schedule, last=end)
    works = members.works(_link_ends(job))
    staged.timetable = _timetable(job, works)
    _note_idle_links(history, _link_ends(job)[~works], start.round)
    if start.state.arrays:
        start = _carried_over(job, start, before, start.history.rho_share / history.rho_share)
    return staged, replace(start, history=history)


def _due(job: Job, start: Checkpoint, without_worker: Collection[int]) -> list[Event]:
    """The events that take effect now."""
    happened = start.history.happened
    waiting = job.events[sum(event.planned for event in happened) :]
    due = [event._replace(round=start.round) for event in waiting if event.round <= start.round]
    lacking = np.isin(np.arange(job.topology.size), list(without_worker))
    for node in np.flatnonzero(lacking != _members(job, happened).without_worker).tolist():
        due.append(Event(start.round, LEAVE if lacking[node] else JOIN, node, planned=0))
    return due


def newly_present(job: Job, start: Checkpoint, without_worker: Collection[int] = ()) -> Ints | None:
    """The nodes of the next stage, unless they are those that the checkpoint was made for."""
    due = _due(job, start, without_worker) if job.running_method is EdgeAdmm else []
    if not (any(each.kind in (LEAVE, JOIN) for each in due) or (job.events and not start.round)):
        return None
    present = np.flatnonzero(_members(job, start.history.happened + due).present)
    return present if len(present) else None


def away(job: Job, start: Checkpoint) -> set[int]:
    """The nodes that `--events` keeps out of the next stage."""
    if not job.events:
        return set()
    planned = [each for each in start.history.happened + _due(job, start, ()) if each.planned]
    return set(np.flatnonzero(~_members(job, planned).present).tolist())


def goes_on(job: Job, last: Checkpoint, status: str | None) -> bool:
    """Whether another stage follows one that ended so, unless the user has asked to stop."""
    return status in ("finished", None) and last.round < job.spec.rounds


def after(job: Job, happened: Sequence[Event]) -> Job:
    """The job among the nodes that these events leave present."""
    return among(job, _members(job, happened)) if happened or job.events else job


def among(job: Job, members: Membership) -> Job:
    """A copy that judges answers by the rows of the members alone."""
    present, staged = np.flatnonzero(members.present), copy(job)
    staged.stage = Stage(present, members.parts(), job.spec.rounds, False, np.inf)
    if len(present) == job.topology.size:
        return staged
    if job.rows:
        staged.rows, staged.held_out = (
            rows and rows.only(present) for rows in (job.rows, job.held_out)
        )
        assert staged.rows
        staged.schema = job.schema.fitted_on(job.schema.categories_in(staged.rows.features))
    if job.evaluator:
        has_data = not staged.rows or len(staged.rows.target)
        pooled = job.evaluator.pooled
        staged.evaluator = Evaluator(job.model, pooled.only(present)) if has_data else None
    return staged


def _members(job: Job, happened: Sequence[Event]) -> Membership:
    return Membership(job.topology, job.events, happened)


def _tolerance(job: Job, members: Membership) -> float:
    """A network in parts can reach no `--target-gap`, so its residuals are held to that."""
    target = job.settings.target_gap if members.parts()[1:] else None
    return job.spec.tolerance or target or 0.0


def _link_ends(job: Job) -> Ints:
    """The node and the neighbour of each of `job.link_entries`."""
    return np.column_stack([job.entry_nodes, job.laplacian.indices])[job.link_entries]


def _timetable(job: Job, works: NDArray[np.bool_]) -> Timetable:
    assert job.timetable
    first = job.timetable.first.copy()
    first[job.link_entries[~works]] = NEVER
    return replace(job.timetable, first=first)


def _note_idle_links(history: History, idle: Ints, round_: int) -> None:
    """So that no time is predicted for them. Working links announce their sizes afresh."""
    earlier = np.array(history.size_changes, int).reshape(-1, 4)
    now = np.column_stack([np.full(len(idle), round_), idle, np.zeros(len(idle), int)])
    history.size_changes = np.vstack([earlier[earlier[:, 0] < round_], now]).ravel().tolist()


def _carried_over(job: Job, start: Checkpoint, before: Membership, stretch: float) -> Checkpoint:
    """Fits the state of each link to the new stage, in which ρ is `stretch` times smaller.

    A link's multiplier is ρ times the distance from x to z, or to a message. It stays as it is,
    unless the link was out of use, in which case it starts from 0.
    """
    ends, state = _link_ends(job), start.state
    first_links = np.cumsum(job.topology.degrees) - job.topology.degrees
    x = state.arrays["x"][ends[:, 0]]
    z, sent = x.copy(), np.zeros(x.shape)
    z[np.repeat(state.counts_of("z") > 0, job.topology.degrees)] = state.arrays["z"]
    rows = start.references.arrays["x"]
    owners = np.repeat(np.arange(job.topology.size), start.references.counts_of("x"))
    own = rows[:, 1] == SENT
    sent[first_links[owners[own]] + rows[own, 0].astype(int)] = rows[own, 2:]
    worked = before.works(ends)[:, None]
    if stretch != 1:
        z, sent = (np.where(worked, x + stretch * (each - x), each) for each in (z, sent))
    arrays = state.arrays | {"z": np.where(worked, z, x)}
    state = NodeArrays(arrays, state.counts | {"z": job.topology.degrees})
    places = np.arange(len(ends)) - first_links[ends[:, 0]]
    return replace(start, state=state, references=_at_both_ends(job, places, sent))


def _at_both_ends(job: Job, places: Ints, sent: Floats) -> NodeArrays:
    """Each receiver takes its sender's reference, so nodes need not be saved at one moment."""
    opposite = np.searchsorted(job.link_entries, job.reverse_entries[job.link_entries])
    rows = np.empty((len(sent), 2, 2 + sent.shape[1]))
    for direction, values in ((SENT, sent), (RECEIVED, sent[opposite])):
        rows[:, direction] = np.column_stack([places, np.full(len(sent), direction), values])
    return NodeArrays({"x": rows.reshape(-1, rows.shape[2])}, {"x": 2 * job.topology.degrees})
