"""Dataclasses to msgpack and back, checked against their annotations. Nothing here runs code."""

import dataclasses
import math
import types
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np
from scipy import sparse

from netqdsg.arrays import repeated
from netqdsg.protocol.framing import ProtocolError

T = TypeVar("T")

_ARRAY, _SPARSE = 1, 2
# A list is slower than raw bytes, so long arrays are never tried as one.
_MOST_TO_LIST = 4096
_LONGEST_REPEATED = 2**31
_DTYPES: dict[str, np.dtype[Any]] = {
    "f": np.dtype("<f8"),
    "i": np.dtype("<i8"),
    "s": np.dtype("<f4"),
    "b": np.dtype("u1"),
    "?": np.dtype(bool),
}
_KINDS = {np.dtype(np.float32): "s", np.dtype(np.uint8): "b", np.dtype(bool): "?"}


def dumps(value: Any, named: bool = False) -> bytes:
    """Fields go by place on the wire, and by name in files, which later versions must read."""

    def plain(item: Any) -> Any:
        if dataclasses.is_dataclass(item):
            fields = {name: getattr(item, name) for name in _annotations(item.__class__)}
            return fields if named else list(fields.values())
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, np.ndarray):
            kind = _KINDS.get(item.dtype, item.dtype.kind)
            return msgpack.ExtType(_ARRAY, dumps([kind, item.shape, _cells(item, kind, named)]))
        if sparse.issparse(item):
            return msgpack.ExtType(
                _SPARSE, dumps([item.shape, item.data, item.indices, item.indptr])
            )
        raise TypeError(f"cannot encode {type(item).__name__}")

    packed: bytes = msgpack.packb(value, default=plain, buf_size=256)
    return packed


def _cells(array: Any, kind: str, named: bool) -> Any:
    if kind == "f" and array.strides == (0,) and array.size > _MOST_TO_LIST:
        return float(array[0])
    listed = None if named or kind not in "fi" else _whole_numbers(array)
    return listed or np.ascontiguousarray(array, _DTYPES[kind]).reshape(-1).view("u1").data


@np.errstate(invalid="ignore")
def _whole_numbers(array: Any) -> Any:
    """A short array's cells as integers, most of which take one byte, if that keeps every bit."""
    if array.size > _MOST_TO_LIST:
        return None
    whole = array.astype(np.int64)
    return (
        whole.ravel().tolist() if whole.astype(array.dtype).tobytes() == array.tobytes() else None
    )


def loads(data: bytes | memoryview) -> Any:
    try:
        return msgpack.unpackb(data, ext_hook=_extension)
    except (ValueError, TypeError, KeyError, OverflowError, IndexError) as error:
        raise ProtocolError(f"a message is not valid msgpack ({type(error).__name__})") from None


def _extension(code: int, data: bytes) -> Any:
    if code == _SPARSE:
        shape, *parts = msgpack.unpackb(data, ext_hook=lambda _, inner: _array(inner))
        # From any other parts, scipy would allocate as much as the shape asks for.
        plain = [
            isinstance(part, np.ndarray) and part.ndim == 1 and part.flags.writeable
            for part in parts
        ]
        if plain != [True] * 3:
            raise ValueError("a sparse matrix is not in compressed rows")
        matrix = sparse.csr_array(tuple(parts), shape=tuple(shape), dtype=float)
        # scipy's kernels trust the indices.
        matrix.check_format(full_check=True)
        return matrix
    if code == _ARRAY:
        return _array(data)
    raise ValueError("unknown extension")


def _array(data: bytes) -> Any:
    kind, shape, cells = msgpack.unpackb(data)
    if type(cells) is float and kind == "f" and len(shape) == 1 and shape[0] <= _LONGEST_REPEATED:
        return repeated(cells, shape[0])
    if type(cells) is list and all(type(cell) is int for cell in cells):
        cells = np.array(cells, _DTYPES[kind]).tobytes()
    whole = all(type(side) is int for side in shape)
    if not whole or math.prod(shape) * _DTYPES[kind].itemsize != len(cells):
        raise ValueError("an array's shape does not match its bytes")
    return np.frombuffer(cells, _DTYPES[kind]).reshape(shape).copy()


@cache
def _annotations(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def build(kind: Callable[..., T], plain: Any) -> T:
    """The dataclass `kind` from what `loads` gave."""
    annotations = _annotations(kind)
    if type(plain) is list and len(plain) == len(annotations):
        plain = dict(zip(annotations, plain, strict=True))
    if type(plain) is not dict or not plain.keys() <= annotations.keys():
        raise ProtocolError(f"a {kind.__name__} has the wrong fields")
    cells = {name: _checked(annotations[name], cell) for name, cell in plain.items()}
    try:
        return kind(**cells)
    except (TypeError, ValueError) as error:
        raise ProtocolError(f"a {kind.__name__} is not valid: {error}") from None


def _checked(hint: Any, plain: Any) -> Any:
    if hint is type(plain) or hint is Any:
        return plain
    if hint is float and type(plain) is int:
        return float(plain)
    if dataclasses.is_dataclass(hint) and isinstance(hint, type):
        return build(hint, plain)
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        for choice in arguments:
            try:
                return _checked(choice, plain)
            except ProtocolError:
                continue
    elif origin is list and type(plain) is list:
        return [_checked(arguments[0], item) for item in plain]
    elif origin is tuple and type(plain) is list and len(plain) == len(arguments):
        return tuple(map(_checked, arguments, plain))
    elif origin is dict and type(plain) is dict:
        return {_checked(arguments[0], k): _checked(arguments[1], v) for k, v in plain.items()}
    elif isinstance(plain, np.ndarray) and _is_array_of(hint, plain.dtype.type):
        return plain
    raise ProtocolError(f"a field holds {type(plain).__name__}, which it may not")


def _is_array_of(hint: Any, scalar: type) -> bool:
    """numpy spells NDArray[scalar] as ndarray[shape, dtype[scalar]], or keeps it as an alias."""
    arguments = get_args(hint)
    if Any in arguments[-1:] or (arguments and get_args(arguments[-1]) == (Any,)):
        return True
    return bool(arguments) and (scalar in arguments or get_args(arguments[-1]) == (scalar,))
