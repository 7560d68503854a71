"""`sim` with a core for each node, as on the other runtimes, driven by a plain loop."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import TypeVar

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.sim.network import LockstepNetwork
from netqdsg.engine.node.build import NodeGroup
from netqdsg.engine.node.core import NodeCore
from netqdsg.errors import blaming
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.node_setup import node_setup
from netqdsg.plan.stage import Stage
from netqdsg.store.checkpoint import Checkpoint

T = TypeVar("T")


def whole_group(stage: Stage, start: Checkpoint) -> NodeGroup:
    """All nodes that are present, each with its own rows."""
    setup, rows = node_setup(stage, stage.present, start, may_batch=False), stage.job.rows
    return NodeGroup(replace(setup, rows=rows and rows.of(stage.present)), stage.job.extensions)


class IsolatedNetwork(LockstepNetwork):
    """Its nodes share nothing but frames. Errors name their node."""

    def __init__(self, stage: Stage, start: Checkpoint) -> None:
        super().__init__(stage)
        self._cores = cores = whole_group(stage, start).cores(perf_counter)
        queues = {
            (neighbour, core.node): queue
            for core in cores
            for neighbour, queue in zip(core.neighbours, core.inbox.links, strict=True)
        }
        # An absent neighbour has no queue, and is sent nothing.
        self._far_ends = [[queues.get((c.node, each)) for each in c.neighbours] for c in cores]

    @property
    def round(self) -> int:
        return self._cores[0].done

    def _each(self, action: Callable[[NodeCore], T]) -> list[T]:
        results: list[T] = []
        try:
            for core in self._cores:
                results.append(action(core))
        except Exception:
            with blaming([self._cores[len(results)].node]):
                raise
        return results

    def step(self) -> tuple[int, int]:
        for frames, far_ends in zip(self._each(NodeCore.send), self._far_ends, strict=True):
            for frame, queue in zip(frames, far_ends, strict=True):
                if frame and queue:
                    queue.receive(frame)
        self._each(NodeCore.collect)
        self._each(NodeCore.update)
        steps = [core.step for core in self._cores]
        return sum(step.round_payload for step in steps), sum(step.round_bytes for step in steps)

    def residuals(self) -> Floats:
        return np.concatenate(self._each(lambda core: core.step.stepper.residuals()))

    def outputs(self) -> Floats:
        return np.concatenate(self._each(lambda core: core.step.stepper.sample()))

    def snapshot(self, final: bool) -> Snapshot:
        return Snapshot.concatenate(self._each(lambda core: core.step.stepper.snapshot(final)))

    def bytes_sent(self) -> list[int]:
        return [queue.received if queue else 0 for ends in self._far_ends for queue in ends]

    def link_bytes(self) -> Floats:
        counts = np.concatenate([core.link_counts() for core in self._cores])
        return np.column_stack([self.bytes_sent(), counts[:, :3]])

    def size_changes(self) -> list[int]:
        return [number for core in self._cores for number in core.size_changes()]
