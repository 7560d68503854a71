import csv
import json
import math
import multiprocessing
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import netqdsg
from netqdsg.cli.paper import command
from netqdsg.errors import InputError
from netqdsg.experiments.paper import design, measures
from netqdsg.experiments.paper.claims import PARITY_LIMITS, Claim
from netqdsg.experiments.paper.ladder import descend
from netqdsg.experiments.paper.pool import run_trials
from netqdsg.experiments.paper.trial import Trace, Trial, run_trial


@pytest.mark.parametrize(
    ("variant", "options"),
    [("clipped", {"method": "qdsg", "range": "clipped"}), ("growing", {"method": "growing"})],
)
def test_a_trial_is_the_run_that_a_user_would_make(variant, options):
    trace = run_trial(Trial("methods", "absolute", 3, variant, 5, "paper", rounds=41))
    problem, network = netqdsg.Problem.synthetic(loss="absolute"), "geometric:n=100,radius=0.4"
    same = {"bits": 5, "step_size": 1, "rounds": 41, "tol": 0, "seed": 3, "runtime": "sim"}
    result = netqdsg.solve(problem, network, **same, **options)
    assert trace.last() == pytest.approx(result.relative_gap, rel=1e-9)
    assert trace.last("bytes") == result.bytes.links


@pytest.mark.parametrize("loss", design.LOSSES)
def test_the_auto_range_keeps_up_with_no_quantization(loss):
    """One seed; `netqdsg paper` checks ten."""
    plain = Trial("parity", loss, 0, "dsg", 8, "paper", rounds=5000)
    gap = run_trial(plain).last()
    for bits, limit in PARITY_LIMITS.items():
        assert run_trial(replace(plain, variant="auto", bits=bits)).last() <= limit * gap


def test_a_run_stops_at_its_target_or_is_a_miss():
    trial = Trial("bits", "quadratic", 0, "dsg", 8, "default", rounds=200, target=1.0)
    trace = run_trial(trial)
    assert trace.rounds_to_target == trace.last("round") < 200
    assert trace["z_worst"][-2] > 1.0 >= trace.last()
    assert run_trial(replace(trial, target=1e-4)).rounds_to_target == math.inf


def test_tuning_finds_the_best_rung_of_each_parameter():
    def cost(given):
        return math.log(given["a"] / 0.13) ** 2 + math.log(given["b"] / 60) ** 2

    assert descend(cost, {"a": 1, "b": 1}, {"a": 2, "b": 4}) == {"a": 0.125, "b": 64}


def test_a_slope_is_fitted_to_the_late_rounds_alone():
    rounds = np.geomspace(1, 1000, 50)
    trace = Trace(None, {}, 0, rounds[:, None])
    assert measures.late_slope(trace, np.minimum(7 * rounds**-0.75, 0.3)) == pytest.approx(-0.75)


def test_a_miss_counts_against_a_claim():
    claim = Claim("name", "statement", "ratio", np.array([1.0, 1.5, math.inf]), 2.0)
    assert (claim.outcome, claim.measured) == ("partly (2 of 3)", "1 to 1.5; 1 missed")
    assert replace(claim, limit=0.5).verdict == "no"
    assert replace(claim, values=claim.values[:2]).verdict == "yes"


def test_workers_give_the_same_traces_and_end_when_abandoned():
    short = Trial("methods", "quadratic", 1, "random", 4, "paper", rounds=10)
    others = set(multiprocessing.active_children())
    traces = run_trials([short, replace(short, rounds=10**9)], workers=2)
    assert np.array_equal(next(traces).samples, run_trial(short).samples)
    traces.close()
    assert set(multiprocessing.active_children()) <= others


@pytest.mark.slow
def test_the_command_saves_figures_tables_and_verdicts(tmp_path, monkeypatch):
    tiny = design.Design(seeds=1, parity_seeds=1, rounds=6, rate_rounds=20, target=1.5, patience=20)
    monkeypatch.setattr(design, "QUICK", tiny)
    arguments = ["--quick", "--workers", "1", "--json", "--out", str(tmp_path)]
    printed = json.loads(CliRunner().invoke(command, arguments, catch_exceptions=False).stdout)
    assert printed == json.loads((tmp_path / "paper.json").read_text())
    verdicts = {claim["name"]: claim["verdict"] for claim in printed["claims"]}
    assert len(verdicts) == len(printed["claims"])
    assert (verdicts["bits-assumption"], verdicts["convex-bound"]) == ("no", "yes")

    with open(tmp_path / "paper-runs.csv") as file:
        swept = [row for row in csv.DictReader(file) if row["study"] == "bits"]
    assert {row["reached"] for row in swept} == {"True", "False"}
    for row in swept:
        gap = float(row["z_mean" if row["step"] == "paper" else "z_worst"])
        assert row["reached"] == str(gap <= tiny.target)
    for name in ("methods", "bits", "bytes", "rates"):
        assert (tmp_path / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")
        assert "Absolute loss" in (tmp_path / f"paper-{name}.svg").read_text()

    with pytest.raises(InputError, match="--overwrite"):
        CliRunner().invoke(command, arguments, catch_exceptions=False)
