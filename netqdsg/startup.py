"""Makes a process's first imports quicker."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Modules never become garbage, so the collector need not walk them, now or in a round."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
