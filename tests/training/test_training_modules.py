"""PyTorch's own rules for optimizers and modules, and what a run saves of a model."""

import json
import runpy
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import training_models as models
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR

import netqdsg.torch
from netqdsg import InputError, load, solve
from netqdsg.results.rebuild import rebuild_report


def train(make_model, run=None, **options):
    problem = netqdsg.torch.problem(make_model, models.Noisy, batch_size=8, **options)
    return solve(
        problem, "ring:3", **{"runtime": "sim", "rounds": 4, "local_steps": 5} | (run or {})
    )


def two_layers():
    return nn.Sequential(nn.Linear(4, 5), nn.Linear(5, 3))


@pytest.mark.parametrize("scheduled", [False, True])
def test_two_optimizers_do_what_one_does_for_both_halves(scheduled, tmp_path, no_plots):
    def optimizers(parameters, cuts):
        made = [torch.optim.Adam(parameters[cut], 0.01) for cut in cuts]
        return (made, [ExponentialLR(each, 0.5) for each in made]) if scheduled else tuple(made)

    one = train(two_layers, optimizer=partial(optimizers, cuts=[slice(4)]))
    halves = partial(optimizers, cuts=[slice(2), slice(2, 4)])
    train(two_layers, {"rounds": 2, "out": tmp_path}, optimizer=halves)
    two = train(two_layers, {"out": tmp_path, "resume": True}, optimizer=halves)
    assert one.z.tobytes() == two.z.tobytes()


@pytest.mark.parametrize(
    ("prepare", "trains"),
    [
        (lambda model: model, [True, True]),
        (lambda model: model[0].eval(), [False, True]),
        (lambda model: model[0].eval().requires_grad_(False), [False, True]),
        (lambda model: model[0].requires_grad_(False), [True, True]),
        (lambda model: model.eval(), [True, True]),
        (lambda model: model.eval()[0].requires_grad_(False), [False, True]),
    ],
    ids=["plain", "eval", "eval and frozen", "frozen", "as loaded", "as loaded and frozen"],
)
def test_a_layer_in_eval_keeps_its_statistics(prepare, trains):
    def make_model():
        prepare(model := nn.Sequential(nn.BatchNorm1d(4), nn.BatchNorm1d(4), nn.Linear(4, 3)))
        return model

    model = netqdsg.torch.module(train(make_model, {"test_fraction": 0.2}), make_model())
    assert [int(layer.num_batches_tracked) for layer in model[:2]] == [20 * x for x in trains]
    assert bool(model[0].running_mean.any()) == trains[0]


def with_buffers(persistent=True, **buffers):
    model = nn.Linear(4, 3)
    for name, value in buffers.items():
        model.register_buffer(name, value.clone(), persistent)
    return model


def test_buffers_are_matched_by_name_and_shape():
    table = torch.arange(6.0).reshape(2, 3)
    result = train(lambda: with_buffers(table=table, a=torch.rand(2), b=torch.rand(2)))
    a, b = torch.zeros(2, 2)
    one = netqdsg.torch.module(result, with_buffers(table=table, a=a, b=b))
    other = netqdsg.torch.module(result, with_buffers(b=b, a=a, table=table))
    assert one.a.tolist() == other.a.tolist() != other.b.tolist()
    for model, message in [
        (with_buffers(table=table.reshape(3, 2), a=a, b=b), r"'table' has the shape \[3, 2\]"),
        (with_buffers(other=table, a=a, b=b), "had no buffer 'other'"),
        (with_buffers(a=a, b=b), "lacks the run's buffer 'table'"),
        (with_buffers(table=table + 1, a=a, b=b), "'table' differs from the run's"),
    ]:
        before = model.weight.clone()
        with pytest.raises(InputError, match=message):
            netqdsg.torch.module(result, model)
        assert torch.equal(before, model.weight)
    cached = train(lambda: with_buffers(False, table=table))
    netqdsg.torch.module(cached, with_buffers(False, table=torch.zeros(9)))


