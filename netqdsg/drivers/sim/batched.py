"""`sim`'s fast paths for a `Method`: all nodes as one array."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats
from netqdsg.drivers.sim.network import LockstepNetwork
from netqdsg.engine.node.build import NodeGroup
from netqdsg.methods.base import Method
from netqdsg.methods.broadcast_stepper import BROADCAST, BroadcastStepper
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.methods.stepper import Stepper
from netqdsg.methods.subclassing import is_built_in
from netqdsg.methods.varying_stepper import VaryingStepper
from netqdsg.plan.node_setup import node_setup
from netqdsg.plan.stage import Stage
from netqdsg.problem.local import Local
from netqdsg.protocol.framing import framed_size
from netqdsg.quantize.adaptive import PIECE, Adaptive, Damped
from netqdsg.quantize.stream import payload_bytes
from netqdsg.store.checkpoint import Checkpoint


class BatchedNetwork(LockstepNetwork):
    stepper: Stepper

    @property
    def round(self) -> int:
        return self.stepper.round

    def residuals(self) -> Floats:
        return self.stepper.residuals()

    def outputs(self) -> Floats:
        return self.stepper.sample()

    def snapshot(self, final: bool) -> Snapshot:
        return self.stepper.snapshot(final)

    def _both_ways(self, sent: Floats) -> Floats:
        """`link_bytes`, from the bytes and the payload that each entry of L has sent."""
        received = sent[self.stage.job.entries.reverse[self.links]]
        return np.stack([sent[self.links], received], axis=2).reshape(-1, 4)


class BroadcastNetwork(BatchedNetwork):
    """Each message is decoded once, for all who hear it."""

    stepper: BroadcastStepper

    def __init__(self, stage: Stage, start: Checkpoint, local: Local) -> None:
        super().__init__(stage)
        job, present, entries = stage.job, stage.present, stage.job.entries
        # The references are left out, since a setup would have a copy for each link.
        setup = node_setup(stage, present, replace(start, references=NodeArrays()), False)
        group, count = NodeGroup(setup, job.extensions), len(present)
        method, heard = group.method_on(local), np.flatnonzero(group.heard)
        assert isinstance(method, Method)
        columns = np.searchsorted(present, setup.entries.columns[heard])
        laplacian = sparse.csr_array(
            (setup.weights[heard], columns, np.searchsorted(heard, setup.entries.starts)),
            shape=(count, count),
        )
        quantizer = job.extensions.quantizer_class(stage.spec)
        self.stepper = BroadcastStepper(method, quantizer, laplacian, present, slice(None))
        references = NodeArrays()
        if BROADCAST in start.references.arrays:
            references = NodeArrays({BROADCAST: start.references.padded(BROADCAST)[present]})
        group.restore(self.stepper, np.arange(count), references)
        self._sends = stage.graph.hears[entries.reverse]
        self._own_sends: Floats = self._sends[self.links].astype(float)
        self._new = stage.change.new_out if stage.change else np.zeros(len(entries), bool)
        self._sending, self._catching_up = int(self._sends.sum()), int(self._new.sum())
        self._payload = self._framed = self._longer = 0
        # Its messages all have one size, so after the first they need not be packed to be counted.
        own = self.stepper.quantizer
        plain = type(own) in (Adaptive, Damped) and is_built_in(type(method))
        self._same_size = cast(Adaptive, own) if plain and own.dimension <= PIECE else None
        self._sizes: tuple[int, int] | None = None

    def step(self) -> tuple[int, int]:
        if self._same_size and self._sizes:
            self.stepper.step_without_bytes(self._same_size)
            (payload, framed), extra = self._sizes, 0
        else:
            payload, framed, extra = self._step_through_bytes()
            self._sizes = payload, framed
        self._payload += payload
        self._framed += framed
        return payload * self._sending, framed * self._sending + extra

    def _step_through_bytes(self) -> tuple[int, int, int]:
        """One message's payload and frame, and the further bytes on all new links."""
        stepper, extra = self.stepper, 0
        messages = stepper.emit()
        assert not isinstance(messages, list)
        size = messages.shape[1]
        payload, framed = payload_bytes(stepper.quantizer, size, stepper.round), framed_size(size)
        stepper.absorb(messages)
        if self._catching_up:
            # A new link's first frame has its sender's reference too.
            self._longer = framed_size(size + stepper.reference_size) - framed
            extra, self._catching_up = self._longer * self._catching_up, 0
        return payload, framed, extra

    def bytes_sent(self) -> Floats:
        sent = self._framed * self._own_sends
        return sent + self._longer * self._new[self.links] if self._longer else sent

    def link_bytes(self) -> Floats:
        framed = self._framed * self._sends + self._longer * self._new
        return self._both_ways(np.column_stack([framed, self._payload * self._sends]).astype(float))


class VaryingNetwork(BatchedNetwork):
    """Under `--varying`, where each link has a message of its own."""

    stepper: VaryingStepper

    def __init__(self, stage: Stage, start: Checkpoint, local: Local) -> None:
        super().__init__(stage)
        group = NodeGroup(node_setup(stage, stage.present, start, False), stage.job.extensions)
        self.stepper = group.varying_stepper(group.method_on(local), np.arange(len(stage.present)))
        # A link to an absent node has no opposite, and is never heard.
        self._opposite = np.searchsorted(self.links, stage.job.entries.reverse[self.links])
        self._sent = np.zeros((len(self.links), 2))

    def step(self) -> tuple[int, int]:
        stepper = self.stepper
        messages = stepper.emit()
        assert not isinstance(messages, list)
        size = messages.shape[1]
        payload, framed = payload_bytes(stepper.quantizer, size, stepper.round), framed_size(size)
        stepper.absorb(messages[stepper.sending.searchsorted(self._opposite[stepper.hearing])])
        self._sent[stepper.sending] += framed, payload
        return payload * len(messages), framed * len(messages)

    def bytes_sent(self) -> Floats:
        return self._sent[:, 0].copy()

    def link_bytes(self) -> Floats:
        sent = np.zeros((len(self.stage.job.entries), 2))
        sent[self.links] = self._sent
        return self._both_ways(sent)
