"""The hash by which a checkpoint knows its inputs. Every format has the same one."""

import hashlib
from collections.abc import Sequence
from dataclasses import MISSING, Field, fields
from typing import Any

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows

_IN_FORMAT_1 = (
    "loss",
    "huber_delta",
    "l1",
    "l2",
    "box",
    "ball",
    "simplex",
    "intercept",
    "standardize",
)


def digest(*parts: Matrix) -> str:
    """A hash of arrays, dense or sparse, that is the same on every processor."""
    hashed = hashlib.sha256()
    for part in parts:
        pieces = (part.data, part.indices, part.indptr) if sparse.issparse(part) else (part,)
        for piece in pieces:
            kind = {"f": "<f8", "i": "<i8"}.get(piece.dtype.kind, str)
            hashed.update(repr(piece.shape).encode())
            hashed.update(np.ascontiguousarray(piece.astype(kind, copy=False)).data)
    return hashed.hexdigest()[:32]


def input_fingerprint(
    names: Sequence[str], model: Model, mixing: Matrix, data: Rows | Floats | None
) -> str:
    """Hashes a run's inputs.

    Args:
        names: The nodes' ids, then the features' names.
        model: The loss, penalties and constraints.
        mixing: The weights, which also give the links.
        data: The rows; or each of the user's objectives at the origin; or None for sites.
    """
    arrays: tuple[Matrix, ...] = ()
    if isinstance(data, Rows):
        arrays = data.features, data.target, data.counts
        arrays += () if data.weights is None else (data.weights,)
    elif data is not None:
        arrays = (data.astype(np.float32),)
    return digest(np.array([*names, *_model_words(model)]), mixing, *arrays)


def _model_words(model: Model) -> list[str]:
    """A field that format 1 lacks counts only where it is set, so that old runs still match."""
    words = [str(getattr(model, name)) for name in _IN_FORMAT_1]
    for field in sorted(fields(model), key=lambda each: each.name):
        value = getattr(model, field.name)
        if field.name not in _IN_FORMAT_1 and not has_default(field, value):
            words.append(f"{field.name}={value}")
    return words


def has_default(field: Field[Any], value: Any) -> bool:
    """Whether `value` is what this field of a dataclass holds unless it is given."""
    default: Any = field.default if field.default_factory is MISSING else field.default_factory()
    return bool(np.array_equal(value, default))
