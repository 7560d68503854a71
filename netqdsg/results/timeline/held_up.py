"""Which node or link held the others up most.

In each round, the slowest node is charged the time that it computed for longer than the median
node. The slowest link is charged in the same way, for the time that a receiver waited for a
message which was already on its way.
"""

from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.plan.job import Job
from netqdsg.results.timeline.join import UNKNOWN, Table, rows_of

# Times are rounded to microseconds, so that equal durations can differ by this much.
_ROUNDING = 2


def held_up_by(job: Job, messages: Table, steps: Table) -> dict[str, Any] | None:
    """None if nothing was slower than the rest."""
    if not len(steps["node"]) or job.topology.size == 1:
        return None
    topology = job.topology
    timed = rows_of(messages, (messages["sent"] != UNKNOWN) & (messages["received"] != UNKNOWN))
    waited_from = timed["sent"]
    if not job.no_barrier:
        receivers = job.entries.ends[timed["link"], 1]
        waited_from = np.maximum(waited_from, _own_sending(timed, receivers, steps, topology.size))
    flights, waits = timed["received"] - timed["sent"], timed["received"] - waited_from
    edges = job.link_edges[timed["link"]]
    by_node = _charges(steps, steps["node"], steps["computing"], steps["computing"], topology.size)
    by_edge = _charges(timed, edges, waits, flights, len(topology.edges))
    charges = np.concatenate([by_node, by_edge])
    worst, whole = int(charges.argmax()), int(steps["ended"].max() - steps["began"].min())
    if not (charge := min(float(charges[worst]), whole)):
        return None
    names, is_node = topology.names, worst < topology.size
    return {
        "node": names[worst] if is_node else None,
        "link": None if is_node else [names[x] for x in topology.edges[worst - topology.size]],
        "seconds": charge / 1e6,
        "share": charge / whole,
    }


def _rounds(table: Table) -> Ints:
    """A round that was run again after a fault is another one."""
    return table["round"] * 2**20 + table["epoch"]


def _own_sending(messages: Table, receivers: Ints, steps: Table, nodes: int) -> Ints:
    """When each receiver had sent its own messages of that round, or 0 if that is unknown."""
    rounds, own = np.unique(
        np.concatenate([_rounds(steps), _rounds(messages)]), return_inverse=True
    )
    moments, count = np.zeros((len(rounds), nodes), int), len(steps["node"])
    moments[own[:count], steps["node"]] = steps["sent"]
    return np.asarray(moments[own[count:], receivers])


def _charges(table: Table, owners: Ints, times: Ints, usual: Ints, count: int) -> Floats:
    """For each owner: by how much it exceeded the median of `usual`, where it was the slowest."""
    if not len(times):
        return np.zeros(count)
    order = np.lexsort((times, rounds := _rounds(table)))
    slowest = order[np.diff(rounds[order], append=-1) != 0]
    excess = times[slowest] - np.quantile(usual, 0.5, method="lower")
    return np.bincount(owners[slowest], excess * (excess > _ROUNDING), count).astype(float)
