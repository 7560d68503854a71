"""What the runtime needs of a neural network. `netqdsg.torch` provides it, and alone has torch."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, explain
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import Local

Weights = NDArray[Any]
"""The trainable parameters as one vector, in float32 unless the model has float64."""
Shapes = Sequence[tuple[int, ...]]
"""Of those parameters, in their order."""
TRAINER_STATE, MODULE_STATE = "row_trainer", "row_module"
"""The keys under which a checkpoint has `Trainer.save` and `Trainer.module_state`."""


@dataclass(frozen=True)
class TrainingSpec:
    weight_sums: list[float]
    """Of the first weights, by which each node checks that it has made the same ones."""
    test_fraction: float | None


@dataclass(frozen=True, eq=False)
class ModelDescription:
    shapes: Shapes
    layout: str
    """The parameters' names and shapes, the batch size, and the metrics' names."""
    weight_sums: list[float]
    precision: type
    all_metrics: tuple[str, ...]

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def metrics(self) -> tuple[str, ...]:
        """Those that have columns of their own. One named `accuracy` takes the place of ours."""
        return tuple(name for name in self.all_metrics if name != "accuracy")


class Trainer(ABC):
    """One node's model, optimizer and data."""

    weight_sums: list[float]
    precision: type
    shapes: Shapes

    @property
    @abstractmethod
    def rows(self) -> int:
        """Those that it trains on."""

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
    def train(self, weights: Weights, round_: int, steps: int) -> float | None:
        """Takes the round's steps from `weights`, which it overwrites. Returns their mean loss.

        That is None if the batches had only padding. If it is not finite, `weights` stays.
        """

    @abstractmethod
    def catch_up(self, rounds: int) -> None:
        """Takes its schedulers to that round, for a node that has been away."""

    @abstractmethod
    def score(self, weights: Weights, most: int | None) -> Floats:
        """On the held-out rows, or on the same `most` of them each time.

        It gives their count, and that count times the loss, the accuracy and each metric. The
        accuracy is NaN unless the targets are classes.
        """

    @abstractmethod
    def score_model(self, weights: Weights, module_state: bytes) -> Floats:
        """The same on all of them, with other buffers too."""

    @abstractmethod
    def module_state(self) -> bytes:
        """The buffers that have changed, such as batch norm's, and any extra state."""

    @abstractmethod
    def save(self) -> bytes:
        """All of its state but the weights."""

    @abstractmethod
    def load(self, saved: bytes) -> None: ...


class LocalTrainer(Local):
    """One node's objective: the mean loss over its rows, as a function of the model's weights.

    Given only a description it has no rows, which is enough to ask a method for its quantizer.
    """

    def __init__(
        self, formulation: Formulation, nodes: Ints, model: Trainer | ModelDescription
    ) -> None:
        super().__init__(formulation, nodes, np.zeros(1, int))
        self.precision: Any = model.precision
        self.shapes, self._trainer = model.shapes, model if isinstance(model, Trainer) else None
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
        self.train(weights, round_, steps)
        return weights[None]

    def train(self, weights: Weights, round_: int, steps: int) -> None:
        """The same in place."""
        if (loss := self.trainer.train(weights, round_, steps)) is not None:
            self.losses.append(loss)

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
    """A model and how to train it. Only `trainer` and `score_model` touch the data."""

    nodes: int | None
    """How many there must be, if that is fixed."""

    @abstractmethod
    def description(self, seed: int) -> ModelDescription: ...

    @abstractmethod
    def first_weights(self, seed: int) -> Weights: ...

    @abstractmethod
    def trainer(
        self, node: int, nodes: int, seed: int, batch_size: int | None, test_fraction: float | None
    ) -> Trainer: ...

    @property
    @abstractmethod
    def loads_at_nodes(self) -> bool:
        """Whether a node's dataset may be loaded only where that node runs."""

    @abstractmethod
    def unsent(self, seed: int, module_states: Sequence[bytes]) -> dict[str, Any]:
        """The arrays that a result keeps beside the weights, given each node's module state."""

    @abstractmethod
    def mean_model(
        self, seed: int, z: Weights, module_states: Sequence[bytes], present: Ints
    ) -> tuple[Weights, bytes]:
        """The mean over the `present` nodes, as `Trainer.score_model` takes it."""

    @abstractmethod
    def score_model(
        self,
        mean: tuple[Weights, bytes],
        present: Ints,
        nodes: int,
        seed: int,
        batch_size: int | None,
        test_fraction: float | None,
    ) -> Floats:
        """A row of `Trainer.score` for the test set, or for each node's held-out rows."""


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


def training_progress(residuals: Floats) -> list[float]:
    """The training loss, and then a point of `History.training`, from all nodes' numbers."""
    (loss, _, apart, rows), scores = residuals[:, :4].T, residuals[:, 4:]
    test_loss, accuracy, *metrics = mean_scores(scores)
    return [mean_loss(loss, rows), accuracy, root_mean_square(apart), test_loss, *metrics]


def mean_scores(scores: Floats) -> list[float]:
    """The loss, the accuracy and each metric, over some rows of `Trainer.score`."""
    rows, *sums = scores[scores[:, 0] > 0].sum(axis=0).tolist()
    return [each / rows if rows else math.nan for each in sums]


def mean_loss(losses: Floats, rows: Floats) -> float:
    """Over the nodes that have rows."""
    return float(losses[rows > 0].mean()) if rows.any() else math.nan


def root_mean_square(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())
