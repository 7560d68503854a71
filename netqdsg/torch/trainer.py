"""A node's model, optimizer and data."""

import io
import math
import pickle
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, explain
from netqdsg.noise import Noise, Purpose
from netqdsg.problem.rows import held_out_places
from netqdsg.problem.training import ModelDescription, Scores, Trainer, TrainingTask, Weights
from netqdsg.torch import vectors
from netqdsg.torch.data import Batches, all_rows, checksum, fetch, repeatable

# Scoring keeps no gradients, so it can afford larger batches than training.
_SCORING_BATCHES = 4


@dataclass
class TorchTask(TrainingTask):
    """The arguments of `netqdsg.torch.problem`."""

    make_model: Callable[[], Any]
    datasets: Any
    loss: Callable[[Any, Any], Any]
    optimizer: Callable[[Any], Any]
    batch_size: int
    test: Any
    _described: dict[int, ModelDescription] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.nodes = None if callable(self.datasets) else len(self.datasets)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_described": {}}

    def model(self, seed: int) -> Any:
        try:
            with repeatable(seed):
                model = self.make_model()
        except Exception as error:
            raise InputError(f"make_model raised {explain(error)}") from error
        if not isinstance(model, torch.nn.Module):
            raise InputError(f"make_model gave a {type(model).__name__}, and no torch.nn.Module.")
        tensors = [*model.parameters(), *model.buffers()]
        if any(map(torch.nn.parameter.is_lazy, tensors)):
            raise InputError("The model has lazy layers: call it once inside make_model.")
        if any(each.is_complex() for each in tensors) or not vectors.trainable(model):
            raise InputError(
                "The model must have real parameters, some of which require a gradient."
            )
        return model

    def description(self, seed: int) -> ModelDescription:
        if seed not in self._described:
            model = self.model(seed)
            shapes = [
                (name, *each.shape, each.requires_grad) for name, each in model.named_parameters()
            ]
            self._described[seed] = ModelDescription(
                sum(each.numel() for each in vectors.trainable(model)),
                repr([shapes, self.batch_size]),
                _weight_sums(model),
                vectors.vector_of(vectors.frozen(model), vectors.precision(model)),
            )
        return self._described[seed]

    def trainer(
        self, node: int, nodes: int, seed: int, batch_size: int | None, test_fraction: float | None
    ) -> Trainer:
        if test_fraction and self.test is not None:
            raise InputError("The problem has a test set of its own: leave --test-fraction out.")
        with repeatable(seed):
            return TorchTrainer(
                self, node, nodes, seed, batch_size or self.batch_size, test_fraction
            )


def _weight_sums(model: Any) -> list[float]:
    """Sums of terms from 0 up, so that they can be compared by their relative difference."""
    sums = np.zeros(3)
    for parameter in model.parameters():
        values = parameter.detach().reshape(-1)
        parts = values.abs(), values[::2].clamp(min=0), values[:16].abs()
        sums += [float(part.sum(dtype=torch.float64)) for part in parts]
    return list(map(float, sums))


