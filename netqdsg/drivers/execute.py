"""Runs a job on the runtime that its settings name, and imports no other."""

import logging

from netqdsg.drivers.endpoint import Endpoint
from netqdsg.drivers.hooks import Hooks
from netqdsg.engine.outcome import Outcome
from netqdsg.inputs.wording import counted
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint

log = logging.getLogger("netqdsg")


def execute(
    job: Job, start_point: StartPoint, hooks: Hooks, endpoint: Endpoint | None = None
) -> Outcome:
    """Runs the job to its end, or until `hooks` interrupts it.

    With an `endpoint` it waits for workers there, and otherwise it starts its own.
    """
    if job.events:
        log.info(
            "Read %s, the last in round %d.",
            counted(len(job.events), "event"),
            job.events[-1].round,
        )
    if job.settings.runtime == "sim":
        from netqdsg.drivers.sim.simulator import Simulator

        return Simulator(job, start_point, hooks).run()
    from netqdsg.drivers.coordinator.serve import coordinate

    return coordinate(job, start_point, hooks, endpoint)
