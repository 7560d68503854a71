"""`check_plugin` names each planted fault, and passes all that is built in."""

import sys
import threading
import types

import numpy as np
import pytest
from plugin_cases import Gossip, LinkGossip, Threshold

import netqdsg
from netqdsg import InputError, Problem, check_plugin, get_method
from netqdsg.methods.registry import METHODS
from netqdsg.quantize.registry import QUANTIZERS


@pytest.fixture
def no_workers(monkeypatch):
    """Starting them takes longer than all the other checks."""
    monkeypatch.setattr("netqdsg.api.check.runs._check_workers", lambda *_: None)


def adding(term, base=Gossip, **members):
    """A method that adds `term(self, state, round_, sent)` to x."""

    def update(self, state, round_, sent, heard):
        after = base.update(self, state, round_, sent, heard)
        return {"x": after["x"] + term(self, state, round_, sent)}

    return type("Mine", (base,), {"update": update, **members})


def halving(array):
    array /= 2
    return 0


def counting(self, *_):
    self.calls = getattr(self, "calls", 0) + 1
    return self.calls / 100


def with_state(extra, **members):
    def start(self):
        return {"x": self.local.start(), **extra}

    return type("Mine", (Gossip,), {"start": start, **members})


def rounding_by_rows(self, state, *_):
    return (len(state["x"]) > 1) * 1e-15


METHOD_FAULTS = {
    "reads other nodes' rows": adding(lambda _, state, *__: state["x"].mean(axis=0) / 10),
    "last digits": adding(
        rounding_by_rows, quantizer=lambda self: self.make_quantizer(QUANTIZERS["none"])
    ),
    "fails on several nodes' rows": adding(lambda self, *_: self.local.nodes.item()),
    "argument state['x'] in place": adding(lambda _, state, *__: halving(state["x"])),
    "argument sent[0]['x'] in place": adding(lambda *a: halving(a[3][0]["x"]), LinkGossip),
    "when it is resumed": adding(counting),
    "outside its state": adding(counting, LinkGossip),
    "when it is run again": adding(lambda *_: np.random.default_rng().random()),
    "set message_vectors": adding(lambda *_: 0, message=lambda _, state: np.tile(state["x"], 2)),
    "Mine.output returns the shape": adding(lambda *_: 0, output=lambda _, state: state["x"][0]),
    'whose "x" has the shape': adding(lambda *_: np.zeros((2, 1))),
    "'count' with the shape ()": with_state({"count": 0}),
    "adds or drops 'count'": with_state({"count": np.zeros((1, 1))}),
    "ZeroDivisionError": adding(lambda *_: 1 / 0),
}


@pytest.mark.parametrize("said", METHOD_FAULTS)
def test_a_fault_in_a_method_is_named(said, no_workers, caplog):
    (fault,) = check_plugin(METHOD_FAULTS[said])
    assert said in fault
    assert fault in caplog.text


def test_ignored_batch_options_are_named(no_workers):
    batches, steps = check_plugin(adding(lambda *_: 0, takes_batches=True))
    assert "ignores batch_size" in batches
    assert "ignores local_steps" in steps


def floats(before=lambda *_: 0, after=lambda *_: 0, **members):
    """Sends float64. `before(self, values)` and `after(self, reference)` are added to them."""

    def encode(self, values, reference, round_):
        return (values + before(self, values)).view(np.uint8), 0

    def decode(self, messages, reference, round_):
        return messages.view(float) + after(self, reference)

    return type("Mine", (netqdsg.Quantizer,), {"encode": encode, "decode": decode, **members})


def remembering(self, values):
    self.scale = 0
    return 0


QUANTIZER_FAULTS = {
    "encode lets other nodes' rows": floats(lambda _, values: values.max()),
    "decode lets other nodes' rows": floats(after=lambda _, reference: reference.max()),
    "argument values in place": floats(lambda _, values: halving(values)),
    "argument reference in place": floats(after=lambda _, reference: halving(reference)),
    "gives other bytes": floats(lambda *_: np.random.default_rng().random()),
    "gives other values": floats(after=lambda *_: np.random.default_rng().random()),
    "what earlier calls left": floats(counting),
    "needs what encode": floats(remembering, lambda self, _: self.scale),
    "add the argument `senders`": floats(after=lambda self, _: self.nodes[:, None]),
    "returns float64": floats(encode=lambda _, values, *__: (values, 0)),
    "returns the shape (3, 88)": floats(decode=lambda _, messages, *__: messages),
    "set variable_length": type("Mine", (Threshold,), {"variable_length": False}),
}


@pytest.mark.parametrize("said", QUANTIZER_FAULTS)
def test_a_fault_in_a_quantizer_is_named(said, no_workers):
    (fault,) = check_plugin(QUANTIZER_FAULTS[said])
    assert said in fault


def test_a_class_that_cannot_be_copied_is_named():
    (fault,) = check_plugin(adding(lambda *_: 0, lock=threading.Lock()))
    assert "cannot run in a worker process" in fault


@pytest.mark.slow
async def test_real_workers_show_what_only_they_can(monkeypatch):
    assert check_plugin(LinkGossip, Threshold) == []

    module = types.ModuleType("only_here")
    module.Mine = type("Mine", (Gossip,), {"__module__": "only_here"})
    monkeypatch.setitem(sys.modules, "only_here", module)
    (fault,) = check_plugin(module.Mine)
    assert "cannot run in a worker process" in fault

    board = {}

    def sharing(self, state, round_, sent):
        board[round_, self.local.nodes[0]] = state["x"]
        return board.get((round_, 0), 0) / 10 if self.local.nodes[0] else 0

    mine = adding(sharing, LinkGossip, start=lambda self: board.clear() or Gossip.start(self))
    (fault,) = check_plugin(mine)
    assert "share something outside their messages" in fault


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_built_in_method_passes_as_does_a_subclass(name, no_workers):
    problem = Problem.synthetic(5, 12, simplex=True) if name == "mirror-descent" else None
    for method in (name, type("Mine", (get_method(name),), {"note": "changed"})):
        assert check_plugin(method, problem=problem, topology="grid:2x3") == []


@pytest.mark.slow
@pytest.mark.parametrize("name", QUANTIZERS)
def test_every_built_in_quantizer_passes(name):
    assert check_plugin(quantizer=name, bits=2) == []


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="nothing to check"):
        check_plugin()
    with pytest.raises(InputError, match="chooses runtime itself"):
        check_plugin(Gossip, runtime="tcp")
    with pytest.raises(InputError, match="must be a subclass"):
        check_plugin(dict)
