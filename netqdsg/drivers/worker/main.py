"""The entry point of a worker that `LocalLauncher` started."""

import logging
import os
import pickle
import sys
import threading

from netqdsg.errors import InputError, RunError
from netqdsg.startup import importing


def _exit_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(0)


def main() -> int:
    with importing():
        from netqdsg.drivers import clock
        from netqdsg.drivers.worker.joining import serve

        # Standard input is a pipe from our own parent, so this is no pickle from a socket.
        config = pickle.loads(pickle.load(sys.stdin.buffer))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    sys.stdout = sys.stderr
    logging.basicConfig(format="%(message)s")
    try:
        return clock.run(serve(config)).status
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
