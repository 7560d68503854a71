"""`--quantizer low-rank` and `--collect-bits`, alone and with the other features."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
import training_models as models
from hosts_stage import ENDLESS
from test_own_rules import ByLink, Tracking
from unreliable_problems import write_events

import netqdsg.torch
from netqdsg import InputError, load, solve
from netqdsg.results.saved import RunFolder

LOW_RANK = {"quantizer": "low-rank", "bits": 2}
# The two ends of a two-way link give it different weights.
UNEVEN = nx.DiGraph([(0, 1), (1, 0), (0, 2), (2, 0), (0, 3), (3, 0), (1, 2)])


def skewed_digits():
    datasets, test = models.digits(True)
    return netqdsg.torch.problem(
        models.mlp, datasets, optimizer=lambda p: torch.optim.SGD(p, 0.05, momentum=0.9), test=test
    )


def test_low_rank_beats_signs_at_equal_bytes_on_skewed_digits():
    options = {"topology": "hypercube:3", "varying": "cycle", "runtime": "sim"}
    low_rank = solve(skewed_digits(), rounds=48, local_steps=3, **LOW_RANK, **options)
    signs = solve(skewed_digits(), rounds=12, local_steps=12, bits=1, **options)
    assert low_rank.bytes.links < signs.bytes.links
    assert low_rank.test.mean_model["loss"] < 0.7 * signs.test.mean_model["loss"]


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"varying": "cycle"}, 1),
        ({"varying": "drop=30%", "param": {"own_share": 0.5}}, 1),
        ({"varying": "matching", "method": "choco"}, 1),
        ({"varying": "drop=30%", "directed": True, "topology": UNEVEN}, 0.375),
        ({"barrier": "none"}, 0.375),
        ({"param": {"keep": 0.1}}, 0.3),
    ],
    ids=["cycle", "drop", "choco", "one-way", "no barrier", "fixed"],
)
def test_nodes_that_have_stopped_learning_come_to_agree(options, step):
    problem = models.slowing(until=10)
    result = solve(
        problem, runtime="sim", rounds=150, **LOW_RANK, **{"topology": "ring:4"} | options
    )
    assert result.parameters["consensus_step"] == step
    travelled = np.linalg.norm(result.z.mean(axis=0) - models.first_weights(problem))
    assert travelled > 0.5
    assert np.linalg.norm(result.z - result.z[0], axis=1).max() < 0.01 * travelled


def test_both_ends_of_a_link_hold_the_same_reference(tmp_path, no_plots):
    options = {"varying": "drop=30%", "directed": True, "runtime": "sim", "out": tmp_path}
    solve(models.small(), UNEVEN, rounds=9, **LOW_RANK, **options)
    rows = RunFolder(tmp_path).checkpoint().references.arrays["by_link"]
    sent, heard = (sorted(map(bytes, rows[rows[:, 1] == way, 2:])) for way in (0, 1))
    assert len(sent) == len(UNEVEN.edges)
    assert sent == heard


def test_a_link_that_stays_idle_does_not_hold_a_node_back():
    """Its reference is still at the first weights."""
    options = {"runtime": "sim", "rounds": 20, "param": {"own_share": 0.5}, **LOW_RANK}
    alone = solve(models.small(), "path:3", varying=[[(0, 1)]], **options).z[2]
    plain = solve(models.small(), "path:3", varying=[[(0, 1)]], **options | {"param": {}}).z[2]
    assert alone.tobytes() == plain.tobytes()


@pytest.mark.parametrize(
    ("share", "options"),
    [(0.5, LOW_RANK), (0.5, {"varying": "cycle"}), (2, {"varying": "cycle", **LOW_RANK})],
    ids=["fixed graph", "signs", "above 1"],
)
def test_a_share_that_cannot_apply_is_refused(share, options):
    with pytest.raises(InputError, match="own_share is a share, at most 1"):
        solve(models.small(), "ring:4", runtime="sim", param={"own_share": share}, **options)


def test_collecting_rounds_each_weight_by_half_a_step_of_its_change_and_sends_only_that():
    problem, options = skewed_digits(), {"topology": "ring:8", "rounds": 3, "runtime": "actors"}
    exact, rounded = (solve(problem, collect_bits=bits, **options) for bits in (32, 6))
    changes = np.abs(exact.z - problem._source.trainer(0, 8, 0, None, None).first_weights())
    starts = np.arange(0, exact.dimension, 256)
    largest, errors = (
        np.maximum.reduceat(x, starts, 1) for x in (changes, abs(rounded.z - exact.z))
    )
    assert errors.any()
    assert (errors <= 1.19 * largest / 63 + 1e-8).all()  # Scales are powers of 1.19.
    assert rounded.x.tobytes() == rounded.z.tobytes()
    assert rounded.test.nodes == exact.test.nodes
    saved = (exact.bytes.control - rounded.bytes.control) * 8 / exact.z.size
    assert saved == pytest.approx(32 - 6, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"varying": "cycle", "param": {"own_share": 0.75}},
        {"method": Tracking, "step_size": 0.05, "param": {"keep": 1}},
        {"method": ByLink, "param": {"keep": 1}},
    ],
    ids=["varying", "two vectors", "by link"],
)
def test_both_resume_through_events_to_the_bits_of_sim(options, tmp_path, no_plots):
    events = write_events(tmp_path, "2,down,0,1", "3,up,0,1", "4,leave,2", "7,join,2", "8,leave,1")
    options = LOW_RANK | options | {"topology": "ring:3", "events": events, "runtime": "actors"}
    whole = solve(models.small(), **options | {"runtime": "sim"}, rounds=14, collect_bits=5)
    solve(models.small(), **options, rounds=9, collect_bits=5, out=tmp_path / "run")
    resumed = solve(models.small(), **options, rounds=14, resume=True, out=tmp_path / "run")
    assert resumed.z.tobytes() == load(tmp_path / "run").z.tobytes() == whole.z.tobytes()
    assert resumed.x.tobytes() == whole.x.tobytes()
    assert resumed.bytes.links == whole.bytes.links


@pytest.mark.parametrize(
    ("first", "then"), [("actors", "actors"), ("actors", "sim"), ("sim", "actors")]
)
def test_resuming_a_finished_run_fetches_its_exact_weights(first, then, tmp_path, no_plots):
    options = {"topology": "ring:3", "rounds": 4}
    exact = solve(models.small(), runtime="sim", **options)
    rounded = solve(models.small(), runtime=first, collect_bits=3, out=tmp_path, **options)
    again = solve(
        models.small(), runtime=then, collect_bits=32, out=tmp_path, resume=True, **options
    )
    assert rounded.z.tobytes() != again.z.tobytes() == exact.z.tobytes()


class Averaging(netqdsg.Method):
    def start(self):
        return {"x": self.local.start(), "mean": self.local.start()}

    def update(self, state, round_, sent, disagreement):
        x = self.local.optimizer_steps(state["x"] - disagreement, round_, 1)
        return {"x": x, "mean": 0.8 * state["mean"] + 0.2 * x}

    def output(self, state):
        return state["mean"]


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_an_output_that_is_not_x_is_rounded_alone(runtime, tmp_path):
    options = {"runtime": runtime, "rounds": 9, "events": write_events(tmp_path, "5,join,2")}
    exact, rounded = (
        solve(models.small(), "ring:3", Averaging, collect_bits=bits, **options)
        for bits in (32, 12)
    )
    assert rounded.x.tobytes() == exact.x.tobytes()
    assert 0 < np.abs(rounded.z - exact.z).max() < 1e-4


def test_with_no_barrier_the_weights_are_rounded_alike():
    options = {"topology": "ring:3", "rounds": 5, "runtime": "sim", "barrier": "none"}
    exact, rounded = (solve(models.small(), collect_bits=bits, **options).z for bits in (32, 8))
    assert 0 < np.abs(exact - rounded).max() < 1e-3


def test_both_outlive_a_killed_worker_and_the_summary_says_that_weights_were_rounded(stage):
    options = "--varying cycle --quantizer low-rank --bits 2 --collect-bits 6 --workers 2"
    named = f"--problem {Path(models.__file__)}:small --topology ring:4"
    run = stage.start(f"run {named} {options} {ENDLESS} --out out")
    stage.advances()
    run.process.children()[0].kill()
    stage.advances(recoveries=1)
    run.interrupt()
    run.ends(130)
    assert "rounded to 6 bits" in run._out.read_text()
    result = stage.result()
    same = {"varying": "cycle", "rounds": result.rounds, "collect_bits": 6, **LOW_RANK}
    assert result.z.tobytes() == solve(models.small(), "ring:4", runtime="sim", **same).z.tobytes()
