"""Each method when a real worker is killed, or a real link falls silent."""

from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
from hosts_relay import relayed_worker
from unreliable_problems import LeastSquares, write_events

RUN = "--topology complete:4 --data all.csv --events events.csv --on-loss continue"
RUN += " --checkpoint-seconds 0.1 --slow 0=4ms"
PLUG_IN = f"{Path(__file__).with_name('network_cases.py')}:Tracking"


@pytest.fixture
def task(stage):
    """The run cannot stop before the second event, so no fault can come too late."""
    task = LeastSquares.small(nx.complete_graph(4))
    frame = pd.DataFrame(task.features, columns=list("abc")).assign(y=task.target)
    frame.to_csv(stage.folder / "all.csv", index=False)
    write_events(stage.folder, "250,down,2,3", "251,up,2,3")
    return task


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [*("qdsg", "dsg", "choco", "nids", "extra", "gradient-tracking", "tree", "admm"), PLUG_IN],
)
def test_the_rest_go_on_after_a_worker_is_killed(stage, task, method):
    run = stage.start(f"run {RUN} --method {method} --workers 4 --rounds 600 --out out")
    stage.advances()
    run.process.children()[0].kill()
    run.ends(0, "The answer leaves out node")
    result = stage.result()
    assert len(result.present) == 3
    assert task.gap(result) < (0.05 if method in ("qdsg", "dsg", "choco") else 1e-6)


@pytest.mark.parametrize(
    "mode",
    [
        "--barrier none",
        pytest.param("--barrier global", marks=pytest.mark.slow),
        pytest.param("--barrier local --method nids", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_link_that_stays_silent_is_taken_down(stage, task, mode):
    write_events(stage.folder, "1200,down,2,3", "1201,up,2,3")  # Later than the time limit.
    # The lower node dials, so only the link from 0 to 1 goes through the relay.
    start, _, link = relayed_worker(stage, "--node 1")
    workers = [stage.worker("--node 0"), start(), stage.worker("--node 2 --node 3")]
    leader = stage.coordinator(f"{RUN} --round-timeout 1 {mode}")
    stage.advances()
    link.silent = True
    leader.ends(0, "is taken down")
    result = stage.result()
    unplanned = [each for each in result.events if each["cause"] != "events"]
    assert [(x["event"], x["node"], x["peer"]) for x in unplanned] == [("down", "0", "1")]
    assert result.converged
    assert task.gap(result) < 1e-6
    for each in workers:
        each.ends(0)
