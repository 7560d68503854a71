"""Workers as child processes on this machine."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from time import monotonic

from netqdsg.drivers.launch.base import Launcher, pack_config
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.settings import ONE_THREAD
from netqdsg.system import give_own_cores, own_process_group


def start_module(name: str, stdout: int) -> "subprocess.Popen[bytes]":
    """Runs it in a child that imports what we would, has one BLAS thread, and reads from a pipe."""
    paths = os.pathsep.join(path or os.getcwd() for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", name],
        stdin=subprocess.PIPE,
        stdout=stdout,
        env={**os.environ, **ONE_THREAD, "PYTHONPATH": paths},
        # Ctrl-C is for the parent, which needs its children in order to save the run.
        **own_process_group(),
    )


class LocalLauncher(Launcher):
    """Child processes. Each gets its config through a pipe, and exits when that pipe closes."""

    def __init__(self, workers: int, started: Callable[[int], None]) -> None:
        self._workers, self._started = workers, started
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, config: WorkerConfig) -> None:
        assert config.launch is not None
        if old := self._processes.pop(config.launch, None):
            _end(old, grace=0)
        packed = pickle.dumps(pack_config(config))
        # What the user's code prints must not get into --json.
        process = start_module("netqdsg.drivers.worker.main", stdout=2)
        self._processes[config.launch] = process
        self._started(process.pid)
        give_own_cores(process.pid, config.launch, self._workers)
        assert process.stdin
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(packed)
            process.stdin.flush()

    def exit_reason(self, number: int) -> str | None:
        status = self._processes[number].poll()
        if status is None:
            return None
        if status < 0:
            return f"it was ended by a signal ({signal.strsignal(-status)})"
        return f"it exited with status {status}"

    def close(self) -> None:
        deadline = monotonic() + 1
        try:
            for process in self._processes.values():
                _end(process, grace=deadline - monotonic())
        finally:
            # One more Ctrl-C must not leave a frozen worker behind.
            for process in self._processes.values():
                process.kill()


def _end(process: "subprocess.Popen[bytes]", grace: float) -> None:
    assert process.stdin
    with contextlib.suppress(BrokenPipeError):
        process.stdin.close()
    try:
        process.wait(max(grace, 0))
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
