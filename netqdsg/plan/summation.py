"""The short stage that `--standard-errors` adds, on the nodes and links that the run ended with."""

from dataclasses import replace

import numpy as np

from netqdsg.methods.spec import STANDARD_ERRORS
from netqdsg.plan.extensions import Extensions
from netqdsg.plan.stage import Stage, timetable_of
from netqdsg.plan.start_point import StartPoint
from netqdsg.store.checkpoint import Checkpoint


def summation_of(ended: Stage, last: Checkpoint, status: str) -> tuple[Stage, Checkpoint] | None:
    """The stage that sums the Hessians at the run's answer, and its start, if one is wanted."""
    job, graph = ended.job, ended.graph
    if not job.settings.standard_errors or status in ("interrupted", "diverged") or graph.split:
        return None
    if not np.isfinite(outputs := last.outputs[graph.present]).all():
        return None
    # Every triangle must arrive, so a run with no barrier has a local one for this.
    barrier = "local" if job.no_barrier else job.settings.barrier
    settings = replace(job.settings, target_gap=None, barrier=barrier)
    job = replace(job, settings=settings, extensions=Extensions(), evaluator=None, varying=None)
    spec = replace(
        ended.spec,
        method=STANDARD_ERRORS,
        quantizer=None,
        formulation=replace(ended.spec.formulation, start=outputs.mean(axis=0)),
        tuning=replace(ended.spec.tuning, since=0),
        tolerance=0.0,
        biased=False,
    )
    timetable = timetable_of(job.extensions.method_class(spec), job, graph)
    assert timetable
    rounds = int(timetable.first.max(initial=0)) + 1
    # Under masks that is up and down for the keys, and the sum goes up after them.
    spec = replace(spec, rounds=rounds + rounds // 2 if settings.mask else rounds)
    stage = Stage(replace(job, events=()), graph, spec, timetable)
    return stage, StartPoint(last.run).empty(job, spec, "")
