"""What a result says about a network that changed."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.graph.membership import DOWN, EVENT_NAMES, JOIN, LEAVE, NO_PEER
from netqdsg.inputs.wording import counted
from netqdsg.plan.job import Job
from netqdsg.plan.stage import Stage
from netqdsg.plan.stage_graph import StageGraph
from netqdsg.problem.evaluator import Evaluator
from netqdsg.store.history import History

Judges = Callable[[int], Evaluator | None]
"""For a round of the curve: what knows the optimum of those who were present then."""
# Each set of nodes has an optimum of its own, which takes a central solve.
_MOST_EARLIER_OPTIMA = 32


def final_parts(stage: Stage) -> list[Ints]:
    """Those of the last stage. A function of `--varying` may leave more than the topology does."""
    if not stage.job.extensions.varying:
        return stage.graph.parts
    return stage.graph.parts_in_rounds(stage.spec.tuning.since, stage.first_round)


def described(stage: Stage, parts: list[Ints]) -> dict[str, Any]:
    """The result's `present`, `events` and `parts`."""
    names = stage.job.topology.names
    events = [
        {
            "round": event.round,
            "event": EVENT_NAMES[event.kind],
            "node": names[event.node],
            "peer": None if event.peer == NO_PEER else names[event.peer],
            "cause": "events" if event.planned else "worker" if event.peer == NO_PEER else "link",
        }
        for event in stage.happened
    ]
    return {
        "present": [names[node] for node in stage.present.tolist()],
        "events": events,
        "parts": [[names[node] for node in part] for part in parts] if parts[1:] else None,
    }


def with_starting_points(stage: Stage, points: Floats) -> Floats:
    """A node that is absent and never ran is still where it would have started."""
    start = stage.spec.formulation.start
    never_ran = np.isnan(points[:, 0])
    never_ran[stage.present] = False
    return np.where(never_ran[:, None], 0.0 if start is None else start, points)


def judges(job: Job, history: History, final: Evaluator | None) -> Judges:
    """`final` is that of the nodes that are there at the end, if they have a central optimum."""
    changes = [event for event in history.happened if event.kind in (LEAVE, JOIN)]
    rounds = [event.round for event in changes]

    @cache
    def after_changes(count: int) -> Evaluator | None:
        if count == len(changes):
            return final
        too_many = after_changes.cache_info().currsize >= _MOST_EARLIER_OPTIMA
        if too_many or (job.rows and not final):
            return None
        return job.among(StageGraph(job, changes[:count]).present).evaluator

    def at(round_: int) -> Evaluator | None:
        return final if round_ == history.rounds else after_changes(bisect_left(rounds, round_))

    return at


def split_warning(job: Job, parts: list[Ints]) -> str | None:
    if not parts[1:]:
        return None
    smaller = "; ".join(map(job.name_nodes, parts[1:4])) + "; and more" * (len(parts) > 4)
    cause = "The links in use leave the nodes in" if job.varying else "The network has split into"
    return (
        f"{cause} {len(parts):,} parts, and each has fitted only its own rows, "
        f"so there is no common answer. Cut off from the largest, of "
        f"{counted(len(parts[0]), 'node')}: {smaller}. Keep a node or a link between them."
    )


def loss_warning(job: Job, history: History) -> str | None:
    """Where nodes are missing that the user did not mean to leave out."""
    latest = {
        event.node: event
        for event in history.happened
        if not event.planned and event.peer == NO_PEER
    }
    if not (lost := sorted(node for node, event in latest.items() if event.kind == LEAVE)):
        return None
    since = min(latest[node].round for node in lost)
    return (
        f"The answer leaves out {job.name_nodes(lost)}, which had no worker from round "
        f"{since:,} on."
    )


def silence_warning(job: Job, history: History) -> str | None:
    latest = {each.subject: each for each in history.happened if not each.planned}
    if not (down := [each for each in latest.values() if each.kind == DOWN]):
        return None
    more = f" So were {len(down) - 1:,} more." * (len(down) > 1)
    return (
        f"The link between {job.name_nodes(down[0].subject)} stayed silent, and was taken down in "
        f"round {down[0].round:,}.{more}"
    )
