"""What is trained: the data at each node, the model, and the optimizer that every way shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from benchmarks.training.models import Perceptron, Stacked, Transformer, cross_entropy

Rows = tuple[torch.Tensor, torch.Tensor]
"""Inputs and targets."""


@cache
def _text() -> tuple[Rows, Rows]:
    """Python's language reference, in order. Every tenth run of 8 windows is held out."""
    from pydoc_data.topics import topics

    # Some topics repeat others, which would put held-out text among the training text.
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))
    text = torch.tensor(list("\n\n".join(paragraphs).encode("ascii", "replace")))
    windows = text.unfold(0, Transformer.CONTEXT + 1, Transformer.CONTEXT)
    held = torch.arange(len(windows)) // 8 % 10 == 9
    training, test = ((part[:, :-1], part[:, 1:]) for part in (windows[~held], windows[held]))
    return training, tuple(each.contiguous() for each in test)


@cache
def _digits() -> tuple[Rows, Rows]:
    """The example's digits, with the training rows in the order of their labels."""
    from examples import train_digits

    pixels, labels = train_digits.training_rows(0, 1).tensors
    order = labels.argsort(stable=True)
    return (pixels[order], labels[order]), train_digits.test_rows().tensors


@dataclass(frozen=True)
class Task:
    model: Callable[..., Stacked]
    data: Callable[[], tuple[Rows, Rows]]
    optimizer: Callable[..., torch.optim.Optimizer]
    nodes: int
    steps: int
    batch_size: int
    warm_up: int

    def rows_of(self, node: int, skewed: bool) -> Rows:
        """If `skewed`, one stretch of the rows in their order."""
        inputs, targets = self.data()[0]
        order = np.random.default_rng(0).permutation(len(targets))
        own = np.array_split(np.sort(order) if skewed else order, self.nodes)[node]
        return inputs[own], targets[own]

    def make_optimizer(self, parameters: Any, rate: float) -> torch.optim.Optimizer:
        """Its rate follows a cosine by the step, so that it does not depend on the rounds."""
        optimizer, done = self.optimizer(parameters, lr=rate), 0

        def set_rate(*_: Any) -> None:
            nonlocal done
            share = (1 + math.cos(math.pi * done / self.steps)) / 2
            done += 1
            optimizer.param_groups[0]["lr"] = rate * share * min(done / self.warm_up, 1)

        optimizer.register_step_pre_hook(set_rate)
        return optimizer

    def score(self, weights: torch.Tensor) -> dict[str, float]:
        """Of one model, on all held-out rows."""
        model, (inputs, targets) = self.model(), self.data()[1]
        with torch.no_grad():
            model.weights[0] = weights
            outputs = torch.cat([model(batch) for batch in inputs.split(32)])
        loss, right = float(cross_entropy(outputs, targets)), outputs.argmax(-1) == targets
        return {
            "loss": loss if math.isfinite(loss) else math.inf,
            "accuracy": float(right.double().mean()),
        }


TASKS = {
    "text": Task(
        Transformer,
        _text,
        partial(torch.optim.AdamW, betas=(0.9, 0.95), fused=True),
        nodes=4,
        steps=384,
        batch_size=8,
        warm_up=24,
    ),
    "digits": Task(
        Perceptron,
        _digits,
        partial(torch.optim.SGD, momentum=0.9, fused=True),
        nodes=8,
        steps=750,
        batch_size=32,
        warm_up=1,
    ),
}
