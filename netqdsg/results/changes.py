"""What a result says about a network that changed."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.graph.membership import EVENT_NAMES, JOIN, LEAVE, NO_PEER
from netqdsg.inputs.wording import counted
from netqdsg.plan.job import Job
from netqdsg.plan.stages import after
from netqdsg.store.history import History

Gap = Callable[[float], float | None]
# Each set of nodes has an optimum of its own, which takes a central solve.
_MOST_EARLIER_OPTIMA = 32


def described(job: Job, history: History) -> dict[str, Any]:
    """The result's `present`, `events` and `parts`."""
    names, parts = job.topology.names, job.stage.parts if job.stage else []
    events = [
        {
            "round": event.round,
            "event": EVENT_NAMES[event.kind],
            "node": names[event.node],
            "peer": None if event.peer == NO_PEER else names[event.peer],
            "cause": "events" if event.planned else "worker",
        }
        for event in history.happened
    ]
    return {
        "present": [names[node] for node in job.present.tolist()],
        "events": events,
        "parts": [[names[node] for node in part] for part in parts] if parts[1:] else None,
    }


def with_starting_points(job: Job, points: Floats) -> Floats:
    """A node that is absent and never ran is still where it would have started."""
    start = job.spec.formulation.start
    never_ran = np.isnan(points[:, 0])
    never_ran[job.present] = False
    return np.where(never_ran[:, None], 0.0 if start is None else start, points)


def gaps(job: Job, history: History, final: Gap) -> Callable[[int], Gap]:
    """For a round of the curve: the gap to the optimum of those who were present then."""
    changes = [event for event in history.happened if event.kind in (LEAVE, JOIN)]
    rounds = [event.round for event in changes]

    @cache
    def after_changes(count: int) -> Gap:
        if count == len(changes):
            return final
        too_many = after_changes.cache_info().currsize >= _MOST_EARLIER_OPTIMA
        evaluator = None if too_many else after(job, changes[:count]).evaluator
        return evaluator.gap if evaluator and final(0.0) is not None else lambda value: None

    def at(round_: int) -> Gap:
        return final if round_ == history.rounds else after_changes(bisect_left(rounds, round_))

    return at


def split_warning(job: Job) -> str | None:
    if not (job.stage and job.stage.parts[1:]):
        return None
    parts = job.stage.parts
    smaller = "; ".join(map(job.name_nodes, parts[1:4])) + "; and more" * (len(parts) > 4)
    return (
        f"The network has split into {len(parts):,} parts, and each has fitted only its own rows, "
        f"so there is no common answer. Cut off from the largest, of "
        f"{counted(len(parts[0]), 'node')}: {smaller}. Keep a node or a link between them."
    )


def loss_warning(job: Job, history: History) -> str | None:
    """Where nodes are missing that the user did not mean to leave out."""
    latest = {event.node: event for event in history.happened if not event.planned}
    if not (lost := sorted(node for node, event in latest.items() if event.kind == LEAVE)):
        return None
    since = min(latest[node].round for node in lost)
    return (
        f"The answer leaves out {job.name_nodes(lost)}, which had no worker from round "
        f"{since:,} on."
    )
