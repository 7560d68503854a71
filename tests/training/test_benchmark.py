"""The training benchmark's rivals against independent answers, and one process against many."""

import math
from dataclasses import replace

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from benchmarks.training import real
from benchmarks.training.curves import bytes_to_reach
from benchmarks.training.loop import collected_mean, packed, train
from benchmarks.training.models import Stacked, Transformer
from benchmarks.training.rivals import Compressor, SharedChanges, mean_in_one_process
from benchmarks.training.search import descend
from benchmarks.training.setting import Setting
from benchmarks.training.tasks import TASKS

TEXT = Setting("text", True, "changes", 4, 0.01, seed=3)


@pytest.fixture
def short(monkeypatch):
    threads = torch.get_num_threads()
    monkeypatch.setitem(TASKS, "text", replace(TASKS["text"], steps=8, batch_size=2, warm_up=2))
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def quick(setting):
    rows = train(setting, range(4), mean_in_one_process)
    return collected_mean([packed(row, setting) for row in rows], setting)


def exact_mean(rows):
    return rows.mean(0, keepdim=True)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ring": True, "mixing": 0.45},
        {"keep": 0.03},
        {"rule": "low-rank", "keep": 0.1, "own_share": 0.5, "collect_bits": 6},
    ],
    ids=str,
)
def test_one_process_gives_netqdsgs_weights(short, changes):
    setting = replace(TEXT, **{"rule": "signs"} | changes)
    assert (quick(setting) - real.run_netqdsg(setting, "sim")).abs().mean() < 1e-5


@pytest.mark.parametrize(
    "changes",
    [
        {"momentum": 0.5, "collect_bits": 6},
        {"rank": 2, "own_share": 0.5},
        {"rule": "gradients", "rounds": 1},
    ],
    ids=str,
)
def test_one_process_gives_the_weights_of_a_rival_on_sockets(short, changes):
    setting = replace(TEXT, **changes)
    assert (quick(setting) - real.run_rival(setting)).abs().mean() < 1e-5


def test_diloco_is_pytorchs_nesterov_step_on_the_mean_change():
    torch.manual_seed(0)
    model = Stacked([torch.randn(5)], 3)
    shared = torch.nn.Parameter(model.weights.data[0].clone())
    outer = torch.optim.SGD([shared], 0.7, momentum=0.9, nesterov=True)
    rule = SharedChanges(model, replace(TEXT, momentum=0.9, outer_rate=0.7), exact_mean)
    for round_ in range(1, 5):
        model.weights.data += (moves := torch.randn(3, 5))
        shared.grad = -moves.mean(0)
        outer.step()
        rule.between_rounds(round_)
        torch.testing.assert_close(model.weights.data, shared.data.expand(3, 5))


def test_powersgd_finds_the_best_matrix_of_its_rank_and_loses_nothing():
    torch.manual_seed(0)
    rows = torch.randn(3, 12 * 9 + 4)
    compressor = Compressor(Stacked([torch.zeros(12, 9), torch.zeros(4)], 3), 2, exact_mean)
    for _ in range(200):
        sent = compressor.take_mean(unsent := rows.clone())[0]
    left, values, right = torch.linalg.svd(rows.mean(0)[:-4].view(12, 9))
    best = parameters_to_vector([left[:, :2] * values[:2] @ right[:2], rows.mean(0)[-4:]])
    torch.testing.assert_close(sent, best, atol=1e-4, rtol=0)
    torch.testing.assert_close(sent + unsent.mean(0), rows.mean(0))


def test_the_transformer_sees_only_earlier_characters():
    model, text = Transformer(), torch.arange(32)[None]
    changed = (model(text) != model(text.masked_fill(text == 20, 99))).any(-1)[0]
    assert changed.nonzero().min() == 20


def test_bytes_are_interpolated_but_never_extrapolated():
    points = [(1, 3.0), (10, 3.5), (100, 2.0)]
    assert [bytes_to_reach(loss, points) for loss in (4, 2.5, 2, 1.9)] == [1, 10, 100, math.inf]


def test_the_search_follows_a_valley_across_both_values():
    def loss(choice):
        return (choice["a"] - 7) ** 2 + 0.5 * (choice["a"] - choice["b"]) ** 2

    assert descend(loss, {"a": range(9), "b": range(9)}, {"a": 0, "b": 2})[0] == {"a": 7, "b": 7}
