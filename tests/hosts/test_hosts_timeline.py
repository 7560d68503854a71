"""`--timeline` across processes: another clock, relayed links, and a worker that is killed."""

import subprocess
import sys

import numpy as np
import pytest
from hosts_stage import ENDLESS, PATIENCE, SECRET

AHEAD = 12_345.678
WITH_ANOTHER_CLOCK = f"""
import time
real = time.perf_counter
time.perf_counter = lambda: real() + {AHEAD}
from netqdsg.cli.main import main
main()
"""


@pytest.mark.slow
def test_a_workers_clock_is_set_by_the_coordinators_over_relayed_links(stage):
    options = "--topology ring:4 --method dsg --rounds 20 --tol 0 --link delay=5ms --timeline"
    leader, closed = stage.coordinator(options), f"--advertise :{stage.reserve_port()}"
    near = stage.worker(f"--node 0 --node 1 {closed}")
    (stage.folder / "key").write_text(SECRET)
    far = (
        f"worker --coordinator 127.0.0.1:{stage.port} --secret-file key --node 2 --node 3 {closed}"
    )
    command = [sys.executable, "-c", WITH_ANOTHER_CLOCK, *far.split()]
    subprocess.run(command, cwd=stage.folder, check=True, timeout=PATIENCE)
    near.ends(0)
    leader.ends(0, "Saved")
    result = stage.result()
    nodes, messages = result.records["nodes"], result.records["messages"]
    error = result.timeline.clock_error_ms / 1e3
    assert 0 < error < 1
    assert nodes["clock_offset_seconds"] == pytest.approx([0, 0, AHEAD, AHEAD], abs=error)
    assert result.relayed_bytes
    assert messages["bytes"].sum() == result.bytes.links
    assert (messages["received"] - messages["sent"]).min() >= 0.005 - 2 * error
    assert messages["received"].max() <= result.seconds.rounds + error


def test_rounds_that_are_run_again_are_listed_again(stage):
    leader = stage.coordinator(f"--topology ring:4 --method qdsg {ENDLESS} --timeline")
    survivor, victim = stage.worker("--node 0 --node 1"), stage.worker("--node 2 --node 3")
    stage.advances()
    victim.kill()
    second = stage.worker("--node 2 --node 3")
    stage.advances(recoveries=1)
    leader.interrupt()
    leader.ends(130)
    for worker in (survivor, second):
        worker.ends(1)
    result = stage.result()
    messages = result.records["messages"]
    assert messages["bytes"].sum() == result.bytes.links
    # A round has 8 messages of 13 bytes.
    attempts = np.bincount(messages["round"])
    assert (len(attempts), attempts.min()) == (result.rounds, 8)
    assert 13 * (attempts - 8).sum() == result.bytes.repeated > 0
    assert set(messages["sender"][np.isnan(messages["sent"])]) <= {"2", "3"}
    assert set(messages["receiver"][np.isnan(messages["received"])]) <= {"2", "3"}
    assert result.timeline.held_up_by["node"] == "0"
