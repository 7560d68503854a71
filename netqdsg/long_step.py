"""Lets a long computation show progress and be given up, without any I/O of its own."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


class Abandoned(BaseException):
    """Raised by a watcher. It is no `Exception`, so that nothing takes it for a node's failure."""


def working_on(what: str) -> None:
    """Call it several times a second, with words that follow "Running:". It may not return."""
    if watcher := _watcher.get():
        watcher(what)


@contextlib.contextmanager
def watched_by(watcher: Callable[[str], None] | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
