"""The coordinator's side of one stage: it turns workers' messages into the supervisor's reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.drivers.hooks import Hooks
from netqdsg.engine.orders import Interrupted, Overdue, Pause, Report, Run, Saved
from netqdsg.plan.stage import Stage

# After Ctrl-C, how long nodes get to stop in order before the last checkpoint is used.
_HALT_SECONDS = 5.0


class StageControl(ABC):
    """Steers the workers that have nodes in a stage.

    Args:
        stage: The stage.
        pool: All workers.
        shares: The nodes that are present, for each worker that has any.
        hooks: The caller's.
        deadline: The seconds that a round may take.
    """

    def __init__(
        self,
        stage: Stage,
        pool: WorkerPool,
        shares: dict[WorkerHandle, Ints],
        hooks: Hooks,
        deadline: float,
    ) -> None:
        self.stage, self._pool, self._hooks, self._deadline = stage, pool, hooks, deadline
        self._shares, self._workers = shares, list(shares)
        self._order = np.argsort(np.concatenate(list(shares.values())))
        """Puts the workers' rows, one worker after another, into the order of the nodes."""
        self._stalled, self._halting, self._headway = AwakeTimer(), AwakeTimer(), -1
        self.began = self.ended = perf_counter()

    @property
    @abstractmethod
    def done(self) -> int:
        """The rounds that are known to be done."""

    @property
    def _activity(self) -> int:
        """A count that rises while the nodes get on."""
        return self.done

    @abstractmethod
    def receive(self, worker: WorkerHandle, message: Any) -> bool:
        """Handles a message that belongs to the rounds, and says whether this was one."""

    @abstractmethod
    async def run(self, order: Run) -> list[Report | Saved]: ...

    @abstractmethod
    async def pause(self, order: Pause) -> list[Report | Saved]: ...

    async def written(self, round_: int) -> None:
        """Returns when every worker has its files of this round on disk."""
        raise NotImplementedError

    def _check_deadline(self) -> None:
        if (activity := self._activity) > self._headway:
            self._headway = activity
            self._stalled.reset()
        elif self._stalled.elapsed() > self._deadline:
            raise Overdue(
                f"Round {self.done} is past its deadline of {self._deadline:.3g} s "
                "(--round-timeout)"
            )

    async def _wait(self) -> None:
        """For a message, or a moment. It allows some seconds after Ctrl-C, in which to save."""
        if not self._hooks.interrupt.is_set():
            self._halting.reset()
        elif self._halting.elapsed() > _HALT_SECONDS:
            raise Interrupted
        await self._pool.wait_for_change()

    async def _until(self, done: Callable[[], object], watches: Callable[[], bool] = bool) -> None:
        """The deadline holds only while `watches` says so, since saving may take any time."""
        while not done():
            self._pool.raise_fault()
            if watches():
                self._check_deadline()
            await self._wait()
