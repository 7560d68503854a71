"""The short second run that `--standard-errors` adds, on the same nodes and links."""

from copy import copy
from dataclasses import replace

import numpy as np

from netqdsg.methods import information
from netqdsg.plan.extensions import Extensions
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint
from netqdsg.protocol.schedule import Schedule
from netqdsg.store.checkpoint import Checkpoint


def summation_of(job: Job, last: Checkpoint, status: str) -> tuple[Job, Checkpoint] | None:
    """The job that sums the Hessians at the run's answer, and its start, if one is wanted."""
    unfinished = status in ("failed", "interrupted", "diverged")
    if not job.settings.standard_errors or unfinished or not np.isfinite(last.outputs).all():
        return None
    second, rounds = copy(job), max(job.tree.height, 1)
    second.settings, second.extensions = replace(job.settings, target_gap=None), Extensions()
    second.spec = replace(
        job.spec,
        method=information.NAME,
        quantizer=None,
        formulation=replace(job.spec.formulation, start=last.outputs.mean(axis=0)),
        rounds=rounds,
        tolerance=0.0,
    )
    second.schedule = Schedule(0, rounds)
    vars(second).pop("timetable", None)
    return second, StartPoint(last.run).checkpoint(second)
