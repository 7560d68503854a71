"""The fast path of `sim`: all nodes as one array, through the same packed messages."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.node.build import restore
from netqdsg.plan.job import Job
from netqdsg.protocol.framing import framed_size
from netqdsg.quantize.stream import payload_bytes
from netqdsg.store.checkpoint import Checkpoint


class BatchedNetwork:
    """A `SimulatedNetwork` for a `Method`. Each message is decoded once, for all who hear it."""

    def __init__(self, job: Job, start: Checkpoint) -> None:
        self.stepper = stepper = job.stepper()
        restore(stepper, start.round, start.state, start.references)
        self.residuals, self.outputs = stepper.residuals, stepper.output
        self.snapshot = stepper.snapshot
        self._links, self._payload, self._framed = 2 * len(job.topology.edges), 0, 0

    @property
    def round(self) -> int:
        return self.stepper.round

    def step(self) -> tuple[int, int]:
        stepper = self.stepper
        messages = stepper.emit()
        size = messages.shape[1]
        payload, framed = payload_bytes(stepper.quantizer, size, stepper.round), framed_size(size)
        stepper.absorb(messages)
        self._payload += payload
        self._framed += framed
        return payload * self._links, framed * self._links

    def link_bytes(self) -> Floats:
        return np.array([self._framed, self._framed, self._payload, self._payload], float)

    def size_changes(self) -> list[int]:
        return []
