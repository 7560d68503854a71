"""The `actors` runtime's one worker."""

import asyncio
from collections.abc import Callable

from netqdsg.drivers.launch.base import Launcher
from netqdsg.drivers.transport.connection import Connection, memory_pair
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.worker import Worker


class InProcessLauncher(Launcher):
    """The `actors` runtime: the same worker, as a task on the coordinator's own loop."""

    host = None

    def __init__(self) -> None:
        self.accept: Callable[[Connection], object] = lambda connection: None
        self._task: asyncio.Task[object] | None = None

    def start(self, config: WorkerConfig) -> None:
        ours, theirs = memory_pair()
        self._task = asyncio.ensure_future(Worker(config, theirs).run(listening=False))
        self.accept(ours)

    def exit_reason(self, number: int) -> str | None:
        return "it stopped" if self._task and self._task.done() else None

    def close(self) -> None:
        if self._task:
            self._task.cancel()
