"""The asyncio task that drives a core with no barrier."""

import asyncio
import math
from collections.abc import Callable
from time import perf_counter

from netqdsg.engine.node.no_barrier_core import NoBarrierCore


class NoBarrierActor:
    """Runs one core.

    Args:
        core: The node.
        act: Advances it to the given time, and sends its frames.
        paused: Whether the coordinator has stopped the worker's nodes for now.
    """

    def __init__(
        self, core: NoBarrierCore, act: Callable[[float], None], paused: Callable[[], bool]
    ) -> None:
        self._core, self._act, self._paused = core, act, paused
        self._woken, self._alarm = asyncio.Event(), -math.inf

    def receive(self, link: int, frame: bytes) -> None:
        self._core.receive(link, frame, perf_counter())
        if self._core.deadline < self._alarm:
            self.wake()

    def wake(self) -> None:
        self._alarm = -math.inf
        self._woken.set()

    async def run(self) -> None:
        """Until it is cancelled."""
        loop = asyncio.get_running_loop()
        while True:
            # Frames that are waiting in the sockets come first.
            await asyncio.sleep(0)
            deadline, now = math.inf if self._paused() else self._core.deadline, perf_counter()
            if deadline <= now:
                self._act(now)
                continue
            self._woken.clear()
            self._alarm = -math.inf if deadline == math.inf else deadline
            # The loop rounds to milliseconds, and would spin on a shorter wait.
            timer = loop.call_later(min(max(deadline - now, 1e-3), 3600), self.wake)
            try:
                await self._woken.wait()
            finally:
                timer.cancel()
