"""The first stage of a new run, for tests that drive its parts by hand."""

from netqdsg.api.prepare import prepare
from netqdsg.plan.stage import stage_at
from netqdsg.plan.start_point import StartPoint
from netqdsg.settings import Settings


def first_stage(problem, topology, **options):
    """The stage, and the checkpoint that it starts from."""
    job = prepare(problem, topology, Settings(**options))
    start = StartPoint("run").checkpoint(job)
    return stage_at(job, start), start
