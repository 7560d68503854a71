"""The entry point of a process that `Pool` started."""

import logging
import os
import pickle
import queue
import sys
import threading
from typing import Any

from netqdsg.startup import importing


def _read(descriptor: int, messages: "queue.SimpleQueue[Any]") -> None:
    """The pipe comes from our own parent, and closes when that ends, even in mid-run."""
    try:
        with open(descriptor, "rb") as pipe:
            while True:
                messages.put(pickle.load(pipe))
    finally:
        os._exit(0)


def main() -> None:
    # What the user's code reads or prints must not get into the pipes, nor into --json.
    from_parent, to_parent = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    # A run's warnings are in its row.
    logging.getLogger("netqdsg").disabled = True
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read, args=(from_parent, messages), daemon=True).start()
    with importing():
        from netqdsg.drivers.hooks import Hooks
        from netqdsg.experiments.compare.measure import measure

        try:
            jobs, tasks = pickle.loads(messages.get())
        except Exception:
            os._exit(1)  # The parent then makes the runs itself.
    answer: object = True
    try:
        with open(to_parent, "wb", closefd=False) as pipe:
            while True:
                pickle.dump(answer, pipe)
                pipe.flush()
                answer = measure(jobs, tasks[messages.get()], Hooks())
    except BrokenPipeError:
        os._exit(0)


if __name__ == "__main__":
    main()
