"""The event loop, and a timer that is finer than the loop's own."""

import asyncio
import heapq
from collections.abc import Callable, Coroutine
from itertools import count
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# libuv rounds timers to milliseconds, so the last stretch is spent polling the loop.
_COARSE = 0.0012


def run(main: Coroutine[Any, Any, T]) -> T:
    """Runs the coroutine on a new event loop: uvloop's, where it is installed."""
    factory: Callable[[], asyncio.AbstractEventLoop]
    try:
        import uvloop

        factory = uvloop.new_event_loop
    except ImportError:
        factory = asyncio.new_event_loop
    # Divergence is reported once, in words, and not by numpy at every operation.
    with np.errstate(all="ignore"), asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


class Timer:
    """Calls back at moments on `perf_counter`'s scale: in order, and never early."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._due: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._order = count()
        self._handle: asyncio.Handle | None = None

    def at(self, moment: float, callback: Callable[[Any], None], argument: Any) -> None:
        entry = (moment, next(self._order), callback, argument)
        heapq.heappush(self._due, entry)
        if self._due[0] is entry:
            self._arm()

    async def sleep(self, seconds: float) -> None:
        done = asyncio.Event()
        self.at(perf_counter() + seconds, asyncio.Event.set, done)
        await done.wait()

    def cancel(self) -> None:
        self._due.clear()
        self._arm()

    def _arm(self) -> None:
        if self._handle:
            self._handle.cancel()
        if not self._due:
            return
        wait = self._due[0][0] - perf_counter() - _COARSE
        if wait > 0:
            self._handle = self._loop.call_later(wait, self._fire)
        else:
            self._handle = self._loop.call_soon(self._fire)

    def _fire(self) -> None:
        while self._due and self._due[0][0] <= perf_counter():
            _, _, callback, argument = heapq.heappop(self._due)
            callback(argument)
        self._arm()


class AwakeTimer:
    """A stopwatch that skips time in which this process was stopped or busy.

    A peer is then not blamed for our own pause. It must be read several times a second.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._waited, self._looked = 0.0, perf_counter()

    def elapsed(self) -> float:
        now = perf_counter()
        self._waited += min(now - self._looked, 0.5)
        self._looked = now
        return self._waited
