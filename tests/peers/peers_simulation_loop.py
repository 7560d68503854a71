"""Several processes in one, in virtual time. Each has an event loop, and can be killed outright."""

import asyncio
import contextlib
import heapq
import io
import itertools
import logging
import math
import sys
import time
import traceback
from concurrent.futures import Future
from types import SimpleNamespace
from unittest import mock

import numpy as np

from netqdsg.errors import InputError, RunError

# Each callback takes this long, so that a kill can fall between any two.
TICK = 1e-6
# Far more than any trial needs, so that processes which spin are found to hang.
_MOST_CALLBACKS = 2_000_000
_CLOCKS = (time.perf_counter, time.monotonic)


class World:
    """The one clock, and all that is due. Every chance comes from `random`."""

    def __init__(self, random):
        self.random, self.now = random, 0.0
        self.processes, self.running = [], None
        self.log = []
        self._due, self._order = [], itertools.count()
        self._callbacks = 0

    def after(self, seconds, callback, *arguments):
        """For what happens outside any process."""
        self.schedule(self.now + seconds, None, lambda: callback(*arguments))

    def schedule(self, moment, process, work):
        heapq.heappush(self._due, (max(moment, self.now), next(self._order), process, work))

    def note(self, text):
        who = self.running.name if self.running else "*"
        self.log.append(f"{self.now:11.6f} {who}: {text}")

    def run(self, until):
        """Until nothing is due, or to that moment."""
        while self._due and self._due[0][0] <= until and self._callbacks < _MOST_CALLBACKS:
            moment, _, process, work = heapq.heappop(self._due)
            if process and (not process.alive or work.cancelled()):
                continue
            self.now, self.running = max(moment, self.now + TICK), process
            self._callbacks += 1
            asyncio._set_running_loop(process)
            try:
                work._run() if process else work()
            finally:
                self.running = None
                asyncio._set_running_loop(None)

    def dispose(self):
        """Unwinds the tasks of dead processes, which the garbage collector would do noisily."""
        self._due, self.log, self._callbacks = [], [], 0
        for process in self.processes:
            process.unwind()
        self.run(self.now + 10)

    @contextlib.contextmanager
    def patched(self):
        """Gives the package this world's clocks, chance and terminals, and no threads."""
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        # Imported on demand, and so too late to be given the clock.
        import netqdsg.drivers.coordinator.no_barrier_rounds
        import netqdsg.drivers.peer.peer
        import netqdsg.drivers.worker.no_barrier_runner  # noqa: F401
        from netqdsg.api import peer  # noqa: F401

        random, logger = self.random, logging.getLogger("netqdsg")
        handler = logging.Handler()
        handler.emit = lambda record: self.note(record.getMessage())
        keys = SimpleNamespace(
            generate=lambda: X25519PrivateKey.from_private_bytes(random.randbytes(32))
        )
        replacements = {
            "time.time_ns": lambda: int(1e9 * (1.8e9 + self.now + self.running.clock_error)),
            "secrets.token_bytes": random.randbytes,
            "secrets.randbits": random.getrandbits,
            "os.fsync": lambda descriptor: None,
            "concurrent.futures.ThreadPoolExecutor.submit": staticmethod(_at_once),
            "netqdsg.masks.ring.X25519PrivateKey": keys,
            # No step takes any time, so no process is ever busy.
            "netqdsg.drivers.worker.busy.BusyHeartbeat.start": lambda busy: None,
            "sys.stdout": _Terminal(lambda text: self.running.printed.append(text)),
            "sys.stderr": _Terminal(lambda text: text.strip() and self.note(text)),
        }
        with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
            for name, replacement in replacements.items():
                stack.enter_context(mock.patch(name, replacement))
            for name, module in list(sys.modules.items()):
                for clock in _CLOCKS if name.startswith("netqdsg.") else ():
                    if vars(module).get(clock.__name__) is clock:
                        stack.enter_context(mock.patch.object(module, clock.__name__, self._clock))
            stack.enter_context(mock.patch.multiple(logger, handlers=[handler], propagate=False))
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.INFO)
            stack.callback(self.dispose)
            yield

    def _clock(self):
        return self.now


class _Terminal(io.TextIOBase):
    def __init__(self, write):
        self.write = write


def _at_once(function, *arguments, **keywords):
    future = Future()
    try:
        future.set_result(function(*arguments, **keywords))
    except Exception as error:
        future.set_exception(error)
    return future


class Process(asyncio.AbstractEventLoop):
    """Runs the coroutine function `main`, whose value is the exit status, on a `host`."""

    def __init__(self, world, host, main):
        self.world, self.host, self.name = world, host, host.name
        self.clock_error, self.started, self.ended = host.clock_error, world.now, math.inf
        self.alive, self.status, self.error = True, None, ""
        """The status stays None if it is killed."""
        self.printed, self.tracebacks, self._tasks = [], [], {}
        world.processes.append(self)
        self.create_task(self._exit_after(main))

    async def _exit_after(self, main):
        try:
            status, error = await main()
        except (InputError, RunError) as failure:
            status, error = 1 + isinstance(failure, InputError), str(failure)
        except Exception:
            status, error = 1, "a traceback"
            self.tracebacks.append(traceback.format_exc())
        if self.ended == math.inf:
            self.status, self.error = status, error
            self.world.note(f"exits with {status}. {error}")
            self.kill()
            self.host.close_sockets()

    def kill(self):
        """None of its code runs again."""
        self.alive, self.ended = False, self.world.now

    def unwind(self):
        self.alive, self.ended = True, min(self.ended, self.world.now)
        for task in list(self._tasks):
            # Its wake-up may have been dropped, in which case it can only be closed.
            task._log_destroy_pending = False
            self.call_soon(_close, task.get_coro())

    def time(self):
        return self.world.now

    def call_at(self, when, callback, *arguments, context=None):
        handle = asyncio.TimerHandle(when, callback, arguments, self, context)
        self.world.schedule(when, self, handle)
        return handle

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self.world.now + delay, callback, *arguments, context=context)

    def call_soon(self, callback, *arguments, context=None):
        handle = asyncio.Handle(callback, arguments, self, context)
        self.world.schedule(0.0, self, handle)
        return handle

    call_soon_threadsafe = call_soon

    def run_in_executor(self, executor, function, *arguments):
        return asyncio.wrap_future(_at_once(function, *arguments), loop=self)

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **keywords):
        task = asyncio.Task(coroutine, loop=self, **keywords)
        self._tasks[task] = None
        task.add_done_callback(self._task_done)
        return task

    def _task_done(self, task):
        del self._tasks[task]
        # asyncio would print it, but only once the task is collected.
        self.call_later(1e-3, self._report_if_unseen, task)

    def _report_if_unseen(self, task):
        if task._log_traceback:
            self.call_exception_handler({"exception": task.exception()})

    def call_exception_handler(self, context):
        error = context.get("exception")
        text = "".join(traceback.format_exception(error)) if error else context["message"]
        self.tracebacks.append(text)

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def _timer_handle_cancelled(self, handle):
        pass

    async def getaddrinfo(self, host, port, **_):
        return self.host.network.resolve(host, port)

    async def create_server(self, factory, sock, **_):
        return self.host.listen(factory)

    async def create_connection(self, factory, sock):
        return sock, sock.open(factory())


def _close(coroutine):
    for _ in range(10):
        # A `finally` that awaits makes it raise.
        with contextlib.suppress(Exception, asyncio.CancelledError):
            coroutine.close()
            return
