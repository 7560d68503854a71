"""Runs one stage with no barrier in virtual time, and watches it as the coordinator would."""

from copy import deepcopy
from dataclasses import replace
from time import perf_counter

import numpy as np

from netqdsg.drivers.sim.lockstep import failure_of
from netqdsg.drivers.sim.virtual_time import VirtualTimeNetwork
from netqdsg.engine.async_monitor import AsyncMonitor
from netqdsg.engine.node.link_step import one_blas_thread
from netqdsg.engine.outcome import Hooks, Outcome
from netqdsg.errors import InputError
from netqdsg.plan.job import Job
from netqdsg.protocol.messages import Poll
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.totals import DELIVERY_COLUMNS, Totals


def simulate_asynchronously(job: Job, start: Checkpoint, hooks: Hooks) -> Outcome:
    """As `lockstep.simulate`."""
    monitor, kept, began = AsyncMonitor(job, deepcopy(start.history), hooks), start, perf_counter()
    _, earlier_seconds, earlier_bytes = (start.history.simulated or [[0, 0.0, 0.0]])[-1]
    try:
        with np.errstate(all="ignore"), one_blas_thread():
            network = VirtualTimeNetwork(job, start)
            began = perf_counter()
            save_at = began + job.settings.checkpoint_seconds
            while not monitor.status and not hooks.interrupt.is_set():
                poll = monitor.poll() if _advance(network, monitor, hooks) else Poll(0, False)
                answers = [network.nodes.answer(poll)]
                monitor.count(answers, perf_counter() - began)
                monitor.keep_pace(answers, network.now)
                network.limit_pace(monitor.shortest_step)
                monitor.history.add_simulated(
                    earlier_seconds + network.now, earlier_bytes + network.model.wire_bytes
                )
                monitor.judge(answers, slice(None), 0)
                if hooks.keep and perf_counter() > save_at:
                    hooks.keep(latest := _checkpoint(job, start, network, monitor, began))
                    kept, save_at = latest, perf_counter() + job.settings.checkpoint_seconds
            last = _checkpoint(job, start, network, monitor, began)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        return Outcome(kept, "failed", began, False, failure_of(job, error))
    return Outcome(last, monitor.status or "interrupted", began, False)


def _advance(network: VirtualTimeNetwork, monitor: AsyncMonitor, hooks: Hooks) -> bool:
    """Runs until a poll is due, unless the user asks to stop first."""
    for round_ in range(monitor.history.rounds, monitor.next_poll):
        if hooks.interrupt.is_set():
            return False
        network.run(monitor.steps_until(round_ + 1))
    return True


def _checkpoint(
    job: Job, start: Checkpoint, network: VirtualTimeNetwork, monitor: AsyncMonitor, began: float
) -> Checkpoint:
    history, nodes, seconds = deepcopy(monitor.history), network.nodes, perf_counter() - began
    totals = Totals.empty(len(job.entry_nodes), job.topology.size)
    deliveries, real = np.zeros((len(totals.links), len(DELIVERY_COLUMNS))), job.present_links
    totals.links[real, :4] = np.concatenate([core.link_counts() for core in nodes.cores])
    deliveries[real] = np.concatenate([core.deliveries() for core in nodes.cores])
    totals.nodes[job.present] = nodes.node_totals(seconds)
    totals = start.totals.plus(replace(totals, seconds=seconds, deliveries=deliveries))
    last = start.advanced(history.rounds, nodes.snapshot(), history, job.present)
    return replace(last, totals=totals)
