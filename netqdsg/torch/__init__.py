"""Trains a PyTorch model across the network. It needs the extra: pip install '.[torch]'."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np

from netqdsg.api.problem import Problem
from netqdsg.errors import InputError
from netqdsg.problem.model import Model
from netqdsg.results.result import Result
from netqdsg.results.training import check_metric_name
from netqdsg.settings import whole

try:
    import torch
except ImportError as error:
    raise ImportError("netqdsg.torch needs PyTorch: install the extra `torch`.") from error

from netqdsg.torch.data import numbered_test_set
from netqdsg.torch.forward import FROM_THE_MODEL, Forward
from netqdsg.torch.saved_model import fill
from netqdsg.torch.scoring import Scorer
from netqdsg.torch.task import TorchTask

__all__ = ["module", "problem"]


def problem(
    make_model: Callable[[], Any],
    datasets: Sequence[Any] | Callable[[int, int], Any],
    loss: Callable[[Any, Any], Any] | Literal["model"] = torch.nn.functional.cross_entropy,
    optimizer: Callable[[Any], Any] | None = None,
    batch_size: int = 32,
    *,
    test: Any = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    metrics: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    clip_grad_norm: float | None = None,
    device: Any = None,
) -> Problem:
    """A problem for `netqdsg.solve`, with the method qdsg, dsg or choco, or one of your own.

    Args:
        make_model: Makes the `torch.nn.Module`. Each node calls it under the run's seed, so all
            start from the same weights. Parameters that do not require a gradient are never sent.
        datasets: A dataset for each node, numbered or iterable, whose rows are (input, target) or
            dicts. Or a function (node, nodes) that loads one, which only that node's worker calls.
        loss: Takes a batch's outputs and targets, and gives their mean loss. Or "model", which
            calls `model(**batch)` and takes its `.loss`.
        optimizer: Takes the parameters, and gives an optimizer, or a tuple of optimizers and
            schedulers. A scheduler steps once a round. By default Adam, at PyTorch's own settings.
        batch_size: The rows in a step, unless `solve` is given another.
        test: A dataset on which each node's model is scored, or a function of nothing that loads
            one. Without it, `test_fraction` in `solve` holds out some of each node's own rows.
        collate_fn: Makes a batch from a list of rows, as in a `DataLoader`.
        metrics: By name: functions (outputs, batch) that give a held-out batch's mean.
        clip_grad_norm: The longest that a step's gradient may be.
        device: Where each node's model and batches go, or a function of the node's number that
            says so. By default the model stays where `make_model` puts it.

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
    if not (callable(loss) or loss == FROM_THE_MODEL):
        raise InputError(f'loss is {loss!r}: give a function (outputs, targets), or "model".')
    if not all(each is None or callable(each) for each in (optimizer, collate_fn)):
        raise InputError(
            "optimizer and collate_fn must be functions, as in lambda p: SGD(p, lr=0.1)."
        )
    metrics = {} if metrics is None else metrics
    if not (isinstance(metrics, Mapping) and all(map(callable, metrics.values()))):
        raise InputError('metrics must be functions by name, as in {"f1": f}.')
    for name in metrics:
        check_metric_name(name)
    is_number = isinstance(clip_grad_norm, Real) and not isinstance(clip_grad_norm, bool)
    if clip_grad_norm is not None and not (is_number and clip_grad_norm > 0):
        raise InputError(f"clip_grad_norm is {clip_grad_norm!r}: give a number above 0, or None.")
    task = TorchTask(
        make_model,
        datasets,
        optimizer or torch.optim.Adam,
        whole("batch_size", batch_size, 1, 10**9) or 32,
        # Every node needs it, and a generator can be neither copied nor read again.
        numbered_test_set(test) if isinstance(test, Iterator) else test,
        Scorer(Forward(loss), dict(metrics)),
        collate_fn,
        clip_grad_norm,
        device,
    )
    return Problem(Model(intercept=False, standardize=False), task)


def module(result: Result, model: Any, node: int | str | None = None) -> Any:
    """Puts a run's parameters, buffers and extra state into a model.

    Args:
        result: Of a run on a `problem`, from `solve` or `load`.
        model: A fresh one from `make_model`. It must have its own pretrained weights, since a run
            saves only what it trained.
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
    nodes = np.flatnonzero(result._present_rows) if place is None else np.array([place])
    fill(model, result.z, result._unsent, nodes)
    return model.eval()
