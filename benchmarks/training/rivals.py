"""The rivals' rules. Each has the rows of some nodes, and a function that averages over all."""

from collections.abc import Callable

import torch

from benchmarks.training.models import Stacked
from benchmarks.training.setting import Setting

Mean = Callable[[torch.Tensor], torch.Tensor]
"""From a row for each node here to one row, the mean over all nodes. Both travel as float16."""


def mean_in_one_process(rows: torch.Tensor) -> torch.Tensor:
    return rows.half().float().mean(0, keepdim=True).half().float()


class Rule:
    """By itself, it sends nothing."""

    def between_rounds(self, round_: int) -> None:
        """Called before each round but the first."""

    def before_step(self) -> None:
        """Called once the gradients are known."""

    def final_weights(self, weights: torch.Tensor) -> torch.Tensor:
        return weights


class Compressor:
    """PowerSGD (Vogels, Karimireddy and Jaggi, 2019), with a warm start. Rank 0 is a plain mean."""

    def __init__(self, model: Stacked, rank: int, mean: Mean) -> None:
        self._split, self._mean = model.split, mean
        draws = torch.Generator().manual_seed(0)
        self._right = {
            place: torch.randn(shape[1], rank, generator=draws)
            for place, shape in enumerate(model.shapes)
            if len(shape) == 2 and 0 < rank * sum(shape) < shape.numel()
        }

    def _means(self, parts: list[torch.Tensor]) -> list[torch.Tensor]:
        """In one message."""
        whole = self._mean(torch.cat([each.flatten(1) for each in parts], 1))[0]
        means = whole.split([each[0].numel() for each in parts])
        return [mean.view(each.shape[1:]) for mean, each in zip(means, parts, strict=True)]

    def take_mean(self, unsent: torch.Tensor) -> torch.Tensor:
        """The mean of what gets through. What does not is left in `unsent`."""
        parts, right = self._split(unsent), self._right
        means = self._means([x @ right[k] if k in right else x for k, x in enumerate(parts)])
        left = {k: torch.linalg.qr(means[k]).Q for k in right}
        own = {k: parts[k].mT @ left[k] for k in right}
        for k, shared in zip(own, self._means(list(own.values())) if own else (), strict=True):
            means[k] = left[k] @ shared.T
            parts[k] -= left[k] @ own[k].mT
            # Unit columns keep the next product within float16's range.
            right[k] = torch.nn.functional.normalize(shared, dim=0)
        for k in set(range(len(parts))) - set(right):
            parts[k].zero_()
        return torch.cat([each.ravel() for each in means])[None]


class SharedGradients(Rule):
    """DDP, or with a rank PowerSGD as it was published: every step's gradient is averaged."""

    def __init__(self, model: Stacked, setting: Setting, mean: Mean) -> None:
        self._weights, self._compressor = model.weights, Compressor(model, setting.rank, mean)
        self._unsent = torch.zeros_like(model.weights)

    def before_step(self) -> None:
        self._unsent += self._weights.grad
        self._weights.grad[:] = self._compressor.take_mean(self._unsent)


class SharedChanges(Rule):
    """After each round, a shared model moves by the mean of the nodes' changes.

    That is plain averaging. With Nesterov's momentum it is DiLoCo (Douillard and others, 2023),
    and with a rank it is PowerSGD at any interval.
    """

    def __init__(self, model: Stacked, setting: Setting, mean: Mean) -> None:
        self._weights, self._setting = model.weights.data, setting
        self._compressor = Compressor(model, setting.rank, mean)
        self._shared = self._weights[:1].clone()
        self._velocity = torch.zeros_like(self._shared)
        self._set_aside = torch.zeros_like(self._weights)

    def between_rounds(self, round_: int) -> None:
        setting, unsent = self._setting, self._weights - self._shared + self._set_aside
        self._step(self._compressor.take_mean(unsent))
        self._weights[:] = self._shared + setting.own_share * unsent
        self._set_aside = (1 - setting.own_share) * unsent

    def _step(self, change: torch.Tensor) -> None:
        self._velocity = self._setting.momentum * self._velocity + change
        self._shared += self._setting.outer_rate * (
            change + self._setting.momentum * self._velocity
        )

    def final_weights(self, weights: torch.Tensor) -> torch.Tensor:
        return weights + self._set_aside


RULES = {"gradients": SharedGradients, "changes": SharedChanges}
