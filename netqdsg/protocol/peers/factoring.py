"""Packs messages that are much alike, so that what they have in common is written once.

What is left goes field by field, and like values then stand side by side, where they compress well.
"""

from collections.abc import Sequence
from typing import Any

import msgpack

from netqdsg.protocol.framing import ProtocolError

# A factored value is a list: one of these, and then the value, its fields, or each message's own.
_COMMON, _BY_FIELD, _EACH = range(3)
_DEEPEST = 8


def factored(bodies: Sequence[bytes]) -> bytes:
    """Each body is one msgpack value."""
    packed: bytes = msgpack.packb(_factor([_unpack(each) for each in bodies], _DEEPEST))
    return packed


def expanded(data: bytes, count: int, limit: int) -> list[bytes]:
    """The `count` bodies again, unless they are longer than `limit` together."""
    tree, bodies = _unpack(data), []
    for place in range(count):
        bodies.append(msgpack.packb(_pick(tree, place, count, _DEEPEST)))
        if (limit := limit - len(bodies[-1])) < 0:
            raise ProtocolError("a bundle of messages is too long")
    return bodies


def _unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data)
    except (ValueError, TypeError):
        raise ProtocolError("a message is not valid msgpack") from None


def _factor(values: Sequence[Any], depth: int) -> list[Any]:
    # By their bytes, since NaN is not equal to itself, and 1.0 is equal to 1.
    if len(set(map(msgpack.packb, values))) == 1:
        return [_COMMON, values[0]]
    if depth and all(type(each) is list and len(each) == len(values[0]) for each in values):
        return [_BY_FIELD, *(_factor(field, depth - 1) for field in zip(*values, strict=True))]
    return [_EACH, *values]


def _pick(tree: Any, place: int, count: int, depth: int) -> Any:
    if type(tree) is list and tree:
        if tree[0] == _COMMON and len(tree) == 2:
            return tree[1]
        if tree[0] == _BY_FIELD and depth:
            return [_pick(field, place, count, depth - 1) for field in tree[1:]]
        if tree[0] == _EACH and len(tree) == count + 1:
            return tree[1 + place]
    raise ProtocolError("a bundle of messages is not valid")
