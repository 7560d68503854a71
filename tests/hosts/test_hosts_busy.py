"""A long step is no fault. The chaos test has the frozen workers, which are."""

import pytest

OBJECTIVES = """
import sys, time

class Slow:
    dimension = 1

    def __init__(self, node, nodes):
        self.node, self.calls = node, 0

    def value(self, x):
        if {in_coordinator} and sys.argv[1] == "coordinator" and self.node == 1 and x[0]:
            self.work()
        return float((x[0] - self.node) ** 2)

    def subgradient(self, x):
        if not {in_coordinator} and sys.argv[1] == "worker" and self.node == 1:
            self.work()
        return 2 * (x - self.node)

    def work(self):
        self.calls += 1
        end = time.monotonic() + {seconds} * (self.calls == {call})
        while time.monotonic() < end:
            pass
"""


def start(stage, options="", **objective):
    (stage.folder / "slow.py").write_text(OBJECTIVES.format(**objective))
    line = "--topology path:2 --rounds 30 --tol 0 --heartbeat-timeout 1 --restarts 0"
    workers = [stage.worker(f"--problem slow:Slow --node {n}") for n in range(2)]
    return stage.coordinator(f"--problem slow:Slow {line} {options}"), workers


@pytest.mark.slow
@pytest.mark.parametrize("in_coordinator", [False, True])
def test_a_step_of_three_heartbeat_timeouts_costs_no_recovery(stage, in_coordinator):
    leader, workers = start(stage, in_coordinator=in_coordinator, seconds=3, call=20)
    for command in (leader, *workers):
        command.ends(0)
    assert (stage.result().rounds, stage.result().recoveries) == (30, 0)
    assert stage.result().seconds.rounds > 3


@pytest.mark.slow
def test_a_step_that_never_ends_meets_the_rounds_deadline(stage):
    leader, _ = start(stage, "--round-timeout 2", in_coordinator=False, seconds=1000, call=20)
    leader.ends(1, "(--round-timeout), waiting for node '1'")


@pytest.mark.slow
def test_a_worker_that_waits_for_others_and_its_coordinator_keep_each_other(stage):
    leader = stage.coordinator("--topology path:2 --rounds 3 --heartbeat-timeout 1.5")
    first = stage.worker("--node 0")
    leader.says("Still waiting")  # After several timeouts, by when heartbeats have slowed.
    for command in (stage.worker("--node 1"), first, leader):
        command.ends(0)
    assert "Lost" not in first.log
    assert leader.log.count("A worker joined") == 2
