"""Tries a quantizer alone, with an instance for each node that would have one."""

from collections.abc import Callable
from functools import partial

import numpy as np

from netqdsg.api.check.calls import Fault, call_unchanged
from netqdsg.arrays import Floats, Ints
from netqdsg.errors import RunError, calling_plugin, explain
from netqdsg.methods.base import Tuning
from netqdsg.quantize.base import Quantizer, new_quantizer
from netqdsg.quantize.stream import as_messages, bodies_of, decode, encode, next_reference

_SENDERS, _RECEIVER, _ROUNDS = np.array([1, 2, 4]), np.array([0]), 6


def check_quantizer(kind: type[Quantizer], dimension: int, tuning: Tuning) -> None:
    """Raises `Fault` at the first that it finds."""

    def make(nodes: Ints) -> Quantizer:
        return new_quantizer(kind, tuning.bits, dimension, nodes, tuning.seed, tuning.parameters)

    random, name = np.random.default_rng(0), kind.__name__
    values, reference = np.zeros((2, len(_SENDERS), dimension))
    with calling_plugin():
        running = make(_SENDERS)
        for round_ in range(_ROUNDS):
            sizes = np.array([[0.01], [1.0], [0.1]]) / 2**round_
            values = values + sizes * random.standard_normal(values.shape)
            bodies = _check_encode(name, running, make, values, reference, round_)
            decoded = _check_decode(name, running, make, bodies, reference, round_)
            reference = next_reference(running, reference, decoded)


def _check_encode(
    name: str,
    running: Quantizer,
    make: Callable[[Ints], Quantizer],
    values: Floats,
    reference: Floats,
    round_: int,
) -> list[bytes]:
    def bodies(quantizer: Quantizer, rows: slice) -> list[bytes]:
        arguments = {"values": values[rows], "reference": reference[rows], "round_": round_}
        messages, _ = call_unchanged(f"{name}.encode", partial(encode, quantizer), **arguments)
        if not isinstance(messages, list) and (
            messages.dtype != np.uint8 or messages.shape[:-1] != (len(quantizer.nodes),)
        ):
            raise Fault(
                f"{name}.encode returns {messages.dtype} with the shape {messages.shape}: return "
                "uint8 with a row for each row of values, as array.view(np.uint8) gives."
            )
        return bodies_of(messages)

    sent, fresh, again = (bodies(q, slice(None)) for q in (running, make(_SENDERS), make(_SENDERS)))
    if fresh != again:
        raise Fault(
            f"{name}.encode gives other bytes when it is called again: draw random numbers from "
            "np.random.default_rng([self.seed, node, round_]) for each node of self.nodes."
        )
    if sent != fresh:
        raise Fault(
            f"{name}.encode depends on what earlier calls left on the instance, which a resumed "
            "run lacks: use only its arguments, and keep any other memory in the method's state."
        )
    alone = [bodies(make(_SENDERS[at : at + 1]), slice(at, at + 1))[0] for at in range(len(sent))]
    if sent != alone:
        raise Fault(
            f"{name}.encode lets other nodes' rows change a node's message, which only `sim` can "
            "do: take each scale or sum along axis=1, and seed each row by its own node."
        )
    return sent


def _check_decode(
    name: str,
    running: Quantizer,
    make: Callable[[Ints], Quantizer],
    bodies: list[bytes],
    reference: Floats,
    round_: int,
) -> Floats:
    def decoded(quantizer: Quantizer, rows: slice) -> Floats:
        result: Floats = call_unchanged(
            f"{name}.decode",
            partial(decode, quantizer),
            messages=as_messages(quantizer, bodies[rows]).copy(),
            reference=reference[rows],
            round_=round_,
            senders=_SENDERS[rows],
        )
        return result

    def require_same(quantizer: Quantizer, rows: slice, fault: str) -> None:
        try:
            if not np.array_equal(decoded(quantizer, rows), own[rows]):
                raise Fault(f"{name}.decode {fault}")
        except RunError:
            raise
        except Exception as error:
            raise Fault(f"{name}.decode {fault} It raised {explain(error)}") from None

    every = slice(None)
    own = decoded(running, every)
    if own.shape != reference.shape or not np.isfinite(own).all():
        raise Fault(
            f"{name}.decode returns the shape {own.shape}: return finite numbers with the shape "
            f"of reference, {reference.shape}."
        )
    require_same(
        running,
        every,
        "gives other values when it is called again, so two receivers would disagree: seed any "
        "random numbers by self.seed, the sender and round_, and keep nothing on the instance.",
    )
    require_same(
        make(_SENDERS),
        every,
        "needs what encode or an earlier call left on the instance, which a receiver lacks: put "
        "all that it needs into the message.",
    )
    require_same(
        make(_RECEIVER),
        every,
        "depends on self.nodes, which at a receiver is not the senders: add the argument "
        "`senders`, and use that.",
    )
    for at in range(len(bodies)):
        require_same(
            make(_RECEIVER),
            slice(at, at + 1),
            "lets other nodes' rows change a row's values: decode each row by itself.",
        )
    return own
