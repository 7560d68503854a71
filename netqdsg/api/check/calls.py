"""Watches calls into a plug-in, for arguments that it changes and results of the wrong shape."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from netqdsg.methods.base import ROW_PREFIX, BaseMethod, Method
from netqdsg.methods.subclassing import is_built_in
from netqdsg.quantize.stream import wrong_message_shape


class Fault(BaseException):
    """A finding that ends the check. As no `Exception`, it passes through a run unchanged."""


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray):
        yield name, value
    elif isinstance(value, Mapping):
        yield name, list(value)
        for key, each in value.items():
            yield from _arrays(f"{name}[{key!r}]", each)


def _contents(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {
        place: each.tobytes() if isinstance(each, np.ndarray) else each
        for name, value in arguments.items()
        for place, each in _arrays(name, value)
    }


def call_unchanged(title: str, function: Callable[..., Any], **arguments: Any) -> Any:
    """Calls it with the arguments in order. Raises `Fault` if it changes any of them."""
    before = _contents(arguments)
    result = function(*arguments.values())
    after = _contents(arguments)
    if changed := [place for place in before if before[place] != after.get(place)]:
        raise Fault(
            f"{title} changes its argument {changed[0]} in place, and the run still needs the old "
            "value: make a new one, as with x = x - step in place of x -= step."
        )
    return result


def watched(kind: type[BaseMethod]) -> type[BaseMethod]:
    """The same method, which raises `Fault` at a wrong call."""
    if is_built_in(kind):
        return kind  # A subclass could run in another form than its parent.
    broadcasts = issubclass(kind, Method)
    hooks = {
        "start": (),
        "message": ("state",) if broadcasts else ("state", "round_", "link"),
        "update": ("state", "round_", "sent", "disagreement" if broadcasts else "received"),
        "output": ("state",),
    }

    def watch(hook: str) -> Callable[..., Any]:
        def call(self: BaseMethod, *values: Any) -> Any:
            title, named = f"{kind.__name__}.{hook}", dict(zip(hooks[hook], values, strict=True))
            result = call_unchanged(title, functools.partial(getattr(kind, hook), self), **named)
            _check_result(self, hook, title, result, named.get("state"))
            return result

        return call

    members = {hook: watch(hook) for hook in hooks}
    return type(kind.__name__, (kind,), members | {"__module__": kind.__module__})


def _check_result(method: BaseMethod, hook: str, title: str, result: Any, state: Any) -> None:
    rows, length = shape = method.local.shape
    if hook == "output" and np.shape(result) != shape:
        raise Fault(f"{title} returns the shape {np.shape(result)}: give it that of x, {shape}.")
    if hook == "message" and isinstance(method, Method):
        wanted = rows, method.message_vectors * length
        if np.shape(result) != wanted:
            raise Fault(str(wrong_message_shape(np.shape(result), wanted)))
    if hook not in ("start", "update"):
        return
    if not isinstance(result, dict) or np.shape(result.get("x", ())) != shape:
        raise Fault(f'{title} must return a dict whose "x" has the shape self.local.shape.')
    if state and (odd := sorted(result.keys() ^ state.keys())):
        raise Fault(
            f"{title} adds or drops {odd[0]!r}, which a checkpoint cannot follow: return the same "
            "keys from start and from update."
        )
    for key, each in result.items():
        by_node = isinstance(method, Method) and not key.startswith(ROW_PREFIX)
        if not (isinstance(each, np.ndarray) and each.ndim) or (by_node and len(each) != rows):
            raise Fault(
                f"{title} returns {key!r} with the shape {np.shape(each)}, which cannot be split "
                "among nodes: make it an array with a row for each, even for a single number."
            )