class TorchTrainer(Trainer):
    def __init__(
        self, task: TorchTask, node: int, nodes: int, seed: int, size: int, fraction: float | None
    ) -> None:
        self._loss, self._model = task.loss, task.model(seed)
        self._parameters, self.weight_sums = (
            vectors.trainable(self._model),
            _weight_sums(self._model),
        )
        self.precision = vectors.precision(self._model)
        self._device, self._size = self._parameters[0].device, size
        self._seeds = Noise(seed, Purpose.TRAINING, np.array([node]))
        made = task.optimizer(self._parameters)
        self._optimizer, self._scheduler = made if isinstance(made, tuple | list) else (made, None)
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            raise InputError("optimizer must return an optimizer, or (optimizer, scheduler).")

        self._data = task.datasets(node, nodes) if callable(task.datasets) else task.datasets[node]
        rows = all_rows(self._data, "Its dataset")
        self._test, self._test_rows = (
            self._data,
            held_out_places(len(rows), fraction or 0, seed, node),
        )
        rows = np.setdiff1d(rows, self._test_rows)
        if task.test is not None:
            self._test = (
                task.test
                if hasattr(task.test, "__len__") or not callable(task.test)
                else task.test()
            )
            # Shuffled, since progress is judged on the first few.
            self._test_rows = np.random.default_rng(node).permutation(all_rows(self._test, "test"))
        self.rows, self._batches = len(rows), Batches(rows, size, seed, node)
        self._rows, self._checksum = rows, checksum(self._data, rows)

    def first_weights(self) -> Weights:
        return vectors.vector_of(self._parameters, self.precision)

    def _seed(self, number: int, column: int) -> int:
        return int(self._seeds.uniform(number, column + 1)[0, column] * 2**53)

    def gradient(self, weights: Weights, step: int | None) -> tuple[float, Weights]:
        if step is None:
            # The last batch is not left short, since batch norm fails on a single row.
            batches = np.array_split(self._rows, max(self.rows // self._size, 1))
            # So that dropout changes from call to call, with no counter to save.
            seed = self._seed(zlib.crc32(weights.tobytes()), 2)
        else:
            batches, seed = [self._batches.at(step)], self._seed(step, 1)
        vectors.scatter(weights, self._parameters)
        self._model.train().zero_grad()
        mean, rows = 0.0, sum(map(len, batches))
        with repeatable(seed), torch.enable_grad():
            for batch in batches:
                inputs, targets = fetch(self._data, batch, self._device)
                loss = self._loss(self._model(inputs), targets) * (len(batch) / rows)
                loss.backward()
                mean += float(loss.detach())
        parts = [
            torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self._parameters
        ]
        return mean, vectors.vector_of(parts, self.precision)

    def train(self, weights: Weights, round_: int, steps: int) -> float:
        if not self.rows:
            return 0.0
        vectors.scatter(weights, self._parameters)
        self._model.train()
        with repeatable(self._seed(round_, 0)), torch.enable_grad():
            batches = map(self._batches.at, range(round_ * steps, (round_ + 1) * steps))
            loss = sum(map(self._step, batches)) / steps
            if isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                self._scheduler.step(loss)
            elif self._scheduler is not None:
                self._scheduler.step()
        vectors.gather(self._parameters, weights)
        return loss

    def _step(self, rows: Ints) -> float:
        inputs, targets = fetch(self._data, rows, self._device)
        losses: list[float] = []

        def closure() -> Any:
            self._optimizer.zero_grad()
            loss = self._loss(self._model(inputs), targets)
            loss.backward()
            losses.append(float(loss.detach()))
            return loss

        self._optimizer.step(closure)
        return losses[0]

    def score(self, weights: Weights, most: int | None) -> Scores:
        return self._scores(weights, self._test, self._test_rows[:most])

    def training_loss(self, weights: Weights) -> float:
        return self._scores(weights, self._data, self._rows).loss / max(self.rows, 1)

    def _scores(self, weights: Weights, dataset: Any, rows: Ints) -> Scores:
        size, loss, correct = _SCORING_BATCHES * self._size, 0.0, 0.0
        vectors.scatter(weights, self._parameters)
        self._model.eval()
        with repeatable(0), torch.no_grad():
            for start in range(0, len(rows), size):
                batch = rows[start : start + size]
                inputs, targets = fetch(dataset, batch, self._device)
                outputs = self._model(inputs)
                loss += float(self._loss(outputs, targets)) * len(batch)
                correct += _accuracy(outputs, targets) * len(batch)
        return Scores(len(rows), loss, correct)

    def buffers(self) -> Floats:
        return vectors.vector_of(list(self._model.buffers()), np.float64)

    def save(self) -> bytes:
        parts = {"data": self._checksum, "optimizer": self._optimizer.state_dict()}
        parts["buffers"] = list(self._model.buffers())
        parts["scheduler"] = self._scheduler and self._scheduler.state_dict()
        torch.save(parts, saved := io.BytesIO())
        return saved.getvalue()

    def load(self, saved: bytes) -> None:
        try:
            # Tensors and plain values alone, so that a checkpoint can run no code.
            with torch.serialization.safe_globals(_NUMPY_SCALARS):
                parts = torch.load(io.BytesIO(saved), weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                "The state of its optimizer or scheduler holds objects that are not safe to load: "
                "keep to tensors and plain values there."
            ) from None
        if parts["data"] != self._checksum:
            raise InputError(
                "Its dataset has changed since the checkpoint: put the original back, or start a "
                "new run."
            )
        self._optimizer.load_state_dict(parts["optimizer"])
        if self._scheduler and parts["scheduler"]:
            self._scheduler.load_state_dict(parts["scheduler"])
        with torch.no_grad():
            for buffer, value in zip(self._model.buffers(), parts["buffers"], strict=True):
                buffer.copy_(value)


# A learning rate that was worked out with numpy is one of these.
_NUMPY_SCALARS = [
    np.float64(0).__reduce__()[0],
    np.dtype,
    np.dtypes.Float64DType,
    np.dtypes.Float32DType,
    np.dtypes.Int64DType,
]


def _accuracy(outputs: Any, targets: Any) -> float:
    """NaN unless the outputs have a score for each class, and the targets number the classes."""
    if not (torch.is_tensor(outputs) and torch.is_tensor(targets)) or targets.is_floating_point():
        return math.nan
    if (
        outputs.ndim != targets.ndim + 1
        or outputs.shape[2:] != targets.shape[1:]
        or outputs.shape[1] < 2
    ):
        return math.nan
    return float((outputs.argmax(dim=1) == targets).double().mean())
