"""Keeps matrix products repeatable."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  Its own BLAS must be loaded before it can be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """BLAS adds in an order that depends on its threads, so every runtime must have as many."""
    limits: AbstractContextManager[object] = _thread_pools().limit(limits=1, user_api="blas")
    return limits
