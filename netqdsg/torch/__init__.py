"""Trains a PyTorch model across the network. It needs the extra: pip install '.[torch]'."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from netqdsg.api.problem import Problem
from netqdsg.errors import InputError
from netqdsg.problem.model import Model
from netqdsg.results.result import Result
from netqdsg.settings import whole

try:
    import torch
except ImportError as error:
    raise ImportError("netqdsg.torch needs PyTorch: install the extra `torch`.") from error

from netqdsg.torch import vectors
from netqdsg.torch.trainer import TorchTask

__all__ = ["module", "problem"]


def problem(
    make_model: Callable[[], Any],
    datasets: Sequence[Any] | Callable[[int, int], Any],
    loss: Callable[[Any, Any], Any] = torch.nn.functional.cross_entropy,
    optimizer: Callable[[Any], Any] | None = None,
    batch_size: int = 32,
    *,
    test: Any = None,
) -> Problem:
    """A problem for `netqdsg.solve`, with the method qdsg, dsg or choco, or one of your own.

    Args:
        make_model: Makes the `torch.nn.Module`. Each node calls it under the run's seed, so all
            start from the same weights. Parameters that do not require a gradient are never sent.
        datasets: A dataset of (input, target) for each node. Or a function (node, nodes) that
            loads one, which only that node's worker calls.
        loss: Takes a batch's outputs and targets, and gives their mean loss.
        optimizer: Takes the parameters, and gives an optimizer, or (optimizer, scheduler). A
            scheduler steps once a round. By default Adam, at PyTorch's own settings.
        batch_size: The rows in a step, unless `solve` is given another.
        test: A dataset on which each node's model is scored, or a function of nothing that loads
            one. Without it, `test_fraction` in `solve` holds out some of each node's own rows.

    Returns:
        The `Problem`.
    """
    if isinstance(make_model, torch.nn.Module) or not callable(make_model):
        raise InputError(
            "make_model must be a function that makes the model, not the model itself."
        )
    if isinstance(datasets, torch.utils.data.Dataset) or not (
        callable(datasets) or isinstance(datasets, Sequence)
    ):
        raise InputError("Give a list with a dataset for each node, or a function (node, nodes).")
    if not callable(loss) or not (optimizer is None or callable(optimizer)):
        raise InputError("loss and optimizer must be functions, as in lambda p: SGD(p, lr=0.1).")
    size = whole("batch_size", batch_size, 1, 10**9) or 32
    task = TorchTask(make_model, datasets, loss, optimizer or torch.optim.Adam, size, test)
    return Problem(Model(intercept=False, standardize=False), task)


def module(result: Result, model: Any, node: int | str | None = None) -> Any:
    """Puts a run's parameters and buffers into a model.

    Args:
        result: Of a run on a `problem`, from `solve` or `load`.
        model: A fresh one from `make_model`.
        node: Whose to take, by number or id. By default, the mean over the nodes that are present.

    Returns:
        The same model, in evaluation mode.
    """
    if not result.training:
        raise InputError("This result is not from a netqdsg.torch problem.")
    ids = result.node.tolist()
    if node is not None and node not in (ids if isinstance(node, str) else range(len(ids))):
        raise InputError(f"There is no node {node!r}: give an id, or 0 to {len(ids) - 1}.")
    place = ids.index(node) if isinstance(node, str) else node

    def present(rows: np.ndarray) -> np.ndarray:
        return rows if len(result.present) == len(ids) else rows[result._present_rows]

    def chosen(rows: np.ndarray) -> np.ndarray:
        return np.asarray(present(rows).mean(axis=0, dtype=float) if place is None else rows[place])

    parts = {
        "trainable parameters": (vectors.trainable(model), chosen(result.z)),
        "frozen parameters": (vectors.frozen(model), result._unsent["frozen"]),
        "buffers": (list(model.buffers()), chosen(result._unsent["buffers"])),
    }
    for kind, (tensors, vector) in parts.items():
        if (count := sum(tensor.numel() for tensor in tensors)) != len(vector):
            raise InputError(
                f"This model has {count:,} numbers in its {kind}, and the run's had "
                f"{len(vector):,}: make it with the same make_model."
            )
    for tensors, vector in parts.values():
        vectors.scatter(vector, tensors)
    return model.eval()
