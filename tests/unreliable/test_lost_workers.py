"""Real workers that die, return or come late, under `--on-loss continue`."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hosts_stage import wait_for
from unreliable_problems import LeastSquares, write_events

TASK = LeastSquares.small(nx.complete_graph(4))
# It never ends by itself, so no fault can come too late. `resume` then gives it a tolerance.
ENDLESS = "--topology complete:4 --on-loss continue --bits 4 --tol 0 --rounds 1000000000"
OFTEN = "--checkpoint-seconds 0.1"


@pytest.fixture
def tables(stage):
    frame = pd.DataFrame(TASK.features, columns=list("abc")).assign(y=TASK.target)
    frame.to_csv(stage.folder / "all.csv", index=False)
    for node, rows in frame.groupby(TASK.owners):
        rows.to_csv(stage.folder / f"site{node}.csv", index=False)
    return frame


def has_had(stage, events):
    """Waits until a checkpoint has that many events, and 300 rounds since."""

    def settled():
        saved = stage.checkpoint()
        happened = saved.history.happened if saved else []
        since = saved and saved.round - max([0, *(each.round for each in happened)])
        return len(happened) == events and since and since > 300

    wait_for(settled, f"{events} events")


def story(result):
    return [(each["event"], each["node"], each["cause"]) for each in result.events]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["--runtime udp --barrier none", "--runtime tcp"])
def test_the_rest_converge_after_a_worker_is_killed(stage, tables, mode):
    # A last event, far enough off, keeps the run from stopping before the kill.
    events = write_events(stage.folder, "600,down,0,1", "601,up,0,1")
    line = f"--data all.csv --topology complete:4 --on-loss continue --events {events} {OFTEN}"
    run = stage.start(f"run {line} --workers 4 --slow 0=2ms --restarts 0 --out out {mode}")
    stage.advances()
    run.process.children()[0].kill()
    run.ends(0, "The answer leaves out node")
    result = stage.result()
    (gone,) = set(TASK.graph) - set(result.present)
    assert story(result)[0] == ("leave", gone, "worker")
    assert result.converged
    assert TASK.gap(result) < 1e-5
    assert np.isfinite(result.z).all()
    assert result.bytes.links >= result.records["rounds"]["link_bytes"].sum()
    assert not result.delivery or result.delivery.lost < 0.01 * result.delivery.sent


@pytest.mark.slow
def test_a_worker_may_come_late_die_and_be_replaced(stage, tables):
    options = "--data all.csv --workers 2 --runtime udp --barrier none --join-timeout 1"
    first = stage.worker()
    leader = stage.coordinator(f"{ENDLESS} {OFTEN} {options}")
    leader.says("Starting without nodes")
    has_had(stage, 2)
    stage.worker()
    has_had(stage, 4)
    first.kill()
    has_had(stage, 6)
    stage.worker()
    has_had(stage, 8)
    leader.interrupt()
    leader.ends(130)
    result = stage.result()
    assert [each[0] for each in story(result)] == ["leave", "leave", "join", "join"] * 2
    assert len(result.present) == 4
    assert TASK.gap(result) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["none", "global"])
def test_sites_come_and_go_with_their_rows(stage, tables, barrier):
    def site(node, table=None):
        return stage.worker(f"--node {node} --data {table or f'site{node}.csv'} --out model{node}")

    sites = {node: site(node) for node in (1, 2, 3)}
    leader = stage.coordinator(f"--sites {ENDLESS} {OFTEN} --barrier {barrier} --join-timeout 3")
    has_had(stage, 1)
    sites[2].kill()
    sites[3].kill()
    has_had(stage, 3)
    site(3, "site2.csv").ends(2, "has changed")
    tables.head(9).assign(b="text").to_csv(stage.folder / "other.csv", index=False)
    site(0, "other.csv").ends(2)
    site(0)
    site(3)
    has_had(stage, 5)
    leader.interrupt()
    leader.ends(130)
    wait_for(lambda: not any(each.fork.is_alive() for each in stage.commands), "the sites to end")
    sites = [site(node) for node in (0, 1, 3)]
    stage.start("resume out --tol 1e-5").ends(0, "leaves out node '2'")
    result = stage.result()
    assert (result.present, result.rows, result.converged) == (["0", "1", "3"], 36, True)
    assert TASK.gap(result) < 1e-5
    assert result.objective == pytest.approx(TASK.value(result.z[0], result.present))
    for each in sites:
        each.ends(0)
    assert (stage.folder / "model0" / "model.json").exists()


@pytest.mark.slow
def test_a_site_that_has_left_is_not_needed_and_its_wild_values_do_no_harm(stage, tables):
    tables[TASK.owners == "3"].eval("b = 1e6 * b").to_csv(stage.folder / "site3.csv", index=False)
    events = write_events(stage.folder, "30,leave,3", "500,down,0,1")
    sites = [stage.worker(f"--node {node} --data site{node}.csv") for node in range(4)]
    line = f"--sites --topology complete:4 --events {events} --slow 0=4ms --join-timeout 20"
    leader = stage.coordinator(f"{line} {OFTEN}")
    wait_for(lambda: (saved := stage.checkpoint()) and saved.round > 30, "the site to leave")
    sites[3].kill()
    leader.ends(0)
    result = stage.result()
    assert (result.converged, result.present, result.warnings) == (True, ["0", "1", "2"], [])
    assert TASK.gap(result) < 1e-5


@pytest.mark.slow
def test_sites_that_claim_no_node_get_their_own_back_on_resuming(stage, tables):
    sites = [stage.worker(f"--data site{node}.csv") for node in range(4)]
    leader = stage.coordinator(f"--sites {ENDLESS} {OFTEN} --join-timeout 3")
    first = stage.advances().site_tables[0][-5]
    leader.interrupt()
    for each in (leader, *sites):
        each.fork.join()
    kept = sorted(set("0123") - {first})
    for node in kept:
        stage.worker(f"--data site{node}.csv")
    stage.start("resume out --tol 1e-5").ends(0, "Starting without node '0'")
    np.testing.assert_allclose(stage.result().z[1], TASK.optimum(kept), atol=1e-4)
