"""A model's loss, accuracy and metrics on held-out rows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, explain
from netqdsg.torch.data import SizedBatches
from netqdsg.torch.forward import Forward, logits_of, targets_of

Metric = Callable[[Any, Any], Any]
# Two ways to sum the same cross-entropy differ by less than this share, even in half precision.
_SAME_LOSS = 1e-2


@dataclass(frozen=True)
class Scorer:
    forward: Forward
    metrics: Mapping[str, Metric]
    """One named `accuracy` takes the place of ours."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in self.metrics if name != "accuracy")

    def __call__(self, model: Any, batches: SizedBatches) -> Floats:
        """As `Trainer.score`. A batch counts by its targets, but in a metric by its rows."""
        sums, weights = np.zeros((2, 2 + len(self.names)))
        total = 0
        model.eval()
        with torch.no_grad():
            for rows, batch in batches:
                outputs, loss = self.forward(model, batch)
                if loss is None:
                    total += rows
                    continue
                targets, accuracy = _accuracy(model, outputs, batch, float(loss), self.forward)
                values = [float(loss), accuracy]
                values += [self._metric(name, outputs, batch) for name in self.names]
                counts = np.array([targets or rows] * 2 + [rows] * len(self.names))
                if "accuracy" in self.metrics:
                    values[1], counts[1] = self._metric("accuracy", outputs, batch), rows
                sums, weights, total = sums + counts * values, weights + counts, total + rows
        if not weights[0]:
            return np.zeros(1 + len(sums))
        return np.array([total, *(sums * (total / weights))])

    def _metric(self, name: str, outputs: Any, batch: Any) -> float:
        try:
            return float(self.metrics[name](outputs, batch))
        except Exception as error:
            raise InputError(
                f"The metric {name!r} must give one number for (outputs, batch), and raised "
                f"{explain(error)}"
            ) from error


def _accuracy(
    model: Any, outputs: Any, batch: Any, loss: float, forward: Forward
) -> tuple[int, float]:
    """The targets that count, and the share of them that the model gets right.

    Nothing in a model's outputs says whether it predicts each token or the next one, or which axis
    has the classes. The right reading is the one whose cross-entropy is the model's loss.
    """
    targets = targets_of(batch)
    if not torch.is_tensor(targets) or targets.is_floating_point() or targets.dtype == torch.bool:
        return 0, math.nan
    if isinstance(outputs, tuple) and not callable(forward.loss) and outputs[1:]:
        outputs = getattr(outputs, "logits", outputs[1])
    readings = _readings(logits_of(outputs), targets, model, isinstance(batch, Mapping))
    if not readings:
        return 0, math.nan
    logits, targets = readings[0]
    if readings[1:]:
        errors = [abs(_cross_entropy(*each, forward.ignored) - loss) for each in readings]
        if min(errors) <= _SAME_LOSS * abs(loss):
            logits, targets = readings[errors.index(min(errors))]
    counted = targets != forward.ignored
    right = (logits.argmax(dim=-1) == targets)[counted]
    return len(right), int(right.sum()) / len(right) if len(right) else 0.0


def _readings(logits: Any, targets: Any, model: Any, by_name: bool) -> list[tuple[Any, Any]]:
    """Each way to pair logits, with the classes last, and targets. The likeliest comes first."""
    if not torch.is_tensor(logits) or logits.ndim != targets.ndim + 1:
        return []
    last = [(logits, targets)]
    if targets.ndim == 2 and targets.shape[1] > 1:
        last.insert(0 if _is_causal(model) else 1, (logits[:, :-1], targets[:, 1:]))
    second = [(logits.movedim(1, -1), targets)] if targets.ndim > 1 else []
    return [
        (scores, classes)
        for scores, classes in (last + second if by_name else second + last)
        if scores.shape[:-1] == classes.shape and scores.shape[-1] > 1
    ]


def _is_causal(model: Any) -> bool:
    """As a Hugging Face model says it. That decides where the loss has other terms too."""
    config = getattr(model, "config", None)
    generates = getattr(model, "can_generate", bool)()
    return bool(generates and not getattr(config, "is_encoder_decoder", False))


def _cross_entropy(logits: Any, targets: Any, ignored: int) -> float:
    counted = (targets != ignored) & (targets >= 0) & (targets < logits.shape[-1])
    if not counted.any():
        return math.inf
    return float(
        torch.nn.functional.cross_entropy(logits[counted].float(), targets[counted].long())
    )
