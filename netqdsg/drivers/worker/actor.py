"""The asyncio task that drives a node's core. It learns of others only through its channels."""

import asyncio
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import TYPE_CHECKING

from netqdsg.drivers.clock import Timer
from netqdsg.engine.node.core import NodeCore

if TYPE_CHECKING:
    from netqdsg.drivers.worker.timeline import NodeRecorder

RoundDone = Callable[[NodeCore, float, float, float], None]
"""Takes the round's seconds of computing, of waiting for neighbours, and at the barrier."""


class NodeActor:
    """Runs one core.

    Args:
        core: The node.
        sends: For each of its links, what writes a frame there.
        on_arrived: Tells the coordinator that this worker is at the barrier of a round.
        on_done: Called at the end of each round.
    """

    def __init__(
        self,
        core: NodeCore,
        sends: Sequence[Callable[[bytes], None]],
        on_arrived: Callable[[int], None],
        on_done: RoundDone,
    ) -> None:
        self.core, self._sends = core, sends
        self._on_arrived, self._on_done = on_arrived, on_done
        self._loop = asyncio.get_running_loop()
        self._waiter: asyncio.Future[None] | None = None
        core.inbox.on_complete = self.wake

    def wake(self) -> None:
        """Has the actor look again at what it waits for. Call it after changing the policy."""
        waiter, self._waiter = self._waiter, None
        if waiter is not None and not waiter.done():
            waiter.set_result(None)

    def _sleep(self) -> "asyncio.Future[None]":
        self._waiter = waiter = self._loop.create_future()
        return waiter

    async def run(self, timer: Timer, slow: float, recorder: "NodeRecorder | None" = None) -> None:
        """Runs rounds until it is cancelled. `slow` adds that many seconds to each."""
        core, inbox, sends = self.core, self.core.inbox, self._sends
        no_barrier = not core.policy.barrier
        while not core.may_send():
            await self._sleep()
        ended = perf_counter()
        while True:
            started = ended
            while not core.may_send():
                await self._sleep()
                started = perf_counter()
            frames, began = core.send(), perf_counter()
            if slow:
                await timer.sleep(slow)
            if recorder and not recorder.sent(core.done, frames, perf_counter() if slow else began):
                recorder = None
            for send, frame in zip(sends, frames):  # noqa: B905  `strict` is slow to parse.
                send(frame)

            inbox.waiting_since = sent = perf_counter()
            if no_barrier and core.may_collect():
                # A node with nothing to wait for must still let the others run.
                await asyncio.sleep(0)
            while not core.may_collect():
                await self._sleep()
            inbox.waiting_since, waited = None, perf_counter() - sent

            if core.collect():
                self._on_arrived(core.done)
            while not core.may_update():
                await self._sleep()
            released = perf_counter() if recorder else 0.0
            compute = core.update() + sent - began
            now = perf_counter()
            if recorder:
                recorder.steps += recorder.step_row(
                    core.node, core.done - 1, compute, started, sent, sent + waited, released, now
                )
            self._on_done(core, compute, waited, max(now - ended - compute - waited, 0))
            ended = now
