"""Masked fits at real sites, which are killed."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hosts_stage import wait_for
from hosts_tables import write_sites
from hosts_threads import fit_at_sites

from netqdsg import Problem, solve
from netqdsg.drivers.coordinator.masked_sums import MaskedSums
from netqdsg.graph.membership import JOIN

SLOW = "--slow 0=100ms --checkpoint-seconds 0.05"


def _least_squares(tables):
    rows = np.concatenate(tables)
    return sm.OLS(rows[:, -1], sm.add_constant(rows[:, :-1], prepend=False)).fit()


def _site(stage, node):
    return stage.worker(f"--node {node} --data site{node}.csv --out model{node}")


def _coefficients(result):
    assert (result.converged, result.masked) == (True, True), result.warnings
    return list(result.coefficients.values())


def test_sites_fit_what_the_pooled_rows_give_with_gaps_categories_and_held_out_rows(stage):
    random = np.random.default_rng(2)
    table = pd.DataFrame({"site": np.repeat([0, 1, 2, 3], [60, 2, 80, 50])})
    table["age"] = np.where(random.random(192) < 0.1, np.nan, random.normal(1e9, 3, 192))
    table["dose"], table["same"] = random.normal(0, 1e-14, 192), 0.1
    table["ward"] = np.where(table.site == 0, "a", random.choice(["b", "c"], 192))
    table["y"] = random.choice(["ill", "well"], 192)
    for site, rows in table.groupby("site"):
        rows.drop(columns="site").to_csv(stage.folder / f"site{site}.csv", index=False)
    table.to_csv(stage.folder / "all.csv", index=False)
    leader = stage.coordinator(
        "--sites --mask --topology star:4 --loss logistic --l2 1 --impute mean --test-fraction 0.2"
    )
    for command in [leader, *[_site(stage, node) for node in range(4)]]:
        command.ends(0)
    options = {"node_column": "site", "loss": "logistic", "l2": 1, "impute": "mean"}
    problem = Problem.from_table(stage.folder / "all.csv", **options)
    result, pooled = stage.result(), solve(problem, "star:4", runtime="sim", test_fraction=0.2)
    assert _coefficients(result) == pytest.approx(list(pooled.coefficients.values()), 1e-3, 1e-4)
    assert (result.rows, result.test.rows) == (pooled.rows, pooled.test.rows)
    assert result.test.accuracy == pooled.test.accuracy
    assert result.objective == pytest.approx(pooled.optimum)
    assert result.test.nodes == {}
    assert not result.shipping.counted
    model = json.loads((stage.folder / "model1" / "model.json").read_text())
    assert model == json.loads((stage.out / "model.json").read_text())


@pytest.mark.parametrize("loss", ["quadratic", "huber"])
def test_tiny_sites_are_in_the_totals_so_that_none_is_one_sites_own(tmp_path, monkeypatch, loss):
    rows, surveys, survey = (
        np.concatenate(write_sites(tmp_path, [1, 2, 20])),
        [],
        MaskedSums.surveyed,
    )

    async def overheard(sums, question):
        surveys.append(await survey(sums, question))
        return surveys[-1]

    monkeypatch.setattr(MaskedSums, "surveyed", overheard)
    files = [tmp_path / f"site{node}.csv" for node in range(3)]
    result, models = fit_at_sites(files, mask=True, impute="mean", loss=loss)
    assert result.converged
    assert surveys[0].moments.means[0] == pytest.approx(rows.mean(axis=0))
    assert list(models[0].schema.means.values()) == pytest.approx(rows.mean(axis=0)[:-1])


def test_masked_sites_name_a_column_that_separates_the_classes(stage):
    for node in range(3):
        rows = f"x,flag,y\n1,0,0\n{node},0,1\n3,0,0\n4,1,1\n5,0,1\n"
        (stage.folder / f"site{node}.csv").write_text(rows)
    leader = stage.coordinator("--sites --mask --topology ring:3 --loss logistic")
    for node in range(3):
        _site(stage, node)
    leader.ends(0, "There is no optimum: wherever it applies, 'flag' predicts")


@pytest.mark.slow
@pytest.mark.parametrize("killed", [0, 1], ids=["a leaf", "the root"])
def test_a_killed_site_is_waited_for(stage, killed):
    tables = write_sites(stage.folder, [9, 12, 20])
    leader = stage.coordinator(
        f"--sites --mask --topology path:3 --standard-errors {SLOW} --tol 1e-9"
    )
    workers = [_site(stage, node) for node in range(3)]
    stage.advances()
    workers[killed].kill()
    _site(stage, killed).ends(0)
    leader.ends(0)
    result, expected = stage.result(), _least_squares(tables)
    assert result.recoveries == 1
    assert _coefficients(result) == pytest.approx(expected.params, rel=1e-6)
    assert list(result.standard_errors.values()) == pytest.approx(expected.bse, rel=1e-6)


@pytest.mark.slow
def test_the_others_go_on_without_a_killed_root(stage):
    tables = write_sites(stage.folder, [9, 12, 20, 15])
    leader = stage.coordinator(f"--sites --mask --topology ring:4 --on-loss continue {SLOW}")
    workers = [_site(stage, node) for node in range(4)]
    stage.advances()
    workers[0].kill()
    leader.ends(0)
    result = stage.result()
    assert (result.present, result.rows) == (["1", "2", "3"], 47)
    assert _coefficients(result) == pytest.approx(_least_squares(tables[1:]).params, rel=1e-4)


@pytest.mark.slow
def test_two_that_are_left_stop_and_the_run_resumes_once_the_third_is_back(stage):
    tables = write_sites(stage.folder, [9, 12, 20])
    leader = stage.coordinator(f"--sites --mask --topology ring:3 --on-loss continue {SLOW}")
    workers = [_site(stage, node) for node in range(3)]
    stage.advances()
    workers[2].kill()
    leader.ends(1, "--mask needs 3 nodes with data")
    for worker in workers[:2]:
        worker.ends(1)
    leader = stage.start("resume out")
    for command in [leader, *[_site(stage, node) for node in range(3)]]:
        command.ends(0)
    assert _coefficients(stage.result()) == pytest.approx(_least_squares(tables).params, rel=1e-4)


@pytest.mark.slow
def test_a_site_that_comes_back_counts_again_and_one_that_has_left_gets_the_model(stage):
    tables = write_sites(stage.folder, [9, 12, 20, 15, 11])
    (stage.folder / "events.csv").write_text("round,event,node\n3,leave,4")
    leader = stage.coordinator(
        f"--sites --mask --topology complete:5 --on-loss continue --events events.csv {SLOW} "
        "--tol 0 --rounds 100000"
    )
    workers = [_site(stage, node) for node in range(5)]
    stage.advances()
    workers[2].kill()
    stage.advances(recoveries=1)
    workers[2] = _site(stage, 2)
    wait_for(
        lambda: [JOIN, 2] in [each[1:3] for each in stage.checkpoint().history.events], "node 2"
    )
    leader.kill()
    stage.start("resume out --tol 1e-8").ends(0)
    for worker in workers:
        worker.ends(0)
    result = stage.result()
    assert result.present == ["0", "1", "2", "3"]
    assert _coefficients(result) == pytest.approx(_least_squares(tables[:4]).params, rel=1e-4)
    assert (stage.folder / "model4/model.json").read_text() == (
        stage.out / "model.json"
    ).read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("topology", "status"), [("ring:7", 0), ("path:7", 1)])
def test_a_lost_worker_that_splits_the_network_ends_a_masked_run(stage, topology, status):
    """The coordinator deals the rows here, and each part would have 3 nodes."""
    write_sites(stage.folder, [70])
    leader = stage.coordinator(
        f"--data site0.csv --mask --topology {topology} --on-loss continue --workers 2 "
        "--slow 0=20ms --checkpoint-seconds 0.05"
    )
    middle = stage.worker("--node 3")
    stage.worker()
    stage.advances()
    middle.kill()
    leader.ends(status, "--mask needs a network in one piece" * status)
    assert stage.result().converged != bool(status)
    assert len(stage.result().present) == 6 + status
