"""Models that hold several nodes' weights, a row for each, and step them all in one call."""

import math
from collections.abc import Callable

import torch
from torch import nn
from torch.nn import functional


class Stacked(nn.Module):
    """A subclass has `outputs(tensors, inputs)`, where each tensor has the nodes first."""

    def __init__(self, first: list[torch.Tensor], nodes: int) -> None:
        super().__init__()
        self.shapes = [each.shape for each in first]
        self.weights = nn.Parameter(torch.cat([each.ravel() for each in first]).repeat(nodes, 1))

    def split(self, rows: torch.Tensor) -> list[torch.Tensor]:
        """Views of each tensor, with the nodes first."""
        parts = rows.split([math.prod(shape) for shape in self.shapes], dim=1)
        return [each.view(-1, *shape) for each, shape in zip(parts, self.shapes, strict=True)]

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.outputs(self.split(self.weights), inputs)


class Ordinary(nn.Module):
    """The same model for one node, with a parameter for each tensor, as netqdsg is given it."""

    def __init__(self, make_model: Callable[[], Stacked]) -> None:
        super().__init__()
        stacked = make_model()
        self._outputs = stacked.outputs
        self.tensors = nn.ParameterList(each[0] for each in stacked.split(stacked.weights.data))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self._outputs([each[None] for each in self.tensors], inputs)


class Perceptron(Stacked):
    """The network of examples/train_digits.py. A batch has each node's rows in turn."""

    def __init__(self, nodes: int = 1) -> None:
        from examples.train_digits import make_model

        super().__init__([each.detach() for each in make_model().parameters()], nodes)

    def outputs(self, tensors: list[torch.Tensor], pixels: torch.Tensor) -> torch.Tensor:
        first, first_bias, second, second_bias = tensors
        columns = pixels.view(len(first), -1, 784).mT
        hidden = torch.baddbmm(first_bias[..., None], first, columns).relu()
        return torch.baddbmm(second_bias[..., None], second, hidden).mT.flatten(0, 1)


class Transformer(Stacked):
    """Predicts the next ASCII character, with layers that normalize first and have no biases."""

    WIDTH, HEADS, LAYERS, CONTEXT, CHARACTERS = 64, 4, 2, 32, 128

    def __init__(self, nodes: int = 1) -> None:
        width = self.WIDTH
        layer = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
        shapes = [(self.CHARACTERS, width), *layer * self.LAYERS, (width, self.CHARACTERS)]
        super().__init__([0.1 * torch.randn(shape) for shape in shapes], nodes)
        # Attention fades with distance (ALiBi). Learned positions would take most of a short run.
        back = torch.arange(self.CONTEXT)[:, None] - torch.arange(self.CONTEXT)
        slopes = 2.0 ** (1 - torch.arange(self.HEADS))[None, :, None, None]
        self._distances = (-slopes * back).masked_fill(back < 0, -math.inf)

    def outputs(self, tensors: list[torch.Tensor], text: torch.Tensor) -> torch.Tensor:
        characters, *layers, last = tensors
        nodes = len(last)
        own = text.view(nodes, -1) + self.CHARACTERS * torch.arange(nodes)[:, None]
        state = functional.embedding(own, characters.flatten(0, 1))
        for start in range(0, len(layers), 4):
            attend, merge, widen, narrow = layers[start : start + 4]
            heads = (_normal(state) @ attend).view(*text.shape, 3, self.HEADS, -1)
            seen = functional.scaled_dot_product_attention(
                *heads.permute(2, 0, 3, 1, 4), self._distances
            )
            state = state + seen.transpose(1, 2).reshape(state.shape) @ merge
            state = state + (_normal(state) @ widen).relu_() @ narrow
        return (_normal(state) @ last).view(*text.shape, -1)


def _normal(state: torch.Tensor) -> torch.Tensor:
    return functional.layer_norm(state, state.shape[-1:])


def cross_entropy(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return functional.cross_entropy(outputs.flatten(0, -2), targets.ravel())
