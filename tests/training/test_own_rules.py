"""A user's own update rule on a neural network."""

import numpy as np
import pytest
import torch
import training_models as models
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset
from unreliable_problems import write_events

import netqdsg.torch
from netqdsg import InputError, check_plugin, solve

RANDOM = np.random.default_rng(0)
INPUTS, LABELS = torch.tensor(RANDOM.normal(size=(3, 11, 4))), RANDOM.integers(0, 3, (3, 11))


def plain_model():
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()


def plain_problem(batch_size):
    datasets = [TensorDataset(x, torch.tensor(y)) for x, y in zip(INPUTS, LABELS, strict=True)]
    return netqdsg.torch.problem(plain_model, datasets, batch_size=batch_size)


class Tracking(netqdsg.Method):
    bounded, message_vectors, takes_batches = False, 2, True

    @classmethod
    def tune(cls, facts, tuning):
        return {"step_size": 0.1 / facts.traits.gain.max()}

    def gradient(self, x, round_):
        return self.parameters["step_size"] * self.batch_subgradient(x, round_)

    def start(self):
        gradient = self.gradient(x := self.local.start(), 0)
        return {"x": x, "y": gradient, "g": gradient}

    def message(self, state):
        return np.hstack([state["x"], state["y"]])

    def update(self, state, round_, sent, disagreement):
        on_x, on_y = np.hsplit(disagreement / 2, 2)
        gradient = self.gradient(x := state["x"] - on_x - state["y"], round_ + 1)
        return {"x": x, "y": state["y"] - on_y + gradient - state["g"], "g": gradient}


class OnAllRows(Tracking):
    def gradient(self, x, round_):
        return self.parameters["step_size"] * self.local.subgradient(x)


class ByLink(netqdsg.LinkMethod):
    def start(self):
        return {"x": self.local.start()}

    def message(self, state, round_, link):
        return {"x": state["x"]}

    def update(self, state, round_, sent, received):
        weights = self.links.weights
        pull = sum(weights[link] * (sent[link]["x"] - each["x"]) for link, each in received.items())
        return {"x": self.local.optimizer_steps(state["x"] - pull, round_, 1)}


class Trimmed(netqdsg.Quantizer):
    """Signs, without the zero bytes at the end."""

    variable_length = True

    def encode(self, values, reference, round_):
        return [np.packbits(row).tobytes().rstrip(b"\0") for row in values > reference], 0

    def decode(self, messages, reference, round_):
        padded = (np.frombuffer(each + bytes(self.dimension), np.uint8) for each in messages)
        signs = np.array([np.unpackbits(row, count=self.dimension) for row in padded])
        return reference + 0.02 * (signs - 0.5)


@pytest.mark.parametrize(("method", "batch_size"), [(Tracking, 11), (OnAllRows, 4)])
def test_it_follows_a_plain_loop(method, batch_size):
    torch.manual_seed(0)
    model = plain_model()

    def losses_and_steps(points):
        for point, inputs, labels in zip(points, INPUTS, LABELS, strict=True):
            vector_to_parameters(torch.tensor(point), model.parameters())
            loss = nn.functional.cross_entropy(model(inputs), torch.tensor(labels))
            gradient = parameters_to_vector(torch.autograd.grad(loss, list(model.parameters())))
            yield loss.item(), 0.3 * gradient.numpy()

    x = np.tile(parameters_to_vector(model.parameters()).detach().numpy(), (3, 1))
    y = g = np.array([step for _, step in losses_and_steps(x)])
    mixing = np.eye(3) - (0.75 * np.eye(3) - 0.25) / 2
    for _ in range(10):
        x = mixing @ x - y
        losses, new = map(np.array, zip(*losses_and_steps(x), strict=True))
        y, g = mixing @ y + new - g, new
    options = {"runtime": "sim", "quantizer": "none", "step_size": 0.3, "rounds": 10}
    result = solve(plain_problem(batch_size), "ring:3", method, **options)
    np.testing.assert_allclose(result.x, x, atol=1e-10)
    assert result.training.loss == pytest.approx(losses.mean())
    assert result.bytes.payload == 10 * 6 * 2 * 8 * x.shape[1]


def test_the_optimizers_steps_by_link_are_those_of_dsg():
    options = {"topology": "ring:3", "runtime": "sim", "rounds": 10}
    own = solve(plain_problem(4), method=ByLink, quantizer="none", **options)
    built_in = solve(plain_problem(4), method="dsg", **options)
    np.testing.assert_allclose(own.x, built_in.x, atol=1e-9)
    assert own.training.disagreement == pytest.approx(built_in.training.disagreement)


@pytest.mark.parametrize(
    "options",
    [
        {"method": Tracking, "step_size": 0.05, "quantizer": Trimmed},
        {"method": ByLink, "quantizer": "rand-k", "param": {"keep": 0.5}},
    ],
    ids=["two vectors", "by link"],
)
def test_it_resumes_on_workers_to_the_same_bits(options, tmp_path, no_plots):
    events = write_events(tmp_path, "3,leave,2", "7,join,2")
    options = options | {"topology": "ring:3", "events": events, "out": tmp_path / "run"}
    whole = solve(models.small(), runtime="sim", rounds=14, **options | {"out": None})
    solve(models.small(), runtime="sim", rounds=9, **options)
    resumed = solve(models.small(), rounds=14, resume=True, workers=1, **options)
    assert resumed.z.tobytes() == whole.z.tobytes()
    assert resumed._unsent["buffers"].tobytes() == whole._unsent["buffers"].tobytes()
    assert (resumed.bytes.links, resumed.training) == (whole.bytes.links, whole.training)


@pytest.mark.parametrize(
    "options",
    [
        {"method": Tracking, "step_size": 0.1, "varying": "matching"},
        {"method": OnAllRows, "step_size": 0.1},
        {"method": "choco", "quantizer": "rand-k", "param": {"keep": 0.25}},
        {"method": "qdsg", "quantizer": Trimmed, "barrier": "none"},
    ],
    ids=["varying", "all rows", "rand-k", "any length"],
)
def test_it_learns(options):
    result = solve(models.small(), "ring:3", runtime="sim", rounds=60, test_fraction=0.2, **options)
    # Of 22 rows in 3 classes.
    assert result.test.accuracy > 0.6


def test_the_check_takes_a_network(monkeypatch):
    monkeypatch.setattr("netqdsg.api.check.runs._check_workers", lambda *_: None)
    assert check_plugin(Tracking, problem=models.small(), topology="ring:3", step_size=0.1) == []


def test_what_cannot_work_is_refused():
    def train(method, **options):
        solve(models.small(), "ring:3", method, runtime="sim", **options)

    with pytest.raises(InputError, match="give --step-size"):
        train(Tracking)
    with pytest.raises(InputError, match=r"begin its x at self.local.start\(\)"):
        train(type("Zero", (ByLink,), {"start": lambda self: {"x": np.zeros(self.local.shape)}}))
    with pytest.raises(InputError, match="takes_batches"):
        train(ByLink, local_steps=2)
    clash = {"start": lambda self: {"x": self.local.start(), "scores": np.zeros((1, 1))}}
    with pytest.raises(InputError, match="'scores' in the state"):
        train(type("Clash", (ByLink,), clash))
