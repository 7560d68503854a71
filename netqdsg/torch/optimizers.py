"""The optimizers and schedulers that the user's function makes."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from netqdsg.errors import InputError


class _NoStepError(Exception):
    """Leaves an optimizer's `step` before it has changed anything."""


def _flattened(made: Any) -> Iterator[Any]:
    if isinstance(made, tuple | list):
        for each in made:
            yield from _flattened(each)
    elif made is not None:
        yield made


class Optimizers:
    """Each optimizer steps with every batch, and each scheduler once a round."""

    def __init__(self, made: Any, parameters: list[Any], clip_grad_norm: float | None) -> None:
        self._all, self._parameters, self._clip = list(_flattened(made)), parameters, clip_grad_norm
        self._optimizers = [each for each in self._all if isinstance(each, Optimizer)]
        self._schedulers = [each for each in self._all if not isinstance(each, Optimizer)]
        steps = all(hasattr(each, "step") and hasattr(each, "state_dict") for each in self._all)
        if not (self._optimizers and steps):
            raise InputError(
                "optimizer must return an optimizer, or a tuple of optimizers and schedulers."
            )
        if self._optimizers[1:] and any(isinstance(each, LBFGS) for each in self._optimizers):
            raise InputError(
                "LBFGS searches over all the weights, so it must be the only optimizer."
            )

    def zero_grad(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None
        for optimizer in self._optimizers:
            optimizer.zero_grad()

    def clip(self) -> None:
        if self._clip:
            torch.nn.utils.clip_grad_norm_(self._parameters, self._clip)

    def step(self, find_loss: Callable[[], Any]) -> float | None:
        """Returns the loss before the step. If that is None or not finite, no step is taken."""
        losses: list[Any] = []

        def closure() -> Any:
            self.zero_grad()
            losses.append(loss := find_loss())
            # A line search may try points where the loss overflows.
            if loss is None or not (losses[1:] or loss.isfinite()):
                raise _NoStepError
            loss.backward()
            self.clip()
            losses[-1] = loss.detach()
            return loss

        try:
            self._optimizers[0].step(closure)
            for optimizer in self._optimizers[1:]:
                optimizer.step(lambda: losses[0])
        except _NoStepError:
            pass
        return None if losses[0] is None else float(losses[0].detach())

    def end_round(self, loss: float | None) -> None:
        for scheduler in self._schedulers:
            if not isinstance(scheduler, ReduceLROnPlateau):
                scheduler.step()
            elif loss is not None:
                scheduler.step(loss)

    def catch_up(self, rounds: int) -> None:
        """Steps each scheduler for the rounds that the node has missed."""
        for scheduler in self._schedulers:
            if not isinstance(scheduler, ReduceLROnPlateau):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*`lr_scheduler.step")
                    for _ in range(getattr(scheduler, "last_epoch", rounds), rounds):
                        scheduler.step()

    def state(self) -> list[Any]:
        return [each.state_dict() for each in self._all]

    def load(self, states: list[Any]) -> None:
        """A scheduler may have been added since, or left out."""
        for each, state in zip(self._all, states, strict=False):
            if isinstance(each, Optimizer) != ("param_groups" in state):
                raise InputError(
                    "Its optimizers have changed since the checkpoint: put the originals back, or "
                    "start a new run."
                )
            each.load_state_dict(state)
