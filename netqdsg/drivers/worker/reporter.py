"""Gathers what a worker's nodes measured into one message, off the round's path."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.node.core import NodeCore
from netqdsg.errors import blaming
from netqdsg.methods.collecting import outputs_x
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.protocol.messages import Counters, FrameSizes, Missed, Report, Saved, SavedPart
from netqdsg.protocol.schedule import Schedule
from netqdsg.system import return_free_memory


@dataclass(slots=True)
class _Round:
    """Nodes finish a round at different times, and under a local barrier not even in turn."""

    checked: bool
    sampled: bool
    finished: int = 0
    compute: float = 0.0
    neighbours: float = 0.0
    barrier: float = 0.0
    payload: int = 0
    links: int = 0
    residuals: dict[int, Floats] = field(default_factory=dict)
    outputs: dict[int, Floats] = field(default_factory=dict)


def _stacked(by_node: dict[int, Floats]) -> Floats | None:
    return np.concatenate([by_node[node] for node in sorted(by_node)]) if by_node else None


class Reporter:
    """Sends the coordinator each `Report` that is due, and each `Saved` that it asks for.

    Args:
        cores: The worker's nodes.
        schedule: When reports are due.
        send: Sends a control message.
        counters: Gives the worker's totals so far.
        disk: If the state is to stay here: what takes each node's state, and what then writes
            them all for a round, in the background.
        overhead: Gives the bytes that the transport has added to the frames so far.
        tells_waits: False where nodes run ahead of the barrier, so that their waits belong to no
            one round.
    """

    def __init__(
        self,
        cores: Sequence[NodeCore],
        schedule: Schedule,
        send: Callable[[Any], None],
        counters: Callable[[], Counters],
        disk: tuple[Callable[[NodeCore, NodeArrays], None], Callable[[int], None]] | None = None,
        overhead: Callable[[], int] = lambda: 0,
        tells_waits: bool = True,
    ) -> None:
        self._tells_waits = tells_waits
        self._disk, self._overhead, self._overhead_told = disk, overhead, overhead()
        self._cores, self._schedule, self._send, self._counters = cores, schedule, send, counters
        self.done = cores[0].done
        """The rounds that all of the nodes have finished."""
        self.node_totals = {core.node: [0.0, 0.0, 0.0, 0.0] for core in cores}
        """In the columns `NODE_COLUMNS`."""
        self._leaders = [core for core in cores if core.step.leads]
        self._next_report = schedule.next_report(self.done)
        self._open: dict[int, _Round] = {}
        self._timings: list[int] = []
        self._save_at, self._whole, self._final = -1, True, False
        self._snapshots: dict[int, Snapshot | None] = {}

    def finished(self, core: NodeCore, compute: float, neighbours: float, barrier: float) -> None:
        """Counts the round that this node has just ended, with its three parts in seconds."""
        done, step = core.done, core.step
        record = self._open.get(done) or self._begin(done)
        record.finished += 1
        record.compute += compute
        record.neighbours += neighbours
        record.barrier += barrier
        record.payload += step.round_payload
        record.links += step.round_bytes
        totals = self.node_totals[core.node]
        totals[0] += 1
        totals[1] += compute
        totals[2] += neighbours
        totals[3] += barrier
        if record.checked and step.leads:
            record.residuals[core.node] = step.stepper.residuals()
        if record.sampled and step.leads:
            record.outputs[core.node] = step.stepper.sample()
        if record.finished == len(self._cores):
            self._close(done)
        if done == self._save_at:
            self._snapshot(core)

    def _begin(self, done: int) -> _Round:
        record = _Round(False, False)
        if done == self._next_report:
            record = _Round(self._schedule.checks_at(done), self._schedule.samples_at(done))
            self._next_report = self._schedule.next_report(done)
        self._open[done] = record
        return record

    def _close(self, done: int) -> None:
        record, self.done = self._open.pop(done), done
        if (overhead := self._overhead()) > self._overhead_told:
            record.links += overhead - self._overhead_told
            self._overhead_told = overhead
        seconds = (record.compute, record.neighbours, record.barrier)
        if not self._tells_waits:
            seconds = (record.compute, 0.0, 0.0)
        self._timings += [*(round(part * 1e6) for part in seconds), record.payload, record.links]
        if record.checked or record.sampled or done == self._schedule.last:
            residuals, outputs = _stacked(record.residuals), _stacked(record.outputs)
            self._send(Report(done, self._take_timings(), residuals, outputs))

    def _take_timings(self) -> list[int]:
        """The sizes of those rounds' frames go ahead of them."""
        if changes := [number for core in self._leaders for number in core.size_changes()]:
            self._send(FrameSizes(changes))
        timings, self._timings = self._timings, []
        return timings

    def save(self, round_: int, whole: bool, final: bool) -> None:
        """Has each node copy its state when it has done this many rounds, without stopping.

        It replaces any earlier request. Unless `whole`, only what a result needs is sent.
        """
        furthest = max(core.step.stepper.round for core in self._leaders)
        self._save_at, self._whole, self._snapshots = round_, whole, {}
        self._final = final
        if furthest > round_:
            self._save_at = -1
            self._send(Missed(round_, furthest))
            return
        for core in self._cores:
            if core.done == round_:
                self._snapshot(core)

    def _snapshot(self, core: NodeCore) -> None:
        self._snapshots[core.node] = self._to_send(core) if core.step.leads else None
        if len(self._snapshots) == len(self._cores):
            in_order = [self._snapshots.pop(each.node) for each in self._cores]
            parts = [each for each in in_order if each]
            while self._disk and self._final and parts[1:]:
                return_free_memory()
                self._send(SavedPart(parts.pop(0)))
            snapshot = Snapshot.concatenate(parts) if parts[1:] else parts[0]
            self._send(
                Saved(core.done, self._take_timings(), snapshot, self._counters(), self._final)
            )
            if self._disk and self._whole:
                self._disk[1](core.done)

    def _to_send(self, core: NodeCore) -> Snapshot:
        stepper = core.step.stepper
        with blaming(core.sharing):
            snapshot = stepper.snapshot(self._final)
        method, result_keys = stepper.method, stepper.method.result_keys
        if stepper.pack_output and outputs_x(type(method)):
            result_keys = tuple(key for key in result_keys if key != "x")
        if not self._disk:
            return snapshot if self._whole else snapshot.only(result_keys)
        if self._whole:
            self._disk[0](core, snapshot.state)
        if not self._final or snapshot.outputs is snapshot.state.arrays["x"]:
            # Where the output is x, the coordinator takes it from there.
            snapshot = replace(snapshot, outputs=np.zeros((1, 0)))
        return snapshot.only(result_keys if self._final else method.checkpoint_keys)
