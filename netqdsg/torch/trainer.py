"""A node's model, optimizer and data."""

import math
import zlib
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.noise import Noise, Purpose
from netqdsg.problem.training import Trainer, Weights
from netqdsg.torch import vectors
from netqdsg.torch.collate import Collator
from netqdsg.torch.data import Batches, Shuffled, Streamed, in_batches, is_numbered
from netqdsg.torch.modes import frozen_layers, set_training
from netqdsg.torch.module_state import ModuleState, from_bytes, to_bytes
from netqdsg.torch.optimizers import Optimizers
from netqdsg.torch.randomness import repeatable
from netqdsg.torch.scoring import Scorer

if TYPE_CHECKING:
    from netqdsg.torch.task import TorchTask

# The columns of a node's random numbers, each of which seeds one kind of work.
_ROUND, _GRADIENT, _WHOLE_GRADIENT, _STREAM = range(4)


class TorchTrainer(Trainer):
    def __init__(
        self, task: "TorchTask", node: int, nodes: int, seed: int, size: int, fraction: float | None
    ) -> None:
        device, model = task.device_of(node), task.model(seed)
        self.weight_sums = vectors.sums_of(model.parameters())
        self._task, self._model, self._size = task, model.to(device) if device else model, size
        self._parameters, self.precision = vectors.trainable(model), vectors.precision(model)
        self.shapes = vectors.shapes(model)
        self._frozen, self._state = frozen_layers(model), ModuleState(model)
        self._collator = Collator(task.collate_fn, self._parameters[0].device)
        self._seeds = Noise(seed, Purpose.TRAINING, np.array([node]))
        made = task.optimizer(self._parameters)
        self._optimizers = Optimizers(made, self._parameters, task.clip_grad_norm)

        self._test = data = task.dataset(node, nodes)
        self._test_rows = task.held_out_rows(data, fraction, seed, node)
        self._batches: Batches
        if is_numbered(data, "Its dataset"):
            rows = np.setdiff1d(np.arange(len(data)), self._test_rows)
            self._batches = Shuffled(data, rows, size, self._collator, seed, node)
        elif isinstance(data, Iterator) and not callable(task.datasets):
            raise InputError(
                "Its dataset can be read only once, and a run that resumes reads it again: give "
                "a dataset with a length, an IterableDataset, or a function (node, nodes)."
            )
        else:
            load, seed_of = partial(task.dataset, node, nodes), partial(self._seed, kind=_STREAM)
            self._batches = Streamed(data, load, size, self._collator, seed_of)
        if task.test is not None:
            self._test = task.test_set()
            # Shuffled, since progress is judged on the first few.
            self._test_rows = np.random.default_rng(node).permutation(len(self._test))

    @property
    def rows(self) -> int:
        return self._batches.rows

    def first_weights(self) -> Weights:
        return vectors.vector_of(self._parameters, self.precision)

    def _seed(self, number: int, kind: int) -> int:
        return int(self._seeds.uniform(number, kind + 1)[0, kind] * 2**53)

    def _loss(self, batch: Any) -> Any:
        return self._task.forward(self._model, batch)[1]

    def _begin_training(self, weights: Weights) -> None:
        vectors.scatter(weights, self._parameters)
        set_training(self._model, self._frozen)

    def gradient(self, weights: Weights, step: int | None) -> tuple[float, Weights]:
        # Over all rows, dropout changes from call to call with no counter to save.
        number = zlib.crc32(weights.tobytes()) if step is None else step
        seed, mean = self._seed(number, _WHOLE_GRADIENT if step is None else _GRADIENT), 0.0
        self._begin_training(weights)
        self._optimizers.zero_grad()
        with repeatable(seed, self._collator.device), torch.enable_grad():
            batches = self._batches.whole() if step is None else [(0, self._batches.at(step))]
            for rows, batch in batches:
                if (loss := self._loss(batch)) is not None:
                    loss = loss * (rows / self.rows if step is None else 1.0)
                    loss.backward()
                    mean += float(loss.detach())
        self._optimizers.clip()
        parts = [
            torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self._parameters
        ]
        return mean, vectors.vector_of(parts, self.precision)

    def train(self, weights: Weights, round_: int, steps: int) -> float | None:
        if not self.rows:
            return 0.0
        self._begin_training(weights)
        losses = []
        with repeatable(self._seed(round_, _ROUND), self._collator.device), torch.enable_grad():
            for step in range(round_ * steps, (round_ + 1) * steps):
                loss = self._optimizers.step(partial(self._loss, self._batches.at(step)))
                if loss is not None and not math.isfinite(loss):
                    return loss
                losses += [] if loss is None else [loss]
            mean = sum(losses) / len(losses) if losses else None
            self._optimizers.end_round(mean)
        vectors.gather(self._parameters, weights)
        return mean

    def catch_up(self, rounds: int) -> None:
        self._optimizers.catch_up(rounds)

    def score(self, weights: Weights, most: int | None) -> Floats:
        vectors.scatter(weights, self._parameters)
        size = self._task.scoring_size(self._size)
        batches = in_batches(self._test, self._test_rows[:most], size, self._collator)
        with repeatable(0, self._collator.device):
            return self._task.scorer(self._model, batches)

    def score_model(self, weights: Weights, module_state: bytes) -> Floats:
        own = self._state.get()
        self._state.set(self._state.read(module_state))
        try:
            return self.score(weights, None)
        finally:
            self._state.set(own)

    def training_loss(self, weights: Weights) -> float:
        vectors.scatter(weights, self._parameters)
        with repeatable(0, self._collator.device):
            rows, loss, *_ = Scorer(self._task.forward, {})(self._model, self._batches.whole())
        return float(loss / max(rows, 1))

    def module_state(self) -> bytes:
        return self._state.to_bytes()

    def save(self) -> bytes:
        parts = {"data": self._batches.fingerprint, "optimizers": self._optimizers.state()}
        return to_bytes(parts | self._state.get())

    def load(self, saved: bytes) -> None:
        parts = from_bytes(saved)
        if parts["data"] != self._batches.fingerprint:
            raise InputError(
                "Its dataset has changed since the checkpoint: put the original back, or start a "
                "new run."
            )
        if "optimizers" not in parts:  # Format 1.
            parts["optimizers"] = list(filter(None, (parts["optimizer"], parts["scheduler"])))
        self._optimizers.load(parts["optimizers"])
        self._state.set(self._state.in_parts(parts))
