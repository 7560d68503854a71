"""What a result keeps of a model besides its trained weights, and how a model gets it back.

A tensor that no node changed, and that `make_model` gives alike under any seed, is kept only as a
name, a shape and a checksum. docs/formats.md describes the arrays.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from netqdsg.errors import InputError
from netqdsg.torch import vectors
from netqdsg.torch.module_state import (
    ModuleState,
    equal,
    from_bytes,
    is_persistent,
    put_state,
    to_bytes,
)

FORMAT = 2
_TRAINED, _FROZEN, _BUFFER, _CACHE = "trainable parameter", "frozen parameter", "buffer", "cache"
_SAME = "make it with the same make_model."

Arrays = Mapping[str, np.ndarray]


def _tensors(model: Any) -> dict[str, tuple[str, Any]]:
    """By name: its kind, and the tensor. A cache is a buffer that is not persistent."""
    parameters = model.named_parameters()
    return {name: (_TRAINED if x.requires_grad else _FROZEN, x) for name, x in parameters} | {
        name: (_BUFFER if is_persistent(model, name) else _CACHE, x)
        for name, x in model.named_buffers()
    }


def _sums(tensor: Any) -> list[float]:
    return vectors.sums_of([tensor.detach().to_dense().cpu().double().nan_to_num(0, 1, -1)])


def unsent(model: Any, make_other: Callable[[], Any], saved: Sequence[bytes]) -> dict[str, Any]:
    """The arrays for a result.

    Args:
        model: A fresh one, made under the run's seed.
        make_other: Makes one under another seed.
        saved: Each node's `Trainer.module_state`, or nothing for a node that never ran.
    """
    tensors, reader = _tensors(model), ModuleState(model)
    states = list(map(reader.read, saved))
    changed = [
        name
        for name, (_, first) in tensors.items()
        if (values := [each["buffers"][name] for each in states if name in each["buffers"]])
        and all(value.shape == first.shape for value in values)
    ]
    rows = [
        vectors.vector_of([each["buffers"].pop(x, tensors[x][1]) for x in changed], np.float64)
        for each in states
    ]
    still = [x for x, (kind, _) in tensors.items() if kind != _TRAINED and x not in changed]
    other = _tensors(make_other()) if still else {}
    drawn = [x for x in still if x not in other or not equal(tensors[x][1], other[x][1])]
    layout = {
        "format": FORMAT,
        "tensors": {name: [kind, list(x.shape)] for name, (kind, x) in tensors.items()},
        "frozen": drawn,
        "buffers": changed,
        "sums": {name: _sums(tensors[name][1]) for name in still if name not in drawn},
    }
    whole = any(not tensors[name][1].is_floating_point() for name in drawn)
    precision = np.float64 if whole else vectors.precision(model)
    rest = [to_bytes(each) if each["buffers"] or each["extra"] else b"" for each in states]
    return {
        "layout": np.frombuffer(json.dumps(layout).encode(), np.uint8),
        "frozen": vectors.vector_of([tensors[name][1] for name in drawn], precision),
        "buffers": np.array(rows),
        "extra": np.frombuffer(b"".join(rest), np.uint8),
        "extra_sizes": np.array(list(map(len, rest))),
    }


def fill(model: Any, z: np.ndarray, arrays: Arrays, nodes: np.ndarray) -> None:
    """Gives the model the mean over these nodes, and the first one's extra state.

    A model that is refused is left as it was.
    """
    if "layout" not in arrays:
        _fill_by_order(model, z, arrays, nodes)
        return
    layout, tensors = json.loads(arrays["layout"].tobytes()), _tensors(model)
    if layout["format"] > FORMAT:
        raise InputError("This run is from a later netqdsg: upgrade to read its model.")
    ends = np.cumsum(arrays["extra_sizes"])
    rests = np.split(arrays["extra"], ends[:-1])
    states = [from_bytes(each.tobytes()) if len(each) else None for each in rests]
    # A model that was filled before has those buffers in their later shapes.
    resized = {name for each in states if each for name in each["buffers"]}
    _require_same(layout, tensors, resized)
    if state := states[nodes[0]]:
        put_state(model, state)

    def put(vector: np.ndarray, names: Sequence[str]) -> None:
        shapes = [torch.Size(layout["tensors"][name][1]) for name in names]
        parts = np.split(vector, np.cumsum([shape.numel() for shape in shapes]))
        for name, shape, part in zip(names, shapes, parts, strict=False):
            if name in tensors and tensors[name][1].shape == shape and name not in resized:
                vectors.scatter(part, [tensors[name][1]])

    trained = [name for name, (kind, _) in layout["tensors"].items() if kind == _TRAINED]
    put(mean_of(z, nodes), trained)
    put(arrays["frozen"], layout["frozen"])
    put(mean_of(arrays["buffers"], nodes), layout["buffers"])


def mean_of(rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    chosen = rows if len(nodes) == len(rows) else rows[nodes]
    return np.asarray(chosen.mean(axis=0, dtype=float))


def _require_same(
    layout: dict[str, Any], tensors: dict[str, tuple[str, Any]], resized: set[str]
) -> None:
    """As `load_state_dict` does, it overlooks buffers that are not persistent."""
    saved = {name: each for name, each in layout["tensors"].items() if each[0] != _CACHE}
    for name, (kind, tensor) in tensors.items():
        if kind == _CACHE or name in resized:
            continue
        if name not in saved:
            raise InputError(f"The run's model had no {kind} {name!r}: {_SAME}")
        if list(tensor.shape) != (shape := saved[name][1]):
            raise InputError(
                f"The {kind} {name!r} has the shape {list(tensor.shape)}, and the run's had "
                f"{shape}: {_SAME}"
            )
    for name, (kind, _) in saved.items():
        if name not in tensors:
            raise InputError(f"This model lacks the run's {kind} {name!r}: {_SAME}")
    for name in saved.keys() - resized:
        if sums := layout["sums"].get(name):
            tensor = tensors[name][1]
            rounding = torch.finfo(tensor.dtype).eps if tensor.is_floating_point() else 0
            if not np.allclose(_sums(tensor), sums, rtol=max(1e-5, rounding), atol=rounding):
                raise InputError(
                    f"The {saved[name][0]} {name!r} differs from the run's, which was not "
                    f"trained and so not saved: {_SAME}"
                )


def _fill_by_order(model: Any, z: np.ndarray, arrays: Arrays, nodes: np.ndarray) -> None:
    """Format 1 has every tensor, and no names or shapes."""
    parts = {
        "trainable parameters": (vectors.trainable(model), mean_of(z, nodes)),
        "frozen parameters": (vectors.frozen(model), arrays["frozen"]),
        "buffers": (list(model.buffers()), mean_of(arrays["buffers"], nodes)),
    }
    for kind, (tensors, vector) in parts.items():
        if (count := sum(tensor.numel() for tensor in tensors)) != len(vector):
            raise InputError(
                f"This model has {count:,} numbers in its {kind}, and the run's had "
                f"{len(vector):,}: {_SAME}"
            )
    for tensors, vector in parts.values():
        vectors.scatter(vector, tensors)
