"""What the supervisor reads in a neural network's checkpoints, and adds to them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.graph.membership import Membership
from netqdsg.methods.collecting import outputs_x, unpack_weights
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.methods.stepper import LINK_WEIGHTS, OWN_WEIGHTS
from netqdsg.plan.job import Job
from netqdsg.plan.stage import Stage
from netqdsg.problem.training import MODULE_STATE, TRAINER_STATE, TrainingTask, Weights
from netqdsg.store.checkpoint import Checkpoint


def has_diverged(state: NodeArrays) -> bool:
    """Whether any of these nodes has had a loss that was not finite."""
    return not np.isfinite(state.arrays["progress"][:, 0]).all()


def unpacked(stage: Stage, snapshot: Snapshot) -> Snapshot:
    """Under `--collect-bits`. The outputs also stand for x, where workers have kept that."""
    task, bits = stage.job.extensions.training, stage.job.settings.collected_width
    assert task
    weights = unpack_weights(
        snapshot.outputs, task.first_weights(stage.spec.tuning.seed)[None], bits
    )
    return replace(snapshot, state=snapshot.state.over(NodeArrays({"x": weights})), outputs=weights)


def collected_x(stage: Stage, checkpoint: Checkpoint) -> Floats:
    """Where x may be rounded as it is collected, `sim` must not use the exact one that it has."""
    is_output = stage.spec.training and outputs_x(stage.method)
    return checkpoint.outputs if is_output else checkpoint.state.arrays["x"]


def has_current_weights(checkpoint: Checkpoint) -> bool:
    """Workers that keep their state on disk send their weights only when they pause."""
    return "scores" in checkpoint.state.arrays


def joining_too_soon(job: Job, start: Checkpoint, without_worker: Collection[int]) -> set[int]:
    """The nodes that have a worker again, if `start` lacks their neighbours' weights."""
    if not (start.spec.training and start.history.events) or has_current_weights(start):
        return set()
    members = Membership(job.topology, job.events, start.history.happened)
    lacking = set(without_worker)
    if lacking.issuperset(np.flatnonzero(members.present).tolist()):
        return set()
    return set(np.flatnonzero(members.without_worker).tolist()) - lacking


def with_neighbours_weights(start: Checkpoint, before: Ints, stage: Stage) -> Checkpoint:
    """Gives each node that was not there `before` the mean of the weights of those that it hears.

    If they are all new too, it gets the mean over all nodes that stay.
    """
    joining, staying = np.setdiff1d(stage.present, before), np.intersect1d(stage.present, before)
    if not (len(joining) and len(staying) and has_current_weights(start)):
        return start
    entries, x, rows = stage.job.entries, collected_x(stage, start), []
    for node in joining:
        heard = np.intersect1d(entries.columns[stage.graph.hears & (entries.rows == node)], staying)
        rows.append(x[heard if len(heard) else staying].mean(axis=0, dtype=float))
    weights, size = np.array(rows, x.dtype), len(x)
    given = NodeArrays({OWN_WEIGHTS: weights}, {OWN_WEIGHTS: np.bincount(joining, minlength=size)})
    if stage.job.varying:
        given = given.over(_at_links(stage, joining, weights))
    return replace(start, state=given.over(start.state))


def _at_links(stage: Stage, joining: Ints, weights: Weights) -> NodeArrays:
    """From the first weights, a new link's references would take many rounds to catch up."""
    entries = stage.job.entries
    ends, degrees = entries.ends, entries.sizes - 1
    is_joining = np.isin(ends, joining)
    links = np.flatnonzero(is_joining.any(axis=1) & np.isin(ends, stage.present).all(axis=1))
    source = np.where(is_joining[links], ends[links], -1).max(axis=1)
    places = links - (np.cumsum(degrees) - degrees)[ends[links, 0]]
    rows = np.column_stack(
        [places.astype(weights.dtype), weights[np.searchsorted(joining, source)]]
    )
    counts = np.bincount(ends[links, 0], minlength=len(degrees))
    return NodeArrays({LINK_WEIGHTS: rows}, {LINK_WEIGHTS: counts})


def module_states(state: NodeArrays) -> list[bytes]:
    """Each node's. Between pauses, and in earlier releases, only its trainer's state has it."""

    def of(node: int, key: str) -> bytes:
        return state.rows_of(key, np.array([node])).tobytes() if key in state.arrays else b""

    nodes = range(len(state.arrays["x"]))
    return [of(node, MODULE_STATE) or of(node, TRAINER_STATE) for node in nodes]


def asks_nodes_for_scores(job: Job, last: Checkpoint) -> bool:
    """Whether the mean model must go to the held-out rows, since only their workers load them."""
    task, settings = job.extensions.training, job.settings
    apart = task and task.loads_at_nodes and settings.runtime != "sim"
    return bool(apart and settings.test_fraction and last.is_worth_keeping)


def mean_model(task: TrainingTask, last: Checkpoint, present: Ints) -> tuple[Weights, bytes]:
    return task.mean_model(last.spec.tuning.seed, last.outputs, module_states(last.state), present)
