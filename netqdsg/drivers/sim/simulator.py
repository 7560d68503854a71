"""The driver for `sim`: it obeys the supervisor with nodes in this process, and with no sockets."""

from contextlib import ExitStack
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from netqdsg.blas import one_blas_thread
from netqdsg.drivers.hooks import Hooks
from netqdsg.drivers.sim.batched import BatchedNetwork, BroadcastNetwork, VaryingNetwork
from netqdsg.drivers.sim.isolated import IsolatedNetwork
from netqdsg.drivers.sim.network import SimulatedNetwork
from netqdsg.drivers.watcher import Watcher
from netqdsg.engine import orders
from netqdsg.engine.orders import Interrupted, RecoverableFault, Report, Saved, Update
from netqdsg.engine.outcome import Outcome
from netqdsg.engine.supervisor import Supervisor
from netqdsg.errors import InputError, NodeError, RunError, explain
from netqdsg.long_step import Abandoned, watched_by
from netqdsg.methods.broadcast_stepper import BROADCAST
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.plan.handover import handed_over
from netqdsg.plan.job import Job
from netqdsg.plan.prediction import quantizer_of
from netqdsg.plan.stage import Stage, stage_at
from netqdsg.plan.start_point import StartPoint
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.node_files import NodeFiles
from netqdsg.store.totals import Totals

if TYPE_CHECKING:
    from netqdsg.drivers.sim.timeline import PredictedTimeline

# Finding the node at fault makes a core for each node, at about a millisecond apiece.
_MOST_NODES_TO_REPLAY = 5000


def _lengths_vary(stage: Stage) -> bool:
    """Such messages do not fit in one array."""
    if stage.job.extensions.lengths_vary(stage.spec):
        return True
    # A method of the user's may make its own quantizer.
    return stage.job.extensions.has_plugin and quantizer_of(stage.job, stage.spec).variable_length


