"""What the runtime needs of a neural network. `netqdsg.torch` provides it, and alone has torch."""

import inspect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, explain
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import Local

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
    precision: type

    @abstractmethod
    def first_weights(self) -> Weights:
        """Call it before any method that is given weights."""

    @abstractmethod
    def gradient(self, weights: Weights, step: int | None) -> tuple[float, Weights]:
        """The mean loss and its gradient: on the batch of this step of the run, or on all rows."""

    @abstractmethod
    def training_loss(self, weights: Weights) -> float:
        """The mean over all rows, in evaluation mode."""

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


class LocalTrainer(Local):
    """One node's objective: the mean loss over its rows, as a function of the model's weights.

    Without a `trainer` it has no rows, which is enough to ask a method for its quantizer.
    """

    def __init__(
        self, formulation: Formulation, nodes: Ints, precision: Any, trainer: Trainer | None
    ) -> None:
        super().__init__(formulation, nodes, np.zeros(1, int))
        self.precision, self._trainer = precision, trainer
        self.losses: list[float] = []
        """Of the steps and gradients since it was last cleared."""

    @property
    def trainer(self) -> Trainer:
        assert self._trainer
        return self._trainer

    @cached_property
    def _first_weights(self) -> Weights:
        trainer = self._trainer
        return trainer.first_weights() if trainer else np.zeros(self.shape[1], self.precision)

    @property
    def has_start(self) -> bool:
        return True

    def first_point(self) -> Floats:
        return self._first_weights[None].copy()

    def first_reference(self, length: int) -> Floats:
        return np.pad(self._first_weights, (0, length - self.shape[1]))

    def _weights(self, points: Floats) -> Weights:
        """A copy for the trainer, whose model will then no longer have the first weights."""
        return np.array(points, self._first_weights.dtype).reshape(self.shape[1])

    def _gradient(self, points: Floats, step: int | None) -> Floats:
        if not (self._trainer and self._trainer.rows):
            return np.zeros(self.shape, self.precision)
        loss, gradient = self._trainer.gradient(self._weights(points), step)
        self.losses.append(loss)
        return gradient[None]

    def step_subgradient(self, points: Floats, step: int, size: int | None, seed: int) -> Floats:
        return self._gradient(points, step)

    def optimizer_steps(self, points: Floats, round_: int, steps: int) -> Floats:
        """Where that many steps of the problem's optimizer lead, on this round's batches."""
        weights = self._weights(points)
        self.losses.append(self.trainer.train(weights, round_, steps))
        return weights[None]

    def predict(self, points: Floats) -> Floats:
        return points.ravel()

    def pull_back(self, duals: Floats) -> Floats:
        return duals.reshape(self.shape)

    def loss(self, predictions: Floats) -> Floats:
        trainer = self._trainer
        return np.array([trainer.training_loss(self._weights(predictions)) if trainer else 0.0])

    def slope(self, predictions: Floats) -> Floats:
        return self._gradient(predictions, None).ravel()

    def _batch_gradient(self, points: Floats, draws: Floats) -> Floats:
        raise InputError("A neural network draws its own batches: call self.batch_subgradient.")

    def dual_prox(self, duals: Floats, steps: Floats) -> Floats:
        raise InputError("A neural network has no prox: use a method that needs only gradients.")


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
