"""`sim` with no barrier: the nodes' cores in virtual time, over links that lose and reorder."""

import heapq
import math
from dataclasses import replace
from itertools import count
from time import perf_counter

import numpy as np

from netqdsg.drivers.sim.isolated import whole_group
from netqdsg.drivers.sim.network import SLICE_SECONDS, SimulatedNetwork
from netqdsg.emulation.datagrams import DatagramModel
from netqdsg.emulation.replay import TraceClock, Traces
from netqdsg.engine.node.no_barrier_nodes import NoBarrierNodes
from netqdsg.engine.orders import Report
from netqdsg.engine.recorder import Recorder
from netqdsg.engine.step_counter import COUNTS_ONLY, StepCounter
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.stage import Stage
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.totals import DELIVERY_COLUMNS, Totals

# At one moment, frames arrive before any node acts.
_ARRIVE, _ACT = 0, 1
# So that nodes which step at the same moment do not see each other's results.
_LEAST_DELAY = 1e-6


class VirtualTimeNetwork(SimulatedNetwork):
    """One stage, from time 0. Computing takes no time, and all chance follows the seed.

    The traces go on from where they stood in `earlier`, or else at the checkpoint.
    """

    def __init__(
        self, stage: Stage, start: Checkpoint, earlier: SimulatedNetwork | None = None
    ) -> None:
        super().__init__(stage)
        self.now, self._order = 0.0, count()
        self.recorder: Recorder | None = None
        elapsed = start.history.simulated[-1][1] if start.history.simulated else 0.0
        if isinstance(earlier, VirtualTimeNetwork):
            elapsed = earlier.now - earlier.clock.origin
        self.clock: TraceClock = TraceClock(lambda: self.now, elapsed)
        job, entries = stage.job, stage.job.entries
        slow = job.network.slow[stage.present] if job.network else np.zeros(len(stage.present))
        self._slow: list[float] = slow.tolist()
        self.nodes = NoBarrierNodes(whole_group(stage, start), slow, stage.first_round, {})
        seed = f"{stage.spec.tuning.seed} {stage.first_round}"
        traces = Traces(job.network.traces if job.network else (), self.clock)
        self.model = DatagramModel(job.entry_settings, entries.rows, entries.columns, seed, traces)
        self._counter, self._began = StepCounter(stage), perf_counter()
        cores = self.nodes.cores
        rows = dict(zip(map(tuple, entries.ends.tolist()), entries.links.tolist(), strict=True))
        far_ends = {
            (core.neighbours[link], core.node): (place, link)
            for place, core in enumerate(cores)
            for link in core.working
        }
        self._routes = [
            {
                link: (rows[pair], *far_ends[pair])
                for link in core.working
                for pair in [(core.node, core.neighbours[link])]
            }
            for core in cores
        ]
        """By a node's place and link: the model's row, and the place and link at the far end."""
        self._queue: list[tuple[float, int, int, int, int, bytes]] = []
        self._alarms = [math.inf] * len(cores)
        for place in range(len(cores)):
            self._set_alarm(place)

    @property
    def round(self) -> int:
        return self._counter.round

    def advance(self) -> Report:
        counter, poll, began = self._counter, self._counter.poll(), perf_counter()
        last = counter.next_poll
        for round_ in range(counter.round + 1, last + 1):
            self.run(counter.steps_until(round_))
            if round_ < last and perf_counter() > began + SLICE_SECONDS:
                # The pace waits for the poll, so that the run does not depend on the real time.
                return Report(np.zeros((0, 5)))
        answers = [self.nodes.answer(poll)]
        report = counter.report(answers, slice(None), perf_counter() - self._began)
        counter.keep_pace(answers, self.now)
        self.nodes.set_pace(counter.pace())
        for place in range(len(self._alarms)):
            self._set_alarm(place)
        return replace(report, simulated=(self.now, self.model.wire_bytes))

    def settle(self) -> list[Report]:
        if self.nodes.steps < self._counter.steps_until(self.round + 1):
            return []
        seconds, answers = perf_counter() - self._began, [self.nodes.answer(COUNTS_ONLY)]
        report = self._counter.report(answers, slice(None), seconds)
        return [replace(report, simulated=(self.now, self.model.wire_bytes))]

    def snapshot(self, final: bool) -> Snapshot:
        return self.nodes.snapshot(final)

    def count_into(self, totals: Totals) -> Totals:
        cores, deliveries = self.nodes.cores, np.zeros((len(totals.links), len(DELIVERY_COLUMNS)))
        totals.links[self.links, :4] = np.concatenate([core.link_counts() for core in cores])
        deliveries[self.links] = np.concatenate([core.deliveries() for core in cores])
        totals.nodes[self.stage.present] = self.nodes.node_totals(perf_counter() - self._began)
        return replace(totals, deliveries=deliveries)

    def run(self, steps: int) -> None:
        """Goes on until the nodes have taken this many steps in all."""
        nodes, queue, recorder = self.nodes, self._queue, self.recorder
        while nodes.steps < steps:
            self.now, kind, _, place, link, frame = heapq.heappop(queue)
            core = nodes.cores[place]
            if kind == _ARRIVE:
                core.receive(link, frame, self.now)
                if recorder:
                    recorder.frame_received((core.node, core.neighbours[link]), frame, self.now)
            elif self._alarms[place] == self.now:
                self._alarms[place], before = math.inf, core.steps
                for link, frame in nodes.advance(place, self.now):
                    self._send(place, link, frame)
                if recorder and core.steps > before:
                    ended = self.now + self._slow[place]
                    recorder.stepped(core.node, core.stepper.round - 1, self.now, ended)
            else:
                continue
            self._set_alarm(place)

    def _send(self, place: int, link: int, frame: bytes) -> None:
        core, model = self.nodes.cores[place], self.model
        row, far_place, far_link = self._routes[place][link]
        arrival = max(model.arrival(row, len(frame), self.now), self.now + _LEAST_DELAY)
        core.hold_back(link, model.link_free[row], model.radio_free[core.node])
        if self.recorder:
            ends = core.node, core.neighbours[link]
            self.recorder.frame_sent(ends, core.stepper.round, frame, self.now, arrival)
        if not model.loses(row, len(frame)):
            self.deliver(arrival, far_place, far_link, frame)

    def deliver(self, moment: float, place: int, link: int, frame: bytes) -> None:
        heapq.heappush(self._queue, (moment, _ARRIVE, next(self._order), place, link, frame))

    def _set_alarm(self, place: int) -> None:
        moment = max(self.nodes.cores[place].deadline, self.now)
        if moment < self._alarms[place]:
            self._alarms[place] = moment
            heapq.heappush(self._queue, (moment, _ACT, next(self._order), place, 0, b""))
