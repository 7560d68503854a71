"""What sites save and say when the run has no common answer."""

import json

import pytest
from hosts_tables import write_sites


def _start(stage, line, size=3):
    write_sites(stage.folder, [20] * size)
    workers = [stage.worker(f"--node {n} --data site{n}.csv --out at{n}") for n in range(size)]
    return stage.coordinator(f"--sites --topology path:{size} {line}"), workers


def _converged(stage, site):
    return json.loads((stage.folder / f"at{site}/model.json").read_text())["converged"]


def _assert_no_answer(stage, workers, reason):
    for site, worker in workers.items():
        worker.ends(1)
        last = worker.log.splitlines()[-1]
        assert last.startswith(f"Error: {reason}, so the model is no answer")
        assert _converged(stage, site) is False


@pytest.mark.parametrize(
    ("event", "limit"),
    [
        ("2,leave,1,", ""),
        pytest.param("2,down,1,2", "--method admm --rounds 5", marks=pytest.mark.slow),
    ],
)
def test_a_split_by_events_fails_at_every_site_even_one_that_left(stage, event, limit):
    (stage.folder / "events.csv").write_text(f"round,event,node,peer\n{event}\n")
    leader, workers = _start(stage, f"--events events.csv {limit}")
    leader.ends(0, "has split into 2 parts")
    _assert_no_answer(stage, dict(enumerate(workers)), "The network split into 2 parts")
    stage.start("predict at0/model.json --data site0.csv").ends(0, "did not converge")


@pytest.mark.slow
def test_a_split_by_a_lost_site(stage):
    slowly = "--method admm --tol 0 --rounds 400 --slow 0=4ms --checkpoint-seconds 0.05"
    leader, workers = _start(stage, f"--on-loss continue {slowly}")
    stage.advances()
    workers[1].kill()
    leader.ends(0, "has split into 2 parts")
    _assert_no_answer(stage, {0: workers[0], 2: workers[2]}, "The network split into 2 parts")


@pytest.mark.slow
def test_a_diverged_run(stage):
    leader, workers = _start(stage, "--method extra --step-size 1e6", size=2)
    leader.ends(1, "diverged")
    _assert_no_answer(stage, dict(enumerate(workers)), "The run diverged")


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["", "--rounds 2"])
def test_a_site_is_told_if_the_fit_stopped_short(stage, limit):
    leader, workers = _start(stage, f"--method admm {limit}", size=2)
    for command in (leader, *workers):
        command.ends(0)
    assert ("did not converge" in workers[0].log) == bool(limit) != _converged(stage, 0)
