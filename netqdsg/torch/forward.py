"""Calls the model on a batch, and finds the loss."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from netqdsg.errors import InputError, RunError, explain
from netqdsg.torch.collate import described

FROM_THE_MODEL = "model"
# What PyTorch's losses leave out by default, and Hugging Face's collators pad with.
_PADDING = -100


def part_of(outputs: Any, name: str) -> Any:
    """A named part of a model's outputs, or None."""
    return outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)


def logits_of(outputs: Any) -> Any:
    return outputs if (logits := part_of(outputs, "logits")) is None else logits


def targets_of(batch: Any) -> Any:
    return batch.get("labels") if isinstance(batch, Mapping) else batch[1]


@dataclass(frozen=True)
class Forward:
    loss: Callable[[Any, Any], Any] | str

    @property
    def ignored(self) -> int:
        """The target that the loss leaves out."""
        given = getattr(self.loss, "keywords", {}).get("ignore_index", _PADDING)
        return int(getattr(self.loss, "ignore_index", given))

    def __call__(self, model: Any, batch: Any) -> tuple[Any, Any]:
        """The outputs, and their mean loss. That is None if the batch has only padding."""
        self._check(batch)
        try:
            outputs, loss = self._call(model, batch)
        except Exception as error:
            raise RunError(
                f"The model or the loss rejected the batch {described(batch)}: {explain(error)}"
            ) from error
        if loss is None:
            raise InputError(
                f"The model gave no loss for the batch {described(batch)}: it may need `labels`."
            )
        if not torch.is_tensor(loss) or loss.numel() != 1:
            raise InputError(f"The loss is {described(loss)}: it must be the batch's mean.")
        return outputs, None if loss.isnan() and self._only_padding(targets_of(batch)) else loss

    def _check(self, batch: Any) -> None:
        if isinstance(batch, Mapping):
            if callable(self.loss) and "labels" not in batch:
                raise InputError(
                    f"The batch {described(batch)} has no `labels` to give the loss: add them, use "
                    'loss="model", or give a collate_fn that makes (inputs, targets).'
                )
        elif not callable(self.loss):
            raise InputError(
                f'loss="model" calls model(**batch), and the batch is {described(batch)}: give '
                "rows that are dicts, or a collate_fn that makes one."
            )
        elif not isinstance(batch, list | tuple) or len(batch) != 2:
            raise InputError(
                "Each row of a dataset must be a pair (input, target), or a dict. Or give a "
                "collate_fn that makes either."
            )

    def _call(self, model: Any, batch: Any) -> tuple[Any, Any]:
        if not callable(self.loss):
            outputs = model(**batch)
            if (loss := part_of(outputs, "loss")) is None:
                first = outputs[0] if isinstance(outputs, tuple) else outputs
                loss = first if torch.is_tensor(first) and not first.ndim else None
            return outputs, loss
        if isinstance(batch, Mapping):
            outputs = model(**{name: each for name, each in batch.items() if name != "labels"})
        else:
            outputs = model(batch[0])
        home = getattr(getattr(self.loss, "func", self.loss), "__module__", None) or ""
        # PyTorch's own losses take a tensor.
        given = logits_of(outputs) if home.startswith("torch.") else outputs
        return outputs, self.loss(given, targets_of(batch))

    def _only_padding(self, targets: Any) -> bool:
        if not torch.is_tensor(targets) or targets.is_floating_point():
            return False
        # A causal language model has no prediction for a sequence's first token.
        later = targets[:, 1:] if targets.ndim == 2 and targets.shape[1] > 1 else targets
        return bool((later == self.ignored).all())
