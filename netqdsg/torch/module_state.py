"""What a module holds besides parameters: its buffers, and its extra state."""

import io
import logging
import pickle
from functools import cache
from typing import Any

import numpy as np
import torch

from netqdsg.errors import InputError

log = logging.getLogger("netqdsg")

FORMAT = 2
# A learning rate that was worked out with numpy is one of these, and extra state may have arrays.
_NUMPY_VALUES = [
    np.float64(0).__reduce__()[0],
    np.zeros(0).__reduce__()[0],
    np.ndarray,
    np.dtype,
    *(type(np.dtype(code)) for code in "?bBhiqlefd"),
]


def to_bytes(parts: dict[str, Any]) -> bytes:
    torch.save(parts | {"format": FORMAT}, saved := io.BytesIO())
    return saved.getvalue()


def from_bytes(saved: bytes) -> dict[str, Any]:
    try:
        # Tensors and plain values alone, so that a file can run no code.
        with torch.serialization.safe_globals(_NUMPY_VALUES):
            parts: dict[str, Any] = torch.load(io.BytesIO(saved), "cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            "The state of its optimizer or scheduler holds objects that are not safe to load: "
            "keep to tensors and plain values there."
        ) from None
    if parts.get("format", 1) > FORMAT:
        raise InputError("Its state is from a later netqdsg: upgrade to read it.")
    return parts


def owner_of(model: Any, name: str) -> tuple[Any, str]:
    path, _, last = name.rpartition(".")
    return model.get_submodule(path), last


def is_persistent(model: Any, name: str) -> bool:
    """Whether a `state_dict` would hold this buffer."""
    owner, last = owner_of(model, name)
    return last not in owner._non_persistent_buffers_set


def layers_with_extra_state(model: Any) -> dict[str, Any]:
    plain = torch.nn.Module.get_extra_state
    layers = model.named_modules()
    return {name: layer for name, layer in layers if type(layer).get_extra_state is not plain}


def equal(one: Any, other: Any) -> bool:
    one, other = one.detach().cpu().to_dense(), other.detach().cpu().to_dense()
    return one.shape == other.shape and bool(((one == other) | (one.isnan() & other.isnan())).all())


class ModuleState:
    """Of a fresh model. Its state is a dict of the `buffers` that have changed, and the `extra`."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._first = {name: each.detach().cpu().clone() for name, each in model.named_buffers()}

    def get(self) -> dict[str, Any]:
        buffers = {}
        for name, buffer in self._model.named_buffers():
            first = self._first.get(name)
            resized = first is None or first.shape != buffer.shape
            # One that is resized and not persistent is a cache, which its layer will make again.
            if is_persistent(self._model, name) if resized else not equal(first, buffer):
                buffers[name] = buffer.detach().cpu().clone()
        layers = layers_with_extra_state(self._model).items()
        extra = {name: layer.get_extra_state() for name, layer in layers}
        return {"buffers": buffers, "extra": {k: v for k, v in extra.items() if _can_keep(k, v)}}

    def to_bytes(self) -> bytes:
        """Nothing, if there is no state."""
        return to_bytes(state) if any((state := self.get()).values()) else b""

    def read(self, saved: bytes) -> dict[str, Any]:
        return self.in_parts(from_bytes(saved) if saved else {"buffers": {}})

    def in_parts(self, parts: dict[str, Any]) -> dict[str, Any]:
        """The state in what a trainer saved. Format 1 had all buffers, in order and unnamed."""
        if isinstance(buffers := parts["buffers"], list):
            named = zip(self._first, buffers, strict=True)
            buffers = {name: each for name, each in named if not equal(self._first[name], each)}
        return {"buffers": buffers, "extra": parts.get("extra", {})}

    def set(self, state: dict[str, Any]) -> None:
        changed = {name: self._first[name] for name in self.get()["buffers"].keys() & self._first}
        put_state(self._model, state | {"buffers": changed | state["buffers"]})


def put_state(model: Any, state: dict[str, Any]) -> None:
    layers, device = layers_with_extra_state(model), next(model.parameters()).device
    try:
        for name, value in state["buffers"].items():
            owner, last = owner_of(model, name)
            buffer = owner._buffers.get(last)
            if buffer is None or buffer.shape != value.shape:
                owner.register_buffer(last, value.to(device).clone(), is_persistent(model, name))
            else:
                buffer.detach().copy_(value)
        for name, value in state["extra"].items():
            layers[name].set_extra_state(value)
    except (AttributeError, KeyError) as error:
        raise InputError(
            f"The model has no place for the saved state of {name!r} ({error}): make it with the "
            "same make_model."
        ) from None


def _can_keep(name: str, value: Any) -> bool:
    try:
        from_bytes(to_bytes({"value": value}))
    except (InputError, pickle.PicklingError, TypeError, AttributeError):
        _warn_once(name)
        return False
    return True


@cache
def _warn_once(name: str) -> None:
    log.warning(
        "The extra state of %s is not kept, since it would not be safe to load: keep to tensors, "
        "arrays and plain values there.",
        f"the layer {name!r}" if name else "the model",
    )