class Simulator:
    def __init__(self, job: Job, start_point: StartPoint, hooks: Hooks) -> None:
        self._job, self._start_point, self._hooks = job, start_point, hooks
        self._watcher = Watcher(hooks)
        self._statistics = PooledStatistics(job)
        self._network: SimulatedNetwork | None = None
        self._begun: tuple[Stage, Checkpoint] | None = None
        self._past = self._no_totals()
        """Of the stages that are over."""
        self._clamped = 0
        """In earlier stages, since the supervisor last gave a checkpoint to begin from."""
        self._first_round_at: float | None = None
        self._timeline: PredictedTimeline | None = None
        self._began, self._batched, self._limits = 0.0, False, ExitStack()

    def run(self) -> Outcome:
        """A failed run gives the last checkpoint that was kept."""
        keeps = self._hooks.keep is not None
        supervisor = Supervisor(self._job, saves=keeps, kept=keeps).run()
        with np.errstate(all="ignore"), self._limits:
            try:
                order = next(supervisor)
                while True:
                    try:
                        with watched_by(self._watcher):
                            answer = self.obey(order)
                    except Abandoned:
                        order = supervisor.throw(Interrupted())
                    except (RunError, RecoverableFault, Interrupted) as error:
                        order = supervisor.throw(error)
                    else:
                        order = supervisor.send(answer)
            except StopIteration as stop:
                outcome: Outcome = stop.value
        return replace(
            outcome,
            checkpoint=self._with_totals(outcome.checkpoint),
            first_round_at=self._first_round_at or perf_counter(),
            batched=self._batched,
        )

    def obey(self, order: orders.Order) -> Any:
        match order:
            case orders.Gather(latest):
                return orders.Gathered(self._job, latest or self._first_checkpoint())
            case orders.Survey(nodes):
                return self._statistics.moments(nodes)
            case orders.Describe(formulation, nodes):
                return self._statistics.traits(formulation, nodes)
            case orders.Compute(function):
                return function()
            case orders.Keep(checkpoint) if self._hooks.keep:
                self._hooks.keep(self._with_totals(checkpoint))
            case orders.Abort():
                self._end_stage()
                return orders.Aborted()
            case orders.Begin() | orders.Run() | orders.Pause():
                try:
                    return self._steer(order)
                except (InputError, MemoryError, Interrupted):
                    raise
                except Exception as error:
                    raise self._failure(error) from error
        return None

    def _steer(self, order: orders.Begin | orders.Run | orders.Pause) -> Update | None:
        if isinstance(order, orders.Begin):
            self._begin(order.stage, order.start, order.rounds_before)
            return None
        network, interrupt = self._network, self._hooks.interrupt
        assert network
        reports: list[Report | Saved] = []
        if isinstance(order, orders.Run):
            self._watcher.show(order.progress)
            if interrupt.is_set() or not len((report := network.advance()).timings):
                return Update(perf_counter(), (), interrupt.is_set())
            reports.append(report)
        else:
            while network.round < order.not_before:
                reports.append(network.advance())
            reports += network.settle()
        if order.save:
            snapshot = network.snapshot(final=isinstance(order, orders.Pause))
            snapshot = replace(snapshot, saturated=self._clamped + snapshot.saturated)
            reports.append(Saved(snapshot, network.stage.present))
        return Update(perf_counter(), reports, interrupt.is_set())

    def _begin(self, stage: Stage, start: Checkpoint | None, rounds_before: int) -> None:
        earlier = None if start or not stage.job.no_barrier else self._network
        if start:
            self._clamped = 0
        else:
            start = self._as_it_stands()
            self._clamped += start.saturated
            start = handed_over(start, stage.graph, stage)
        self._end_stage()
        self._begun, job = (stage, start), stage.job
        if link_method := issubclass(stage.method, LinkMethod):
            self._limits.enter_context(one_blas_thread())
        if job.no_barrier:
            from netqdsg.drivers.sim.virtual_time import VirtualTimeNetwork

            self._network = VirtualTimeNetwork(stage, start, earlier)
        elif link_method or job.settings.isolate or stage.spec.training or _lengths_vary(stage):
            self._statistics.release()
            self._network = IsolatedNetwork(stage, start)
        else:
            local = self._statistics.local(stage.spec.formulation, stage.present)
            self._network = (VaryingNetwork if job.varying else BroadcastNetwork)(
                stage, start, local
            )
            self._batched |= len(stage.present) > 1
        if job.settings.timeline:
            from netqdsg.drivers.sim.timeline import PredictedTimeline

            self._timeline = self._timeline or PredictedTimeline(job, start.totals.timeline)
            self._timeline.begin(self._network, rounds_before)
        self._began = perf_counter()
        self._first_round_at = self._first_round_at or self._began

    def _as_it_stands(self) -> Checkpoint:
        """The nodes' state now. `saturated` counts only this stage, and the history is stale."""
        assert self._network
        assert self._begun
        (stage, start), snapshot = self._begun, self._network.snapshot(False)
        history = replace(start.history, rounds=self._network.round, rho_share=stage.rho_share)
        return replace(start, saturated=0).advanced(snapshot, stage.present, history)

    def _end_stage(self) -> None:
        self._past, self._network = self._totals(), None
        self._limits.close()

    def _no_totals(self) -> Totals:
        return Totals.empty(len(self._job.entries), self._job.topology.size)

    def _totals(self) -> Totals:
        if not self._network:
            return self._past
        own = self._network.count_into(self._no_totals())
        own = replace(own, seconds=perf_counter() - self._began)
        if self._timeline:
            self._timeline.collect(self._network)
            self._began = perf_counter() - own.seconds  # To predict times is no part of a round.
        return self._past.plus(own)

    def _with_totals(self, checkpoint: Checkpoint) -> Checkpoint:
        own = self._totals()
        if self._timeline:
            own = replace(own, timeline=self._timeline.pieces)
        return replace(checkpoint, totals=checkpoint.totals.plus(own))

    def _first_checkpoint(self) -> Checkpoint:
        start = self._start_point.checkpoint(self._job, self._statistics)
        if not (start.on_disk and self._hooks.state_folder):
            return start
        # There are no workers to read their own files.
        stage, files = stage_at(self._job, start), NodeFiles(self._hooks.state_folder, start.run)
        entries, ran = self._job.entries, np.flatnonzero(stage.saved_rounds >= 0)
        try:
            parts = [files.read(node, int(stage.saved_rounds[node])) for node in ran.tolist()]
        except NodeError as error:
            raise self._failure(error) from None
        state, references = (NodeArrays.concatenate(each) for each in zip(*parts, strict=True))
        if BROADCAST in references.arrays:
            own = (entries.rows == entries.columns)[entries.of(ran)]
            references = NodeArrays({BROADCAST: references.arrays[BROADCAST][own]})
        outputs = start.outputs[ran] if start.state.arrays else state.arrays["x"]
        snapshot = Snapshot(state, references, outputs, 0)
        return replace(start, state=NodeArrays()).advanced(snapshot, ran, start.history)

    def _failure(self, error: Exception) -> Exception:
        """In the words that the other runtimes would give."""
        if not isinstance(error, RunError) and self._job.topology.size <= _MOST_NODES_TO_REPLAY:
            error = self._replayed() or error
        if not isinstance(error, NodeError):
            return RunError(explain(error))
        message = f"At {self._job.name_nodes(error.nodes)}: {error}"
        return InputError(message) if error.bad_input else RunError(message)

    def _replayed(self) -> NodeError | None:
        """One array cannot say whose row failed, so this tries the round again node by node."""
        if not self._begun or self._job.no_barrier:
            return None
        (stage, start), network = self._begun, self._network
        try:
            if isinstance(network, BatchedNetwork) and network.round > stage.first_round:
                stepper, history = network.stepper, replace(start.history, rounds=network.round)
                now = Snapshot(stepper.saved_state(), stepper.references(), stepper.state["x"], 0)
                start = start.advanced(now, stage.present, history)
                stage = replace(stage, first_round=network.round, change=None)
            isolated = IsolatedNetwork(stage, start)
            isolated.outputs()
            isolated.step()
            isolated.residuals()
        except NodeError as error:
            return error
        except (ValueError, IndexError):
            pass  # The state is too misshapen to be split among the nodes.
        return None
