"""Simulated runs side by side, each in a process of its own that ends when this one does.

`multiprocessing` would import the user's script again, and lose every run when one process dies.
"""

import contextlib
import logging
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, Self

import cloudpickle

from netqdsg.drivers.launch.base import pack_config
from netqdsg.drivers.launch.local import start_module
from netqdsg.errors import InputError
from netqdsg.experiments.compare.entries import Entry, Jobs
from netqdsg.experiments.compare.identity import library_version
from netqdsg.experiments.compare.measure import Measured

log = logging.getLogger("netqdsg")

Task = list[Entry]
"""Runs that one simulation serves."""
_SECONDS_BETWEEN_LOOKS = 0.1
_ONE_BY_ONE = "Your code cannot be copied to other processes, so runs go one by one."


class _Process:
    def __init__(self) -> None:
        self._popen = start_module("netqdsg.experiments.compare.pool_process", subprocess.PIPE)

    def ask(self, message: object) -> Any:
        """None if the process has ended."""
        assert self._popen.stdin
        assert self._popen.stdout
        try:
            pickle.dump(message, self._popen.stdin)
            self._popen.stdin.flush()
            return pickle.load(self._popen.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def kill(self) -> None:
        self._popen.kill()

    def end(self) -> str:
        """Says how it ended."""
        self.kill()
        status = self._popen.wait()
        for pipe in filter(None, (self._popen.stdin, self._popen.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()
        return (
            f"by a signal ({signal.strsignal(-status)})" if status < 0 else f"with status {status}"
        )


def _packed(work: Any) -> bytes:
    """The user's modules go as they are in memory if they can, since their files may differ."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and name == module.__name__ and name not in registered
        if str(vars(module).get("__file__")).endswith(".py") and not library_version(name)
    ]
    with contextlib.suppress(InputError), contextlib.ExitStack() as by_value:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
            by_value.callback(cloudpickle.unregister_pickle_by_value, module)
        return pack_config(work)
    return pack_config(work)


class Pool:
    """Starts its processes at once, so that they import while the caller does other work."""

    def __init__(self, size: int) -> None:
        self._processes = [_Process() for _ in range(size)]
        self._threads: list[threading.Thread] = []
        self._waiting: deque[int] = deque()
        self._answers: queue.SimpleQueue[tuple[int, list[Measured]] | None] = queue.SimpleQueue()
        self._closed, self._restarting = False, threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._restarting:
            self._closed = True
            for process in self._processes:
                process.kill()
        for thread in self._threads:
            thread.join()
        for process in self._processes:
            process.end()

    def start(self, jobs: Jobs, tasks: Sequence[Task]) -> None:
        if not (tasks and self._processes):
            return
        try:
            packed = _packed((jobs, tasks))
        except InputError:
            log.warning(_ONE_BY_ONE)
            return
        self._waiting.extend(range(len(tasks)))
        for place in range(len(self._processes)):
            thread = threading.Thread(target=self._feed, args=(place, packed, tasks), daemon=True)
            self._threads.append(thread)
            thread.start()

    def answers(self, interrupt: threading.Event) -> Iterator[tuple[int, list[Measured]]]:
        """By the task's place, as they come. A task that no process could load gets none."""
        feeding = len(self._threads)
        while feeding and not (interrupt.is_set() and self._answers.empty()):
            with contextlib.suppress(queue.Empty):
                if answer := self._answers.get(timeout=_SECONDS_BETWEEN_LOOKS):
                    yield answer
                else:
                    feeding -= 1
        if self._waiting and not interrupt.is_set():
            log.warning(_ONE_BY_ONE)

    def _feed(self, place: int, packed: bytes, tasks: Sequence[Task]) -> None:
        try:
            while self._processes[place].ask(packed):
                while answer := self._processes[place].ask(task := self._waiting.popleft()):
                    self._answers.put((task, answer))
                with self._restarting:
                    if self._closed:
                        return
                    reason = f"Its process ended {self._processes[place].end()}."
                    self._processes[place] = _Process()
                self._answers.put((task, [Measured.nothing("failed", reason)] * len(tasks[task])))
        except IndexError:
            pass  # No task is left.
        finally:
            self._answers.put(None)
