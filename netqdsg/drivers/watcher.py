"""Shows what a long step is doing, and gives it up soon after Ctrl-C."""

import math
from dataclasses import replace
from time import monotonic

from netqdsg.drivers.hooks import Hooks
from netqdsg.engine.outcome import Progress
from netqdsg.long_step import Abandoned

_SECONDS_BETWEEN_WORDS = 0.25
# A round that ends within this time is kept. Otherwise the run goes back to its last checkpoint.
_GRACE_SECONDS = 0.5


class Watcher:
    """For `long_step.watched_by`."""

    def __init__(self, hooks: Hooks) -> None:
        self._hooks, self._deadline = hooks, math.inf
        self._progress, self._shown_at = Progress(0, 0, math.inf), monotonic()

    def show(self, progress: Progress) -> None:
        self._progress, self._shown_at = progress, monotonic()
        self._hooks.progress(progress)

    def __call__(self, what: str) -> None:
        now = monotonic()
        if self._hooks.interrupt.is_set():
            self._deadline = min(self._deadline, now + _GRACE_SECONDS)
        if now >= self._deadline:
            raise Abandoned
        if now >= self._shown_at + _SECONDS_BETWEEN_WORDS:
            self._shown_at = now
            self._hooks.progress(replace(self._progress, detail=f", {what}"))
