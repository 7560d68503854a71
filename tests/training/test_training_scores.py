"""Held-out scores and their curves."""

import os
from functools import partial

import numpy as np
import pytest
import torch
import training_models as models
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import netqdsg.torch
from netqdsg import InputError, load, solve
from netqdsg.problem.rows import held_out_places

CELLS = torch.randn(900, 4, generator=torch.Generator().manual_seed(0))
LABELS = CELLS[:, :3].argmax(dim=1)
SKEWED = [TensorDataset(CELLS[at], LABELS[at]) for at in LABELS[:600].argsort(stable=True).chunk(3)]
TEST = TensorDataset(CELLS[600:], LABELS[600:])


def confidence(outputs, batch):
    return outputs.softmax(dim=1).max(dim=1).values.mean()


def skewed(datasets=SKEWED, metrics=(("p$^$", confidence),), **options):
    return netqdsg.torch.problem(
        models.awkward, datasets, optimizer=models.adam, metrics=dict(metrics), **options
    )


@torch.no_grad()
def by_hand(model, inputs, labels):
    outputs = model(inputs)
    return {
        "loss": float(cross_entropy(outputs, labels)),
        "accuracy": float((outputs.argmax(dim=1) == labels).double().mean()),
        "p$^$": float(confidence(outputs, None)),
    }


def test_the_nodes_and_the_mean_model_are_scored_and_the_curve_ends_there(tmp_path):
    called = []
    options = {"runtime": "sim", "rounds": 5, "local_steps": 8, "out": tmp_path}
    result = solve(skewed(test=TEST), "ring:3", callback=lambda k, x: called.append(k), **options)
    *nodes, mean = (
        by_hand(netqdsg.torch.module(result, models.awkward(), node), *TEST.tensors)
        for node in (0, 1, 2, None)
    )
    assert result.test.mean_model == pytest.approx(mean, rel=1e-5)
    assert abs(mean["loss"] - result.training.test_loss) > 0.1
    saved = load(tmp_path)
    curve = saved.records["curve"]
    assert curve["round"].tolist() == called == [1, 2, 3, 4, 5]
    reported = result.training.test_loss, result.test.accuracy, result.test.metrics["p$^$"]
    columns = "test_loss", "test_accuracy", "p$^$"
    for name, value, column in zip(mean, reported, columns, strict=True):
        own = [each[name] for each in nodes]
        assert value == pytest.approx(np.mean(own), rel=1e-5) == curve[column][-1]
        assert saved.records["nodes"][f"test_{name}"] == pytest.approx(own, rel=1e-5)
        assert np.isfinite(curve[column]).all()
    assert saved.test == result.test
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("Held-out p$^$", "axis: Held-out loss", "Mean model"))
    for column in curve.keys() - {"p$^$"}:
        with pytest.raises(InputError, match="another name"):
            skewed(metrics={column: confidence})


@pytest.mark.parametrize(
    "options", [{"runtime": "actors"}, {"runtime": "sim", "barrier": "none"}], ids=str
)
def test_the_last_round_is_on_the_curve_when_no_check_falls_on_it(options):
    result = solve(skewed(test=TEST), "ring:3", rounds=19, **options)
    curve = result.records["curve"]
    assert curve["round"].tolist() == [4, 8, 12, 16, 19]
    assert curve["test_loss"][-1] == result.training.test_loss
    assert curve["mean_objective"][-1] == result.training.loss


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_the_mean_model_is_scored_on_rows_that_only_the_nodes_load(runtime, monkeypatch):
    if runtime != "sim":
        monkeypatch.setattr("netqdsg.torch.task.TorchTask.score_model", None)
    problem = skewed(lambda node, nodes: SKEWED[node])
    result = solve(problem, "ring:3", runtime=runtime, rounds=3, test_fraction=0.2)
    held = [each[held_out_places(len(each), 0.2, 0, node)] for node, each in enumerate(SKEWED)]
    model = netqdsg.torch.module(result, models.awkward())
    expected = by_hand(model, *map(torch.cat, zip(*held, strict=True)))
    assert result.test.mean_model == pytest.approx(expected, rel=1e-5)


def test_a_test_set_that_only_the_workers_can_load_costs_the_mean_models_scores_alone():
    def test(parent=os.getpid()):  # noqa: B008
        if os.getpid() == parent:
            raise FileNotFoundError("test.pt")
        return TEST

    result = solve(skewed(test=test, metrics={}), "ring:3", rounds=2, workers=1)
    assert (result.test.rows, result.test.mean_model) == (300, None)
    assert "could not be scored here: FileNotFoundError" in result.warnings[0]


def test_a_metric_named_accuracy_replaces_ours():
    problem = skewed(test=TEST, metrics={"accuracy": lambda outputs, batch: 0.125})
    test = solve(problem, "ring:3", runtime="sim", rounds=1).test
    assert test.accuracy == test.mean_model["accuracy"] == test.metrics["accuracy"] == 0.125


def test_other_metrics_are_refused_on_resuming(tmp_path, no_plots):
    solve(skewed(test=TEST), "ring:3", runtime="sim", rounds=1, out=tmp_path)
    with pytest.raises(InputError, match="has changed since"):
        solve(skewed(test=TEST, metrics={}), "ring:3", runtime="sim", out=tmp_path, resume=True)


def sequences(seed, padding):
    """Each token's class is the token itself. Rows have 0 to 8 tokens, and then padding."""
    tokens = torch.randint(3, (36, 8), generator=torch.Generator().manual_seed(seed))
    inputs = nn.functional.one_hot(tokens, 3).transpose(1, 2).float()
    tokens[torch.arange(8) >= torch.arange(36)[:, None] % 9] = padding
    return TensorDataset(inputs, tokens)


@pytest.mark.parametrize(
    ("loss", "padding"),
    [
        (cross_entropy, -100),
        (nn.CrossEntropyLoss(ignore_index=7), 7),
        (partial(cross_entropy, ignore_index=-1), -1),
    ],
    ids=["default", "module", "partial"],
)
def test_padding_is_no_error_even_in_a_batch_that_has_nothing_else(loss, padding):
    *datasets, test = (sequences(seed, padding) for seed in range(4))
    make_model = partial(nn.Conv1d, 3, 3, 1)
    adam = partial(torch.optim.Adam, lr=0.1)
    problem = netqdsg.torch.problem(make_model, datasets, loss, adam, 1, test=test)
    result = solve(problem, "ring:3", runtime="sim", rounds=60)
    outputs = netqdsg.torch.module(result, make_model())(test.tensors[0]).detach()
    assert (result.status, result.test.accuracy) == ("finished", 1.0)
    assert result.test.mean_model["loss"] == pytest.approx(
        loss(outputs, test.tensors[1]).item(), 1e-5
    )
