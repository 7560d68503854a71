"""Rules that hold for any quantizer on a stream of messages."""

import inspect
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.errors import RunError
from netqdsg.quantize.base import Quantizer

Messages = Octets | list[bytes]
"""One for each row. They are a list where the quantizer has `variable_length`."""


def encode(
    quantizer: Quantizer, values: Floats, reference: Floats, round_: int
) -> tuple[Messages, int]:
    """`Quantizer.encode`, with clear errors for the usual mistakes in a plug-in."""
    try:
        returned: Any = quantizer.encode(values, reference, round_)
    except (ValueError, IndexError):
        if np.shape(values) != reference.shape:
            raise wrong_message_shape(np.shape(values), reference.shape) from None
        raise
    if not isinstance(returned, tuple | list) or len(returned) != 2 or _is_row(returned[1]):
        raise _mistake(quantizer, "must return a pair: write `return messages, 0`")
    messages, clamped = returned
    if quantizer.variable_length:
        rows = messages if isinstance(messages, list | tuple | np.ndarray) else ()
        if len(rows) != len(values) or not all(map(_is_row, rows)):
            raise _mistake(quantizer, "must return a list with the `bytes` of each row of values")
        return list(map(bytes, rows)), clamped
    if not isinstance(messages, np.ndarray):
        raise _mistake(
            quantizer,
            f"returned its messages as {type(messages).__name__}: return one uint8 array or, for a "
            "list of bytes, set variable_length = True on the class",
        )
    return messages, clamped


def wrong_message_shape(found: tuple[int, ...], wanted: tuple[int, ...]) -> RunError:
    return RunError(
        f"The method's message has the shape {found}, not {wanted}: give a row for each node. To "
        "send several vectors, join them with np.hstack, and set message_vectors to their number."
    )


def _is_row(message: object) -> bool:
    if isinstance(message, np.ndarray):
        return message.dtype == np.uint8 and message.ndim == 1
    return isinstance(message, bytes | bytearray)


def _mistake(quantizer: Quantizer, text: str) -> RunError:
    return RunError(f"{type(quantizer).__name__}.encode {text}.")


def decode(
    quantizer: Quantizer, messages: Messages, reference: Floats, round_: int, senders: Ints
) -> Floats:
    """`Quantizer.decode`, which is told the `senders` if it asks for them."""
    method: Any = quantizer.decode
    if _takes_senders(type(quantizer).decode):
        return np.asarray(method(messages, reference, round_, senders=senders))
    return np.asarray(method(messages, reference, round_))


@lru_cache(64)
def _takes_senders(function: Any) -> bool:
    return "senders" in inspect.signature(function).parameters


def as_messages(quantizer: Quantizer, bodies: Sequence[bytes]) -> Messages:
    """As `decode` takes them."""
    if quantizer.variable_length:
        return list(bodies)
    if len(set(map(len, bodies))) > 1:
        raise RunError(UNEQUAL_LENGTHS)
    size = len(bodies[0]) if bodies else 0
    return np.frombuffer(b"".join(bodies), np.uint8).reshape(len(bodies), size)


UNEQUAL_LENGTHS = (
    "The messages of a round differ in length: set variable_length = True on the quantizer, or "
    "give all nodes the same length."
)


def bodies_of(messages: Messages) -> list[bytes]:
    """The inverse of `as_messages`."""
    return messages if isinstance(messages, list) else [row.tobytes() for row in messages]


def next_reference(quantizer: Quantizer, reference: Floats, decoded: Floats) -> Floats:
    """What both ends quantize the next message against."""
    follow = quantizer.follow
    return decoded if follow == 1 else reference + follow * (decoded - reference)


def payload_bytes(quantizer: Quantizer, size: int, round_: int) -> int:
    """The payload in a message that really has `size` bytes.

    A quantizer is believed about its scales only if it is right about the message's size.
    Otherwise every byte counts.
    """
    if quantizer.variable_length or size != quantizer.message_size(round_):
        return size
    return min(quantizer.payload_size(round_), size)


def measured_size(quantizer: Quantizer, round_: int) -> int:
    """The size of a message in this round, found by making one. `quantizer` must have one node."""
    values = np.linspace(1, 2, quantizer.dimension)[None]
    return len(bodies_of(encode(quantizer, values, np.zeros(values.shape), round_)[0])[0])
