"""Recognizes the user's own objectives, which have no rows to hash, by their values."""

import contextlib

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import RunError
from netqdsg.noise import Noise, Purpose
from netqdsg.problem.custom import LocalCustom, call
from netqdsg.problem.formulation import Formulation

# Nothing is known of the variables' size, so the points lie at three distances, both ways.
# Checkpoints hold the values there: to change the points is to change the format.
_DISTANCES = (0.0, 0.01, -0.01, 1.0, -1.0, 100.0, -100.0)


@np.errstate(all="ignore")
def probe(local: LocalCustom, formulation: Formulation) -> Floats:
    """Each node's value at a few fixed points of the constraint set; NaN where it has none."""
    noise = Noise(0, Purpose.PROBE, np.arange(len(_DISTANCES)))
    directions = noise.uniform(0, formulation.dimension) + 0.5
    points = formulation.constraint.project(directions * np.array(_DISTANCES)[:, None])
    values = np.full((len(local.nodes), len(points)), np.nan)
    for node, objective in enumerate(local.objectives):
        for place, point in enumerate(points):
            # The run itself may never go there, so an error here is no fault.
            with contextlib.suppress(RunError):
                values[node, place] = call(objective, node, "value", point)
    return values


@np.errstate(all="ignore")
def changed_nodes(saved: Floats, now: Floats) -> Ints:
    """The nodes whose probes differ by more than another processor's rounding could explain.

    That is a millionth of the change from the first point, which float32 code stays within, plus
    the last digits of any constant that was added.
    """
    allowed = 1e-6 * np.abs(saved - saved[:, :1]) + 1e-13 * np.abs(saved)
    same = (np.abs(now - saved) <= allowed) | ~(np.isfinite(now) | np.isfinite(saved))
    return np.flatnonzero(~same.all(axis=1))
