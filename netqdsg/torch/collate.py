"""From a dataset's rows to a batch on the model's device."""

import zlib
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from copy import copy
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset, default_collate

from netqdsg.arrays import Ints
from netqdsg.errors import InputError, RunError, explain


@dataclass(frozen=True)
class Collator:
    collate_fn: Callable[[list[Any]], Any] | None
    device: Any

    def __call__(self, rows: list[Any]) -> Any:
        try:
            batch = self.collate_fn(rows) if self.collate_fn else _stacked(rows)
        except Exception as error:
            if self.collate_fn:
                raise InputError(f"collate_fn raised {explain(error)}") from error
            raise InputError(
                f"Its rows cannot be stacked into a batch ({error}): give a collate_fn, which "
                "can pad them."
            ) from error
        return self._placed(batch)

    def of(self, dataset: Any, rows: Ints) -> Any:
        """The batch of the rows that have these numbers."""
        if type(dataset) is Subset:
            return self.of(dataset.dataset, np.array([int(dataset.indices[row]) for row in rows]))
        if type(dataset) is TensorDataset and not self.collate_fn:
            return self._placed(dataset[torch.from_numpy(rows)])
        try:
            at_once = getattr(dataset, "__getitems__", None)
            found = at_once(rows.tolist()) if at_once else [dataset[row] for row in rows.tolist()]
        except (LookupError, StopIteration) as error:
            raise RunError(
                f"Its dataset has a length of {len(dataset):,}, but lacks one of those rows: "
                f"reading it raised {explain(error)}"
            ) from error
        return self(found)

    def _placed(self, batch: Any) -> Any:
        if hasattr(batch, "to"):
            return batch.to(self.device)
        if isinstance(batch, MutableMapping):
            batch = copy(batch)
            batch.update({name: self._placed(each) for name, each in batch.items()})
        if type(batch) in (list, tuple):
            return type(batch)(map(self._placed, batch))
        if isinstance(batch, tuple) and hasattr(batch, "_fields"):
            return type(batch)(*map(self._placed, batch))
        return batch


def _stacked(rows: list[Any]) -> Any:
    """A tokenizer gives lists of numbers, which PyTorch alone would turn on their side."""

    def tensor(value: Any) -> Any:
        listed = isinstance(value, list) and value and isinstance(value[0], Number | list)
        return torch.tensor(value) if listed else value

    if isinstance(rows[0], Mapping):
        rows = [{name: tensor(each) for name, each in row.items()} for row in rows]
    return default_collate(rows)


def _parts(batch: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(batch, Mapping):
        yield from batch.items()
    elif isinstance(batch, list | tuple):
        yield from enumerate(batch)


def checksum(batch: Any) -> int:
    total = 0
    for _, part in _parts(batch):
        if torch.is_tensor(part):
            total = zlib.crc32(part.detach().cpu().to_dense().double().numpy().tobytes(), total)
    return total


def described(batch: Any) -> str:
    """Its names, types and shapes, and none of its values."""
    if torch.is_tensor(batch):
        return f"{str(batch.dtype).removeprefix('torch.')}{list(batch.shape)}"
    if isinstance(batch, Mapping):
        return "{" + ", ".join(f"{name}: {described(each)}" for name, each in batch.items()) + "}"
    if isinstance(batch, list | tuple) and len(batch) <= 4:
        return "(" + ", ".join(map(described, batch)) + ")"
    return type(batch).__name__
