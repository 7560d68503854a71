"""On resuming, each option is obeyed or refused, and changed inputs are noticed."""

import json
import logging
import subprocess
import sys
from dataclasses import dataclass, fields

import numpy as np
import pytest

from netqdsg import InputError, Problem, load, solve
from netqdsg.settings import Settings

pytestmark = pytest.mark.usefixtures("no_plots")
PROBLEM = Problem.synthetic(4, 3)


@pytest.fixture
def run(tmp_path):
    def run(problem=PROBLEM, topology="ring:6", **options):
        options = {"runtime": "sim", "resume": (tmp_path / "run.json").exists(), **options}
        return solve(problem, topology, out=tmp_path, **options)

    return run


def straight(**options):
    return solve(PROBLEM, "ring:6", runtime="sim", **options)


@pytest.mark.parametrize("runtime", ["sim", "actors"])
@pytest.mark.parametrize("first", [{"target_gap": 0.1}, {"tol": 1e-2}], ids=str)
@pytest.mark.parametrize("then", [{"target_gap": 1e-12}, {"tol": 1e-10}], ids=str)
def test_a_new_stopping_rule_is_obeyed(run, runtime, first, then):
    early = run(method="admm", **first)
    late, expected = run(runtime=runtime, **then), straight(method="admm", **then)
    assert (early.resumed_from, late.resumed_from) == (None, early.rounds)
    assert late.rounds == expected.rounds > early.rounds
    assert (late.status, late.z.tobytes()) == (expected.status, expected.z.tobytes())
    assert late.settings.keys() & {"tol", "target_gap"} == then.keys()


def test_a_later_resume_keeps_the_new_rule_and_limit(run):
    run(method="admm", target_gap=0.1)
    assert run(target_gap=1e-9, rounds=40).status == "finished"
    assert run().rounds == 40
    assert run(rounds=5000).rounds == straight(method="admm", target_gap=1e-9).rounds


def test_options_that_are_left_out_come_from_the_saved_run(run):
    options = {"method": "choco", "bits": 5, "seed": 2, "quantizer": "top-k", "step": "harmonic"}
    options |= {"step_size": 0.2, "param": {"consensus_step": 0.3}}
    run(rounds=5, **options)
    resumed, expected = run(rounds=12), straight(rounds=12, **options)
    assert resumed.z.tobytes() == expected.z.tobytes()
    assert resumed.command == expected.command
    assert run(rounds=13, **options).rounds == 13


REFUSED = {
    "method": "dsg",
    "quantizer": "none",
    "bits": 8,
    "range": "paper",
    "step": "sqrt",
    "step_size": 0.123,
    "param": {"step_size": 0.123},
    "seed": 1,
    "batch_size": 2,
    "local_steps": 2,
    "test_fraction": 0.5,
    "rounds": 4,
    "mask": True,
    "partition": "sorted",
    "start": [0.0],
}
PART_OF_THE_NETWORK = {
    "radius",
    "largest_component",
    "format",
    "weights",
    "directed",
    "events",
    "varying",
}
OBEYED = {"tol", "target_gap", "runtime", "workers", "multiplex", "isolate", "barrier", "launcher"}
OBEYED |= {"link", "coordinator_link", "slow", "samples", "checkpoint_seconds", "restarts"}
OBEYED |= {"round_timeout", "heartbeat_timeout", "join_timeout", "tls_cert", "tls_key", "tls_ca"}
OBEYED |= {"standard_errors", "no_relay", "on_loss", "callback", "timeline", "collect_bits"}


def test_a_new_option_must_be_given_a_meaning_on_resuming():
    assert {field.name for field in fields(Settings)} == {*REFUSED, *PART_OF_THE_NETWORK, *OBEYED}


@pytest.mark.parametrize("name", REFUSED)
def test_a_change_to_the_method_is_refused_and_nothing_is_lost(run, tmp_path, name):
    run(method="qdsg", bits=4, step="harmonic", rounds=5)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match="--" + name.replace("_", "-")):
        run(**{name: REFUSED[name]})
    with pytest.raises(InputError, match="has changed"):
        run(weights="metropolis", tol=1e-9)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_runtimes_options_are_obeyed(run):
    run(method="admm", rounds=5)
    result = run(rounds=9, runtime="actors", isolate=True, link="delay=1ms")
    assert (result.runtime, result.batched) == ("actors", False)
    assert result.seconds.predicted == pytest.approx(0.009)


def test_a_lost_checkpoint_never_starts_afresh_in_silence(run, tmp_path, caplog):
    run(rounds=5)
    (tmp_path / "checkpoint.msgpack").unlink()
    (tmp_path / "result.json").write_text("{}")
    with pytest.raises(InputError, match="is gone"):
        run(rounds=9)
    (tmp_path / "result.json").unlink()
    assert run(rounds=9).resumed_from is None
    assert [r.levelno for r in caplog.records if "afresh" in r.message] == [logging.WARNING]


@pytest.mark.slow
def test_the_command_takes_a_new_target_and_says_where_it_went_on_from(tmp_path):
    def netqdsg(line):
        words = [sys.executable, "-m", "netqdsg", *line.split()]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)

    first = json.loads(netqdsg("run --runtime sim --tol 0.1 --out a --json").stdout)
    said = netqdsg("resume a --target-gap 1e-13")
    assert f"Resuming from round {first['rounds']}." in said.stderr
    result = load(tmp_path / "a")
    assert (result.status, result.resumed_from) == ("target", first["rounds"])
    assert result.relative_gap <= 1e-13


@dataclass
class Bowl:
    centre: np.ndarray
    offset: float = 0.0

    def value(self, x):
        if np.abs(x).max() > 9:
            raise OverflowError
        return np.square(x - self.centre).sum() + self.offset

    def subgradient(self, x):
        return 2 * (x - self.centre)


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("change", [np.negative, np.flip], ids=["negated", "swapped"])
def test_an_objective_that_changed_away_from_the_origin_is_named(run, change, offset):
    def bowls(middle):
        centres = [np.array([1.0, 2.0]), middle(np.array([3.0, -1.0])), np.array([0.5, 0.0])]
        return Problem.from_objectives([Bowl(each, offset) for each in centres], 2)

    run(bowls(np.array), "path:3", rounds=5)
    with pytest.raises(InputError, match="objective of node '1' has changed"):
        run(bowls(change), "path:3", rounds=9)
    assert run(bowls(np.array), "path:3", rounds=9).resumed_from == 5
