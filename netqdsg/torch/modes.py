"""Which layers train, and which the user has frozen with `eval()`."""

from collections.abc import Iterator
from typing import Any


def frozen_layers(model: Any) -> list[Any]:
    """Those of a fresh model that are to stay in evaluation mode.

    A whole model in that mode is only as it was loaded: `from_pretrained` leaves it so, even inside
    a wrapper. It trains, but for layers whose own parameters are frozen, such as batch norm's.
    """
    return list(_frozen(model, as_loaded=not model.training))


def _frozen(layer: Any, as_loaded: bool) -> Iterator[Any]:
    if hasattr(type(layer), "from_pretrained") and hasattr(layer, "config") and not layer.training:
        as_loaded = any(each.requires_grad for each in layer.parameters())
    own = [each.requires_grad for each in layer.parameters(recurse=False)]
    if not layer.training and (not as_loaded or (own and not any(own))):
        yield layer
    for child in layer.children():
        yield from _frozen(child, as_loaded)


def set_training(model: Any, frozen: list[Any]) -> None:
    model.train()
    for layer in frozen:
        layer.training = False
