"""What the runtime needs of a neural network. `netqdsg.torch` provides it, and alone has torch."""

import inspect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, explain

Weights = NDArray[Any]
"""The trainable parameters as one vector, in float32 unless the model has float64."""


@dataclass(frozen=True)
class TrainingSpec:
    weight_sums: list[float]
    """Of the first weights, by which each node checks that it has made the same ones."""
    test_fraction: float | None


@dataclass(frozen=True, eq=False)
class ModelDescription:
    dimension: int
    layout: str
    """The parameters' names and shapes, and the batch size."""
    weight_sums: list[float]
    frozen: Weights


class Scores(NamedTuple):
    """Over some held-out rows. `correct` is NaN unless the targets are classes."""

    rows: float
    loss: float
    correct: float


class Trainer(ABC):
    """One node's model, optimizer and data."""

    rows: int
    """Those that it trains on."""
    weight_sums: list[float]

    @abstractmethod
    def first_weights(self) -> Weights: ...

    @abstractmethod
    def train(self, weights: Weights, round_: int, steps: int) -> float:
        """Takes the round's steps from `weights`, which it overwrites. Returns their mean loss."""

    @abstractmethod
    def score(self, weights: Weights, most: int | None) -> Scores:
        """On the held-out rows, or on the same `most` of them each time."""

    @abstractmethod
    def buffers(self) -> Floats:
        """Such as batch norm's, as one vector."""

    @abstractmethod
    def save(self) -> bytes:
        """All of its state but the weights."""

    @abstractmethod
    def load(self, saved: bytes) -> None: ...


@dataclass(eq=False)
class LocalTrainer:
    """In the place of a `Local`, for one node."""

    nodes: Ints
    shape: tuple[int, int]
    trainer: Trainer


class TrainingTask(ABC):
    """A model and how to train it. Only `trainer` may touch the data."""

    nodes: int | None
    """How many there must be, if that is fixed."""

    @abstractmethod
    def description(self, seed: int) -> ModelDescription: ...

    @abstractmethod
    def trainer(
        self, node: int, nodes: int, seed: int, batch_size: int | None, test_fraction: float | None
    ) -> Trainer: ...


def training_task(named: Any) -> TrainingTask | None:
    """The task, if `--problem` names a PyTorch problem, or a function that makes one.

    That function takes no arguments.
    """
    if callable(named) and not _binds(named, 0, 1) and _binds(named):
        try:
            named = named()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The function that --problem names raised {explain(error)}"
            ) from error
        if not isinstance(getattr(named, "_source", None), TrainingTask):
            raise InputError(
                "--problem must name a factory(node, nodes) of objectives, or a function that "
                "returns netqdsg.torch.problem(...)."
            )
    task = getattr(named, "_source", None)
    return task if isinstance(task, TrainingTask) else None


def _binds(function: Any, *arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError):
        return False
    return True


def training_progress(residuals: Floats) -> tuple[float, float, float]:
    """The training loss, the held-out accuracy and the disagreement, from all nodes' numbers."""
    loss, _, apart, rows, held_out, correct = residuals.T
    accuracy = correct[held_out > 0].sum() / held_out.sum() if held_out.any() else math.nan
    return mean_loss(loss, rows), float(accuracy), root_mean_square(apart)


def mean_loss(losses: Floats, rows: Floats) -> float:
    """Over the nodes that have rows."""
    return float(losses[rows > 0].mean()) if rows.any() else math.nan


def root_mean_square(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())
