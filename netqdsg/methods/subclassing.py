"""Tells a subclass that changes a built-in class from one that only renames it."""

from typing import TypeVar

T = TypeVar("T")

# What Python, `abc` and `pickle` put into any class.
_AUTOMATIC = {
    *("__module__", "__qualname__", "__doc__", "__dict__", "__weakref__", "__annotations__"),
    *("__firstlineno__", "__static_attributes__", "__abstractmethods__", "_abc_impl"),
    "__slotnames__",
}


def behaves_as(kind: type[T]) -> type[T]:
    """The class itself or, if it adds nothing to its one parent, what that parent behaves as."""
    while len(kind.__bases__) == 1 and vars(kind).keys() <= _AUTOMATIC:
        kind = kind.__bases__[0]
    return kind


def is_built_in(kind: type) -> bool:
    return behaves_as(kind).__module__.startswith("netqdsg.")
