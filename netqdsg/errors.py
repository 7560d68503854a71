"""The two ways a run goes wrong, and help for wording them."""

import contextlib
import difflib
import os
import traceback
from collections.abc import Iterable, Iterator, Sequence

_NOT_THE_USERS = ("netqdsg", "numpy", "scipy", "asyncio", "contextlib", "functools")


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """The run could not be finished: a worker was lost for good, say, or your own code failed."""


class NodeError(RunError):
    """An error at these `nodes`, by number. `bad_input` says that it began as an `InputError`."""

    def __init__(self, reason: str, nodes: list[int], bad_input: bool = False) -> None:
        super().__init__(reason)
        self.nodes, self.bad_input = nodes, bad_input


class Shareable(str):
    """The text of an error or a note, which a site may send as `outside`. No other text leaves it.

    `outside` must hold no cell, no line and no sheet's name. By default it is the text itself.
    """

    outside: str

    def __new__(cls, text: str, outside: str | None = None) -> "Shareable":
        made = super().__new__(cls, text)
        made.outside = outside or text
        return made


def shareable_error(text: str, outside: str | None = None) -> InputError:
    return InputError(Shareable(text, outside))


def message_of(error: Exception) -> str:
    """As `str`, but a `Shareable` stays one."""
    text = error.args[0] if error.args else None
    return text if isinstance(text, Shareable) else str(error)


def outside(text: str) -> str:
    """What a site may say of this error's message."""
    if isinstance(text, Shareable):
        return text.outside
    return "The cause may quote the site's file, so only the site's own terminal shows it."


def refusal(rule: str, reason: str) -> InputError:
    """The error of a site that will not do as it is asked. `reason` gives no value."""
    return shareable_error(f"The site refuses, by its rule {rule}: {reason}")


def explain(error: Exception) -> str:
    """A sentence on any error. For one from the user's code it gives the place too."""
    if isinstance(error, InputError | RunError):
        return str(error)
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_USERS:
            # Code that was copied to a worker keeps its file's name only in its globals.
            file = frame.f_globals.get("__file__") or frame.f_code.co_filename
            place = f" in {frame.f_code.co_name}(), at {os.path.basename(file)}:{line}"
    return f"{error!r}{place}."


@contextlib.contextmanager
def blaming(nodes: list[int]) -> Iterator[None]:
    """Turns any error into a `NodeError` at these nodes, unless it already names its own."""
    try:
        yield
    except (NodeError, MemoryError):
        raise
    except Exception as error:
        raise NodeError(explain(error), nodes, isinstance(error, InputError)) from error


@contextlib.contextmanager
def calling_plugin() -> Iterator[None]:
    """Turns an error in the user's method or quantizer into a `RunError`, away from any node."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        raise RunError(f"The method or quantizer raised {explain(error)}") from error


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few items, quoted, and how many more there are."""
    shown = ", ".join(repr(str(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return InputError(f"There is no {kind} {name!r}: did you mean {by_folded[nearest[0]]!r}?")
    if not by_folded:
        return InputError(f"There is no {kind} {name!r}, nor any other.")
    return InputError(
        f"There is no {kind} {name!r}: choose from {listing(list(by_folded.values()), 16)}."
    )
