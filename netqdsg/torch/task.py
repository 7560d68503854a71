"""The arguments of `netqdsg.torch.problem`, and what is made of them away from any one node."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, explain
from netqdsg.problem.rows import held_out_places
from netqdsg.problem.training import ModelDescription, Trainer, TrainingTask, Weights
from netqdsg.torch import saved_model, vectors
from netqdsg.torch.collate import Collator
from netqdsg.torch.data import in_batches, is_numbered, numbered_test_set
from netqdsg.torch.forward import Forward
from netqdsg.torch.module_state import ModuleState
from netqdsg.torch.randomness import repeatable
from netqdsg.torch.scoring import Scorer
from netqdsg.torch.trainer import TorchTrainer

# Scoring keeps no gradients, so it can afford larger batches than training.
_SCORING_BATCHES = 4


@dataclass
class TorchTask(TrainingTask):
    make_model: Callable[[], Any]
    datasets: Any
    optimizer: Callable[[Any], Any]
    batch_size: int
    test: Any
    scorer: Scorer
    collate_fn: Callable[[list[Any]], Any] | None
    clip_grad_norm: float | None
    device: Any
    _described: dict[int, ModelDescription] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.nodes = None if callable(self.datasets) else len(self.datasets)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_described": {}}

    @property
    def forward(self) -> Forward:
        return self.scorer.forward

    def scoring_size(self, batch_size: int) -> int:
        """A language model's logits take more room than all its gradients, so its batches stay."""
        return batch_size * (_SCORING_BATCHES if callable(self.forward.loss) else 1)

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

    def device_of(self, node: int) -> Any:
        """None, to leave the model where it is made."""
        named = self.device(node) if callable(self.device) else self.device
        if named is None:
            return None
        try:
            tensor = torch.zeros(1, device=named)
            tensor.cpu()
        except Exception as error:
            cause = str(error).strip().partition("\n")[0].partition(". ")[0]
            raise InputError(
                f"The device {str(named)!r} is not available ({cause}): give another, such as "
                'device="cpu".'
            ) from None
        return tensor.device

    def dataset(self, node: int, nodes: int) -> Any:
        return self.datasets(node, nodes) if callable(self.datasets) else self.datasets[node]

    def held_out_rows(self, dataset: Any, fraction: float | None, seed: int, node: int) -> Ints:
        if not fraction:
            return np.zeros(0, int)
        if not is_numbered(dataset, "Its dataset"):
            raise InputError(
                "Its dataset is iterable, so its rows have no numbers by which to hold some out: "
                "give the problem a test set, in place of --test-fraction."
            )
        return held_out_places(len(dataset), fraction, seed, node)

    @property
    def loads_at_nodes(self) -> bool:
        return callable(self.datasets)

    def test_set(self) -> Any:
        is_dataset = hasattr(self.test, "__len__") or hasattr(self.test, "__iter__")
        test = self.test if is_dataset or not callable(self.test) else self.test()
        return numbered_test_set(test)

    def description(self, seed: int) -> ModelDescription:
        if seed not in self._described:
            model, metrics = self.model(seed), tuple(self.scorer.metrics)
            shapes = [
                (name, *each.shape, each.requires_grad) for name, each in model.named_parameters()
            ]
            self._described[seed] = ModelDescription(
                vectors.shapes(model),
                repr([shapes, self.batch_size, *metrics]),
                vectors.sums_of(model.parameters()),
                vectors.precision(model),
                metrics,
            )
        return self._described[seed]

    def first_weights(self, seed: int) -> Weights:
        model = self.model(seed)
        return vectors.vector_of(vectors.trainable(model), vectors.precision(model))

    def trainer(
        self, node: int, nodes: int, seed: int, batch_size: int | None, test_fraction: float | None
    ) -> Trainer:
        if test_fraction and self.test is not None:
            raise InputError("The problem has a test set of its own: leave --test-fraction out.")
        with repeatable(seed):
            return TorchTrainer(
                self, node, nodes, seed, batch_size or self.batch_size, test_fraction
            )

    def unsent(self, seed: int, module_states: Sequence[bytes]) -> dict[str, Any]:
        return saved_model.unsent(self.model(seed), lambda: self.model(seed ^ 1), module_states)

    def mean_model(
        self, seed: int, z: Weights, module_states: Sequence[bytes], present: Ints
    ) -> tuple[Weights, bytes]:
        if not any(module_states):
            return saved_model.mean_of(z, present).astype(z.dtype), b""
        model = self.model(seed)
        state, arrays = ModuleState(model), saved_model.unsent(model, lambda: model, module_states)
        saved_model.fill(model, z, arrays, present)
        weights = vectors.vector_of(vectors.trainable(model), vectors.precision(model))
        return weights, state.to_bytes()

    def score_model(
        self,
        mean: tuple[Weights, bytes],
        present: Ints,
        nodes: int,
        seed: int,
        batch_size: int | None,
        test_fraction: float | None,
    ) -> Floats:
        model = self.model(seed)
        # The coordinator's host may lack the nodes' device.
        with contextlib.suppress(InputError):
            model = model.to(self.device_of(int(present[0])))
        state, parameters = ModuleState(model), vectors.trainable(model)
        state.set(state.read(mean[1]))
        vectors.scatter(mean[0], parameters)
        collator = Collator(self.collate_fn, parameters[0].device)
        size, scores = self.scoring_size(batch_size or self.batch_size), []
        for node in present.tolist() if test_fraction else [0]:
            with repeatable(seed):
                data = self.dataset(node, nodes) if test_fraction else self.test_set()
            held = self.held_out_rows(data, test_fraction, seed, node)
            rows = held if test_fraction else np.arange(len(data))
            with repeatable(0, collator.device):
                scores.append(self.scorer(model, in_batches(data, rows, size, collator)))
        return np.array(scores)
