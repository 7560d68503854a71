"""What each node was doing, as slices of time with no gaps between them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.protocol.timeline import STEP_TIMES
from netqdsg.results.result import Result

ACTIVITIES = ("between rounds", "computing", "waiting for neighbours", "waiting at the barrier")
_UP_TO_EACH_STEP_TIME = np.array([0, 1, 2, 3, 1])


class Slices(NamedTuple):
    """By node, and then in order of time. An `activity` is a place in `ACTIVITIES`."""

    node: Ints
    round: Ints
    activity: Ints
    start: Floats
    end: Floats


def node_numbers(result: Result, names: NDArray[np.str_]) -> Ints:
    order = np.argsort(result.node)
    return np.asarray(order[np.searchsorted(result.node[order], names)])


def slices_of(result: Result) -> Slices:
    """From 0 to the end of each node's last round.

    Those that take no time are left out, but every round has one for computing.
    """
    steps = result.records["steps"]
    nodes = node_numbers(result, steps["node"])
    order = np.argsort(nodes, kind="stable")
    node, round_ = (np.repeat(each[order], len(STEP_TIMES)) for each in (nodes, steps["round"]))
    end = np.column_stack([steps[name][order] for name in STEP_TIMES]).ravel().astype(float)
    start = np.where(np.diff(node, prepend=-1) == 0, np.roll(end, 1), 0.0)
    activity, kept = np.tile(_UP_TO_EACH_STEP_TIME, len(order)), end > start
    by_step = kept.reshape(-1, len(STEP_TIMES))
    by_step[:, -1] |= ~by_step[:, 1]
    return Slices(node[kept], round_[kept], activity[kept], start[kept], end[kept])
