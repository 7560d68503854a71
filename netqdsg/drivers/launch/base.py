"""What every launcher does. The coordinator treats them all alike."""

import functools
import io
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.errors import InputError


class Launcher(ABC):
    """Workers are known by `config.launch`. Starting a number again replaces its worker."""

    host: str | None = "127.0.0.1"
    """Where the coordinator must listen, or None if the workers need no socket."""

    @abstractmethod
    def start(self, config: WorkerConfig) -> None:
        """Starts a worker, without waiting for it to join."""

    @abstractmethod
    def exit_reason(self, number: int) -> str | None:
        """How the worker ended, or None while it runs."""

    @abstractmethod
    def close(self) -> None:
        """Returns when no worker is left."""


def pack_config(config: object) -> bytes:
    """For a process that we start ourselves. It holds the secret and the user's code."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            # A cached function is pickled by name, and a worker lacks the script's names.
            if isinstance(value, functools._lru_cache_wrapper) and _is_in_a_script(value):
                return _cached, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    packed = io.BytesIO()
    # pickle would look for a ufunc such as scipy's expit in this second name of the script.
    script = sys.modules.pop("__mp_main__", None)
    try:
        Pickler(packed).dump(config)
    except Exception as error:
        raise InputError(
            f"Your objective, method or quantizer cannot be copied to a worker ({error}): make it "
            "in a factory function, or use --runtime actors."
        ) from None
    finally:
        if script:
            sys.modules.setdefault("__mp_main__", script)
    return packed.getvalue()


def _is_in_a_script(function: Any) -> bool:
    return function.__module__ == "__main__" or "<locals>" in function.__qualname__


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    cached: Callable[..., Any] = functools.lru_cache(**parameters)(function)
    return cached
