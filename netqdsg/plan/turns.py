"""Which workers may skip the barrier in their idle rounds, and which rounds those are."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.methods.timetable import VaryingTimetable
from netqdsg.plan.stage import Stage
from netqdsg.protocol.barrier import SOON, Turn


def may_skip(stage: Stage, nodes: Ints) -> bool:
    """For a worker whose nodes that are present are these."""
    job, timetable = stage.job, stage.timetable
    # A timeline shows each node's wait in each round, and a slow node is never idle.
    if not timetable or job.settings.barrier != "global" or job.settings.timeline:
        return False
    if job.network and job.network.slow[nodes].any():
        return False
    own = job.entries.of(nodes)
    ways = np.concatenate([own, job.entries.reverse[own]])
    used = timetable.used[ways]
    # Nothing else would keep a node with no link from running far ahead.
    if not np.isin(nodes, job.entries.rows[np.tile(own, 2)[used]]).all():
        return False
    if job.varying:
        # Several nodes are seldom idle together, and the user's function is the workers' to call.
        return len(nodes) == 1 and not job.extensions.varying
    return bool((timetable.period[ways[used]] > 1).all())


def turns(stage: Stage, skipping: Mapping[int, Ints]) -> Callable[[int], Turn]:
    """From a round to its `Turn`, given the nodes of each worker that skips."""
    entries = stage.job.entries
    assert stage.timetable
    heard = stage.timetable.take(entries.reverse[entries.links])
    heard = heard.starting_at(stage.spec.tuning.since)
    if stage.job.varying:
        graph, directions = stage.graph.rounds(stage.spec.rounds), stage.graph.link_directions
        heard = VaryingTimetable(heard.first, heard.period, graph, directions)
    hosts = np.full(stage.job.topology.size, -1)
    for worker, nodes in skipping.items():
        hosts[nodes] = worker
    receivers, senders = hosts[entries.ends.T]

    @lru_cache(maxsize=2 * SOON)
    def turn(round_: int) -> Turn:
        due = heard.due(round_)
        return Turn(*(set(each[due].tolist()) - {-1} for each in (senders, receivers)))

    return turn
