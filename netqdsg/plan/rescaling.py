"""Standardizes again when those who are present have columns of quite another size.

A departed node's wild values would otherwise leave a column all but flat in the solver's
variables, where neither the method nor the stopping rule would notice its coefficient.
"""

from dataclasses import replace

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.scaling import Moments, Scaling
from netqdsg.store.checkpoint import Checkpoint

# Set by judgement: up to here curvatures are off by at most 16 times, which only costs rounds.
_MOST_DRIFT = 4.0


def needs_rescaling(old: Formulation, moments: Moments) -> Formulation | None:
    """The formulation for the nodes with these moments, if it is far from the one in use."""
    if not moments.counts.any():
        return None
    new = Formulation.from_moments(old.model, moments, old.bounded)
    mean, variance = (each[:-1] for each in moments.pooled())
    # A column that is now constant has no coefficient to find.
    varies = np.tile(variance > np.square(1e-13 * mean), old.model.slope_sets)
    sizes = _sizes(new, varies) / _sizes(old, varies)
    shifts = _centres(new.scaling, varies) - _centres(old.scaling, varies)
    spreads = np.append(new.scaling.scales[varies], new.scaling.target_scale)
    if max(sizes.max(), 1 / sizes.min(), np.abs(shifts / spreads).max()) <= _MOST_DRIFT:
        return None
    return replace(new, nodes=old.nodes)


def _sizes(formulation: Formulation, varies: Bools) -> Floats:
    scaling, natural = formulation.scaling, formulation.natural[: len(varies)]
    overall = [scaling.target_scale, scaling.mean_weight]
    return np.concatenate([scaling.scales[varies], natural[varies], overall])


def _centres(scaling: Scaling, varies: Bools) -> Floats:
    return np.append(scaling.centres[varies], scaling.target_centre)


def rescaled(start: Checkpoint, formulation: Formulation, present: Ints) -> Checkpoint:
    """The checkpoint in the new variables. The nodes present start afresh, and others keep x."""
    start = replace(start, history=replace(start.history, rho_share=1.0))
    if not start.has_state:
        return start
    nodes, old = formulation.nodes, start.spec.formulation.scaling
    x = np.full((nodes, formulation.dimension), np.nan)
    if start.state.arrays:
        x = formulation.scaling.variables(old.coefficients(start.outputs))
        x[present] = np.nan
    state = NodeArrays({"x": x})
    return replace(start, state=state, references=NodeArrays(), outputs=x, on_disk=False)
