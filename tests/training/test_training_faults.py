"""Nodes that join, and losses that are not finite."""

from pathlib import Path

import numpy as np
import pytest
import torch
import training_models as models
from hosts_stage import ENDLESS, wait_for
from torch import nn
from unreliable_problems import write_events

import netqdsg.torch
from netqdsg import solve
from netqdsg.results.saved import RunFolder


@pytest.mark.parametrize(
    ("options", "returns"),
    [
        ({"runtime": "sim"}, False),
        ({"runtime": "actors"}, True),
        ({"runtime": "actors", "method": "choco"}, False),
        ({"runtime": "actors", "varying": "matching"}, False),
        ({"runtime": "sim", "barrier": "none"}, True),
        ({"runtime": "sim", "directed": True}, True),
        (
            {"runtime": "actors", "varying": "cycle", "quantizer": "low-rank", "collect_bits": 8},
            True,
        ),
    ],
    ids=["new", "returning", "choco", "varying", "no barrier", "one-way", "few bytes"],
)
def test_a_node_that_joins_starts_from_its_neighbours_weights(options, returns, tmp_path):
    """The learning rate is 0 from round 30, by the joining node's scheduler too."""
    events = write_events(tmp_path, *["2,leave,0"] * returns, "100,join,0")
    problem = models.slowing()
    z = solve(problem, "complete:4", bits=1, events=events, rounds=103, **options).z
    travelled = np.linalg.norm(z[1] - models.first_weights(problem))
    assert travelled > 1
    assert np.linalg.norm(z - z[1], axis=1).max() < 0.02 * travelled


def test_it_takes_the_mean_of_its_own_neighbours_alone(tmp_path):
    options = {"topology": "ring:5", "method": "dsg", "runtime": "sim", "weights": "metropolis"}
    problem = models.slowing(until=3)
    absent = solve(problem, events=write_events(tmp_path, "1,leave,0"), rounds=4, **options).z
    events = write_events(tmp_path, "1,leave,0", "4,join,0")
    joined = solve(problem, events=events, rounds=5, **options).z
    start = (absent[1] + absent[4]) / 2
    assert np.abs(start - absent[1:].mean(axis=0)).max() > 1e-3
    np.testing.assert_allclose(joined[0], start, atol=1e-6)
    np.testing.assert_allclose(joined[1], (start + absent[1] + absent[2]) / 3, atol=1e-6)


def test_a_run_outlives_a_killed_worker_whose_nodes_return_with_their_neighbours_weights(stage):
    """Its worker comes back with an empty disk, to a run whose coordinator was killed too."""
    named = f"--problem {Path(models.__file__)}:slowing"
    leader = stage.coordinator(
        f"{named} --topology complete:3 --workers 2 --bits 1 --on-loss continue {ENDLESS}"
    )
    kept = stage.worker(first := f"{named} --state a --node 0 --node 1")
    lost = stage.worker(f"{named} --state b --node 2")
    wait_for(lambda: stage.advances().round > 60, "the nodes to agree")
    lost.kill()
    stage.advances(recoveries=1)
    leader.kill()
    kept.kill()
    rest = stage.worker(first), stage.worker(f"{named} --state c --node 2")
    for command in (stage.start(f"resume out --rounds {stage.checkpoint().round + 2}"), *rest):
        command.ends(0)
    result = stage.result()
    assert [each["event"] for each in result.events] == ["leave", "join"]
    travelled = np.linalg.norm(result.z[0] - models.first_weights(models.slowing()))
    assert np.linalg.norm(result.z - result.z[0], axis=1).max() < 0.01 * travelled


def spoiled(value=None):
    """Node 1's eighth batch has this added to its loss."""

    class Rows(torch.utils.data.IterableDataset):
        def __init__(self, node, nodes):
            self.node = node

        def __iter__(self):
            for step in range(1000):
                bad = value is not None and (self.node, step) == (1, 7)
                yield torch.ones(2) * self.node, value if bad else 0.0

    def loss(outputs, added):
        return (outputs - 1).square().mean() + added.sum()

    return netqdsg.torch.problem(lambda: nn.Linear(2, 1), Rows, loss, batch_size=1)


@pytest.mark.parametrize(
    ("value", "options"),
    [
        (np.inf, {"runtime": "sim", "rounds": 200}),
        (np.nan, {"runtime": "sim", "rounds": 9}),
        (
            np.nan,
            {"runtime": "actors", "rounds": 200, "checkpoint_seconds": 1e-3, "slow": "0=10ms"},
        ),
    ],
    ids=["check", "end", "workers"],
)
def test_a_loss_that_is_not_finite_stops_the_run_and_spares_the_checkpoint(
    value, options, tmp_path, no_plots, monkeypatch
):
    # Checkpoints then fall between the bad step and the next check.
    monkeypatch.setattr("netqdsg.plan.stage.stride", lambda *_, **__: 16)
    common = {"topology": "ring:3", "out": tmp_path}
    solve(spoiled(), **common | options | {"rounds": 3})
    result = solve(spoiled(value), resume=True, **common | options)
    assert result.status == "diverged"
    assert result.rounds < 100
    assert "a loss that is not finite at node '1'" in result.warnings[0]
    assert 3 <= RunFolder(tmp_path).checkpoint().round <= 7
    mended = solve(spoiled(), resume=True, **common | options | {"rounds": 12})
    assert mended.z.tobytes() == solve(spoiled(), "ring:3", runtime="sim", rounds=12).z.tobytes()


@pytest.mark.parametrize("bits", [None, 8])
def test_weights_that_overflow_in_the_last_step_are_not_kept(bits, tmp_path, no_plots):
    def optimizer(parameters):
        return torch.optim.SGD(parameters, 3e38)

    data = [torch.utils.data.TensorDataset(torch.full((2, 1), 99.0), torch.ones(2, 1))] * 2
    problem = netqdsg.torch.problem(lambda: nn.Linear(1, 1), data, nn.MSELoss(), optimizer)
    result = solve(problem, runtime="sim", rounds=1, out=tmp_path, collect_bits=bits)
    assert result.status == "diverged"
    assert not np.isfinite(result.z).all()
    assert RunFolder(tmp_path).checkpoint() is None
