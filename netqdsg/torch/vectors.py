"""A model's tensors, to and from one numpy vector."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch


def trainable(model: Any) -> list[Any]:
    return [each for each in model.parameters() if each.requires_grad]


def frozen(model: Any) -> list[Any]:
    return [each for each in model.parameters() if not each.requires_grad]


def shapes(model: Any) -> list[tuple[int, ...]]:
    return [tuple(each.shape) for each in trainable(model)]


def precision(model: Any) -> type:
    wide = any(each.dtype == torch.float64 for each in model.parameters())
    return np.float64 if wide else np.float32


def _views(vector: np.ndarray, tensors: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    """Each tensor, with its part of the vector in the same shape."""
    whole, start = torch.from_numpy(vector), 0
    for tensor in tensors:
        yield tensor, whole[start : start + tensor.numel()].view(tensor.shape)
        start += tensor.numel()


def gather(tensors: Sequence[Any], out: np.ndarray) -> np.ndarray:
    with torch.no_grad():
        for tensor, part in _views(out, tensors):
            part.copy_(tensor)
    return out


def vector_of(tensors: Sequence[Any], dtype: type) -> np.ndarray:
    return gather(tensors, np.empty(sum(tensor.numel() for tensor in tensors), dtype))


def scatter(vector: np.ndarray, tensors: Sequence[Any]) -> None:
    with torch.no_grad():
        for tensor, part in _views(vector, tensors):
            tensor.copy_(part if tensor.is_floating_point() else part.round())


def sums_of(tensors: Iterable[Any]) -> list[float]:
    """Sums of terms from 0 up, so that they can be compared by their relative difference."""
    sums = np.zeros(3)
    for tensor in tensors:
        values = tensor.detach().cpu().reshape(-1)
        parts = values.abs(), values[::2].clamp(min=0), values[:16].abs()
        sums += [float(part.sum(dtype=torch.float64)) for part in parts]
    return list(map(float, sums))