class Remembering(nn.Linear):
    """Its extra state and a buffer that grows both change its outputs."""

    def __init__(self):
        super().__init__(4, 3)
        self.calls = 0
        self.register_buffer("seen", torch.zeros(0))

    def forward(self, x):
        if self.training:
            self.calls, self.seen = self.calls + 1, torch.cat([self.seen, x[0, :1]])
        return super().forward(x + self.seen.mean()) * (1 + self.calls / 10)

    def get_extra_state(self):
        return {"calls": np.array([self.calls])}

    def set_extra_state(self, state):
        self.calls = int(state["calls"][0])


def test_extra_state_and_a_buffer_that_grows_are_kept(tmp_path, no_plots):
    run = {"out": tmp_path, "test_fraction": 0.2, "runtime": "actors"}
    whole = train(Remembering, {"test_fraction": 0.2})
    train(Remembering, run | {"rounds": 2})
    resumed = train(Remembering, run | {"resume": True})
    assert (resumed.z.tobytes(), resumed.test) == (whole.z.tobytes(), whole.test)
    model, seen = Remembering(), []
    for node in (None, 0, 1):
        netqdsg.torch.module(load(tmp_path), model, node)
        assert model.calls == len(model.seen) == 20
        seen.append(model.seen.tolist())
    assert seen[0] == seen[1] != seen[2]


def test_extra_state_that_could_run_code_is_left_out_with_a_warning(tmp_path, no_plots, caplog):
    class Unsafe(nn.Linear):
        def get_extra_state(self):
            return Path("vocabulary.txt")

    train(partial(Unsafe, 4, 3), {"out": tmp_path, "rounds": 1})
    assert train(partial(Unsafe, 4, 3), {"out": tmp_path, "resume": True}).rounds == 4
    assert "extra state of the model is not kept" in caplog.text


def pretrained(scale=1.0):
    """A large frozen layer and a large buffer that no seed changes, and a small random layer."""
    base = nn.Linear(4, 5000, bias=False).requires_grad_(False)
    base.weight.copy_(scale * torch.sin(torch.arange(20000.0)).reshape(5000, 4))
    base.register_buffer("mask", torch.ones(100, 100))
    drawn = nn.Linear(10, 10).requires_grad_(False)
    return nn.Sequential(base, nn.AdaptiveMaxPool1d(10), drawn, nn.Linear(10, 3))


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_only_what_make_model_cannot_give_again_is_saved(runtime, tmp_path, no_plots):
    test = torch.utils.data.TensorDataset(torch.randn(9, 4), torch.arange(9) % 3)
    train(pretrained, {"out": tmp_path, "runtime": runtime}, test=test)
    assert max(each.stat().st_size for each in tmp_path.rglob("*.*")) < 20_000
    result = load(tmp_path)
    model = netqdsg.torch.module(result, pretrained(), 0)
    loss = nn.functional.cross_entropy(model(test.tensors[0]), test.tensors[1])
    assert loss.item() == pytest.approx(result.records["nodes"]["test_loss"][0])
    netqdsg.torch.module(result, pretrained().bfloat16())
    with pytest.raises(InputError, match=r"frozen parameter '0\.weight' differs"):
        netqdsg.torch.module(result, pretrained(1.01))


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_what_release_2_saved_opens_and_resumes(runtime, tmp_path, monkeypatch):
    saved = Path(__file__).parents[1] / "formats" / "release-2" / "training"
    monkeypatch.chdir(shutil.copytree(saved, tmp_path / "saved"))
    case, expected = runpy.run_path("case.py"), json.loads(Path("expected.json").read_text())
    np.testing.assert_allclose(case["outputs"](load(runtime)), expected[runtime]["saved"], 1e-5)
    assert "Held-out accuracy" in rebuild_report(Path(runtime)).read_text()
    result = case["run"](runtime, 20, resume=True)
    np.testing.assert_allclose(case["outputs"](result), expected[runtime]["resumed"], atol=1e-4)
    curve = result.records["curve"]
    assert np.isnan(curve["test_loss"]).tolist() == (curve["round"] <= 10).tolist()
