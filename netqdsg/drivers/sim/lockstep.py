"""Runs all nodes in step, and watches them as the coordinator would."""

from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from time import perf_counter

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.sim.batched import BatchedNetwork
from netqdsg.drivers.sim.isolated import IsolatedNetwork
from netqdsg.drivers.sim.network import SimulatedNetwork
from netqdsg.engine.monitor import Monitor
from netqdsg.engine.node.link_step import one_blas_thread
from netqdsg.engine.outcome import Hooks, Outcome
from netqdsg.errors import InputError, NodeError, RunError, explain
from netqdsg.plan.job import Job
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.totals import Totals

# Between looks at Ctrl-C and the progress bar: short enough to feel prompt.
_SLICE_SECONDS = 0.2
# Finding the node at fault makes a core for each node, at about a millisecond apiece.
_MOST_NODES_TO_REPLAY = 5000


def simulate(job: Job, start: Checkpoint, hooks: Hooks) -> Outcome:
    """Runs the job from `start`. A failed run gives the last checkpoint that was kept."""
    isolated = job.settings.isolate or job.timetable is not None or job.spec.training is not None
    batched = not isolated and job.topology.size > 1
    monitor, schedule = Monitor(job, deepcopy(start.history), hooks), job.schedule
    network: SimulatedNetwork | None = None
    kept, began = start, perf_counter()
    try:
        with np.errstate(all="ignore"), one_blas_thread() if job.timetable else nullcontext():
            network = (IsolatedNetwork if isolated else BatchedNetwork)(job, start)
            began = perf_counter()
            save_at = began + job.settings.checkpoint_seconds
            while not monitor.status and not hooks.interrupt.is_set():
                monitor.history.add_rounds(_advance(network, schedule.next_report(network.round)))
                monitor.history.size_changes += network.size_changes()
                done = network.round
                residuals = network.residuals() if schedule.checks_at(done) else None
                outputs = network.outputs() if schedule.samples_at(done) else None
                monitor.observe(done, residuals, outputs, 0)
                if hooks.keep and perf_counter() > save_at:
                    hooks.keep(latest := _checkpoint(job, start, network, monitor, began))
                    kept, save_at = latest, perf_counter() + job.settings.checkpoint_seconds
            last = _checkpoint(job, start, network, monitor, began, final=True)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        return Outcome(kept, "failed", began, batched, _failure(job, start, network, error))
    return Outcome(last, monitor.status or "interrupted", began, batched)


def _advance(network: SimulatedNetwork, until: int) -> Floats:
    """Runs at least one round, and returns a row of `TIMING_COLUMNS` for each."""
    timings, now = [], perf_counter()
    deadline = now + _SLICE_SECONDS
    for _ in range(network.round, until):
        payload, framed = network.step()
        began, now = now, perf_counter()
        timings.append((now - began, 0.0, 0.0, payload, framed))
        if now > deadline:
            break
    return np.array(timings)


def _checkpoint(
    job: Job,
    start: Checkpoint,
    network: SimulatedNetwork,
    monitor: Monitor,
    began: float,
    final: bool = False,
) -> Checkpoint:
    history = deepcopy(monitor.history)
    totals = Totals.empty(len(job.entry_nodes), job.topology.size)
    totals.links[job.present_links, :4] = network.link_bytes()
    compute = history.rows[:, 0].sum() - start.history.rows[:, 0].sum()
    totals.nodes[job.present, :2] = network.round - start.round, compute
    totals = start.totals.plus(replace(totals, seconds=perf_counter() - began))
    last = start.advanced(network.round, network.snapshot(final), history, job.present)
    return replace(last, totals=totals)


def _failure(
    job: Job, start: Checkpoint, network: SimulatedNetwork | None, error: Exception
) -> str:
    if not isinstance(error, RunError) and job.topology.size <= _MOST_NODES_TO_REPLAY:
        error = _replayed(job, start, network) or error
    return failure_of(job, error)


def failure_of(job: Job, error: Exception) -> str:
    """The words that the other runtimes would give. Bad input is raised, as there."""
    if not isinstance(error, NodeError):
        return explain(error)
    message = f"At {job.name_nodes(error.nodes)}: {error}"
    if error.bad_input:
        raise InputError(message) from error
    return message


@np.errstate(all="ignore")
def _replayed(job: Job, start: Checkpoint, network: SimulatedNetwork | None) -> NodeError | None:
    """One array cannot say whose row failed, so this tries the round again node by node."""
    if isinstance(network, BatchedNetwork):
        state, references = network.stepper.save()
        start = replace(start, round=network.round, state=state, references=references)
    try:
        isolated = IsolatedNetwork(job, start)
        isolated.outputs()
        isolated.step()
        isolated.residuals()
    except NodeError as error:
        return error
    except (ValueError, IndexError):
        pass  # The state is too misshapen to be split among the nodes.
    return None
