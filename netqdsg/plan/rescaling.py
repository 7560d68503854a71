"""Standardizes again when those who are present have columns of quite another size.

A departed node's wild values would otherwise leave a column all but flat in the solver's
variables, where neither the method nor the stopping rule would notice its coefficient.
"""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.methods.edge_admm import EdgeAdmm
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.spec import make_spec
from netqdsg.plan.job import Job
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import LocalRows
from netqdsg.problem.scaling import Moments, Scaling
from netqdsg.problem.traits import Traits
from netqdsg.store.checkpoint import Checkpoint

log = logging.getLogger("netqdsg")

# Set by judgement: up to here curvatures are off by at most 16 times, which only costs rounds.
_MOST_DRIFT = 4.0


def needs_rescaling(job: Job, start: Checkpoint, moments: Moments) -> Formulation | None:
    """The formulation for the nodes with these moments, if it is far from the one in use."""
    if not moments.counts.any():
        return None
    old, new = start.spec.formulation, Formulation.from_moments(job.model, moments, False)
    mean, variance = (each[:-1] for each in moments.pooled())
    # A column that is now constant has no coefficient to find.
    varies = np.tile(variance > np.square(1e-13 * mean), job.model.slope_sets)
    sizes = _sizes(new, varies) / _sizes(old, varies)
    shifts = _centres(new.scaling, varies) - _centres(old.scaling, varies)
    spreads = np.append(new.scaling.scales[varies], new.scaling.target_scale)
    if max(sizes.max(), 1 / sizes.min(), np.abs(shifts / spreads).max()) <= _MOST_DRIFT:
        return None
    return replace(new, nodes=old.nodes)


def _sizes(formulation: Formulation, varies: NDArray[np.bool_]) -> Floats:
    scaling, natural = formulation.scaling, formulation.natural[: len(varies)]
    overall = [scaling.target_scale, scaling.mean_weight]
    return np.concatenate([scaling.scales[varies], natural[varies], overall])


def _centres(scaling: Scaling, varies: NDArray[np.bool_]) -> Floats:
    return np.append(scaling.centres[varies], scaling.target_centre)


def rescaled(
    job: Job, start: Checkpoint, present: Ints, formulation: Formulation, traits: Traits
) -> Checkpoint:
    """Tunes the method again, from the `present` nodes' traits. Those nodes start afresh."""
    log.info(
        "From round %d the columns differ widely in size, so the fit starts again.", start.round
    )
    spec = make_spec(EdgeAdmm, job.facts_from(formulation, traits), job.settings)
    spec = replace(spec, rounds=start.spec.rounds, tolerance=start.spec.tolerance)
    history = replace(start.history, rule=replace(start.history.rule, first_value=spec.first_value))
    if not start.state.arrays:
        return replace(start, spec=spec, history=history)
    x = formulation.scaling.variables(start.spec.formulation.scaling.coefficients(start.outputs))
    x[present] = np.nan
    state = NodeArrays(
        start.state.arrays | {"x": x, "z": x[:0]}, start.state.counts | {"z": np.zeros(len(x), int)}
    )
    references = start.references.without_rows(len(x))
    history = replace(history, rho_share=1.0)
    return replace(start, spec=spec, history=history, state=state, references=references, outputs=x)


def rescaled_from_rows(job: Job, start: Checkpoint, present: Ints | None) -> Checkpoint:
    """Both steps, where this process has the rows. `present` is None if no node came or went."""
    if present is None or not job.rows:
        return start
    rows = job.rows.of(present)
    moments = Moments.of(rows, job.model.row_loss().ignores_outliers)
    if not (formulation := needs_rescaling(job, start, moments)):
        return start
    return rescaled(
        job, start, present, formulation, Traits.of(LocalRows(formulation, present, rows))
    )
