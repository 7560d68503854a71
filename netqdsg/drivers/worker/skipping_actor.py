"""The actor of a node whose worker skips the barrier in idle rounds: see `protocol.barrier`."""

import asyncio
from collections import deque
from collections.abc import Sequence
from time import perf_counter
from typing import Any

from netqdsg.drivers.worker.actor import NodeActor
from netqdsg.engine.node.policy import SkippingPolicy

# A node that only sends, or is idle for long, goes no further than this without a pause.
_MOST_ROUNDS = 32


class SkippingActor(NodeActor):
    """It runs as under a local barrier, but its frames stay in `held` until they are cleared."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert isinstance(self.core.policy, SkippingPolicy)
        self._policy = self.core.policy
        self.held: deque[tuple[int, Sequence[bytes]]] = deque()
        """By round. Those with no frame keep their place, since a trunk counts rounds by them."""

    def wake(self) -> None:
        self._send_cleared()
        super().wake()

    def _send_cleared(self) -> None:
        held = self.held
        while held and (held[0][0] <= self._policy.cleared or not any(held[0][1])):
            for send, frame in zip(self._sends, held.popleft()[1], strict=True):
                send(frame)

    async def run(self, *unused: Any) -> None:
        core, inbox = self.core, self.core.inbox
        while not core.may_send():
            await self._sleep()
        ended = perf_counter()
        while True:
            while not core.may_send() or len(self.held) >= _MOST_ROUNDS:
                await self._sleep()
            self.held.append((core.done, core.send()))
            self._send_cleared()
            if not core.done % _MOST_ROUNDS:
                await asyncio.sleep(0)
            inbox.waiting_since = sent = perf_counter()
            while not core.may_collect():
                await self._sleep()
            inbox.waiting_since, waited = None, perf_counter() - sent
            if core.collect():
                self._on_arrived(core.done)
            compute, now = core.update(), perf_counter()
            self._on_done(core, compute, waited, max(now - ended - compute - waited, 0))
            ended = now
