"""A node's batches, which depend only on the seed, the node and the step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import count, islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from netqdsg.arrays import Ints
from netqdsg.errors import InputError, RunError
from netqdsg.noise import Noise, Purpose
from netqdsg.torch.collate import Collator, checksum
from netqdsg.torch.randomness import repeatable

# An iterable test set is kept in memory, and one that never ends must not fill it.
_MOST_TEST_ROWS = 100_000

SizedBatches = Iterator[tuple[int, Any]]
"""Batches, each with its count of rows."""


def is_numbered(dataset: Any, what: str) -> bool:
    """Whether its rows have numbers. If not, it is iterable."""
    if isinstance(dataset, DataLoader):
        raise InputError(f"{what} is a DataLoader: give its dataset, and any collate_fn.")
    indexed = hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
    if isinstance(dataset, str | Mapping) or not (indexed or isinstance(dataset, Iterable)):
        raise InputError(
            f"{what} is a {type(dataset).__name__}: give a dataset, a list or an iterable of rows."
        )
    return indexed and not isinstance(dataset, IterableDataset)


def numbered_test_set(test: Any) -> Any:
    if is_numbered(test, "test"):
        return test
    rows = list(islice(test, _MOST_TEST_ROWS + 1))
    if len(rows) > _MOST_TEST_ROWS:
        raise InputError(
            f"test is an iterable of over {_MOST_TEST_ROWS:,} rows: give a part of it, or a "
            "dataset with numbered rows."
        )
    return rows


def in_batches(dataset: Any, rows: Ints, size: int, collator: Collator) -> SizedBatches:
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        yield len(part), collator.of(dataset, part)


class Batches(ABC):
    rows: int
    """Those that the node trains on."""
    fingerprint: list[int]
    """The dataset's length, and a checksum of a few rows. To read them all could take too long."""

    @abstractmethod
    def at(self, step: int) -> Any: ...

    @abstractmethod
    def whole(self) -> SizedBatches:
        """Each row once. The last batch is not left short, since batch norm fails on one row."""


class Shuffled(Batches):
    """The node goes through these numbered rows again and again, in a new order each time."""

    def __init__(
        self, dataset: Any, rows: Ints, size: int, collator: Collator, seed: int, node: int
    ) -> None:
        self._dataset, self._rows, self._collator = dataset, rows, collator
        self.rows, self._size = len(rows), min(size, len(rows))
        self._noise = Noise(seed, Purpose.BATCH, np.array([node]))
        self._order = lru_cache(2)(self._shuffled)
        self.fingerprint = [self.rows, 0]
        if self.rows:
            with repeatable(0):
                few = collator.of(dataset, rows[np.linspace(0, self.rows - 1, 8).astype(int)])
            self.fingerprint[1] = checksum(few)

    def _shuffled(self, epoch: int) -> Ints:
        return self._rows[np.argsort(self._noise.uniform(epoch, self.rows)[0], kind="stable")]

    def at(self, step: int) -> Any:
        epoch, start = divmod(step * self._size, self.rows)
        rows = self._order(epoch)[start : start + self._size]
        if short := self._size - len(rows):
            rows = np.append(rows, self._order(epoch + 1)[:short])
        return self._collator.of(self._dataset, rows)

    def whole(self) -> SizedBatches:
        for rows in np.array_split(self._rows, self.rows // self._size) if self.rows else ():
            yield len(rows), self._collator.of(self._dataset, rows)


class Streamed(Batches):
    """An iterable dataset, in its own order. It is read again and again only if it has a length.

    Each step's rows are read under a seed of their own. So a node finds its place again by reading
    from the start, even if the dataset shuffles.

    Args:
        dataset: The node's.
        load: Gives it again, for one that can be read only once.
        size, collator: Of a batch.
        seed_of: Gives a step's seed.
    """

    def __init__(
        self,
        dataset: Any,
        load: Callable[[], Any],
        size: int,
        collator: Collator,
        seed_of: Callable[[int], int],
    ) -> None:
        self._dataset, self._load, self._collator, self._seed_of = dataset, load, collator, seed_of
        try:
            self._length: int | None = len(dataset)
        except TypeError:
            self._length = None
        self._size = size if self._length is None else min(size, self._length)
        self.rows = self._length or 0
        """Without a length: those read so far."""
        self._unread = True
        self._stream, self._step, self._last = self._endless(), -1, list[Any]()
        with repeatable(0):
            self.fingerprint = [self._length or 0, checksum(self.at(0)) if self._size else 0]

    def _again(self) -> Any:
        spent, self._unread = isinstance(self._dataset, Iterator) and not self._unread, False
        return self._load() if spent else self._dataset

    def _endless(self) -> Iterator[Any]:
        for epoch in count():
            if hasattr(dataset := self._again(), "set_epoch") and self._length:
                dataset.set_epoch(epoch)
            yield from self._once(dataset)

    def _once(self, dataset: Any) -> Iterator[Any]:
        read = 0
        for row in dataset:
            read += 1
            yield row
        if self._length is None:
            raise RunError(
                f"Its dataset ended after {read:,} rows, and the run needs more: use fewer rounds, "
                "or give the dataset a __len__, and it is read again and again."
            )
        if read < self._length:
            raise RunError(
                f"Its dataset ended after {read:,} rows, though its length is {self._length:,}."
            )

    def at(self, step: int) -> Any:
        if step < self._step:
            self._stream, self._step = self._endless(), -1
        while self._step < step:
            with repeatable(self._seed_of(self._step + 1)):
                self._last = list(islice(self._stream, self._size))
            self._step += 1
        if self._length is None:
            self.rows = max(self.rows, (step + 1) * self._size)
        return self._collator(self._last)

    def whole(self) -> SizedBatches:
        if self._length is None:
            raise InputError(
                "The method asks for the loss over all rows, and the dataset has no length: give "
                "it a __len__, or call self.batch_subgradient."
            )
        rows, parts = self._once(self._again()), self._length // max(self._size, 1)
        for part in range(parts):
            size = self._length // parts + (part < self._length % parts)
            yield size, self._collator(list(islice(rows, size)))
