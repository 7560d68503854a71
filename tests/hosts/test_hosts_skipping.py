"""Workers that leave out the barrier in their idle rounds, on real sockets."""

from itertools import accumulate, cycle, islice

import numpy as np
import pytest
from hosts_relay import relayed_worker
from hosts_stage import assert_same_bits_as_sim, later_checkpoint
from hosts_tables import write_sites
from hosts_threads import fit_at_sites

from netqdsg.drivers.transport.tcp import TcpChannel
from netqdsg.engine.node.inbox import LinkQueue
from netqdsg.protocol import messages as m

# On a path of 6, in each round of an iteration of `tree`. The root hears both children at once.
FRAMES, RECEIVERS = [1, 2, 2, 2, 2, 1], [1, 2, 1, 2, 2, 1]
TREE = "--data all.csv --drop site --method tree --rounds 1000000000 --tol 0"
TREE += " --checkpoint-seconds 0.1 --link delay=2ms"


def _log_calls(monkeypatch, owner, name, note):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: (note(*given), original(*given))[1])


def test_idle_sites_owe_the_barrier_nothing_and_it_still_holds(tmp_path, monkeypatch):
    write_sites(tmp_path, [20] * 6)
    events, encoded = [], []
    _log_calls(monkeypatch, TcpChannel, "send", lambda _, frame: frame and events.append("sent"))
    _log_calls(monkeypatch, LinkQueue, "receive", lambda *_: events.append("came"))
    _log_calls(monkeypatch, m, "encode", lambda message: encoded.append(type(message)))
    files = [tmp_path / f"site{n}.csv" for n in range(6)]
    result, _ = fit_at_sites(files, method="tree", rounds=48, tol=0)
    assert result.rounds == 48
    assert encoded.count(m.Arrived) == 8 * sum(RECEIVERS)
    # The root sends to both children at once, and the first round needs no release.
    assert encoded.count(m.Release) == 8 * sum(RECEIVERS) - 1
    ends = list(accumulate(islice(cycle(FRAMES), 48)))
    sent, came = (np.cumsum([each == kind for each in events]) for kind in ("sent", "came"))
    assert sent[-1] == came[-1] == ends[-1]
    assert (np.searchsorted(ends, sent) <= np.searchsorted(ends, came, "right")).all()
    rounds = result.round_latency_ms
    total = 48 * (rounds.compute + rounds.neighbours + rounds.barrier)
    assert min(rounds.neighbours, rounds.barrier) > 0
    assert total < 1.5e3 * result.seconds.rounds


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--multiplex"])
def test_a_killed_worker_and_an_interrupt_leave_the_bits_of_sim(stage, options):
    write_sites(stage.folder, [20] * 6)
    leader = stage.coordinator(f"--topology ring:6 {TREE} {options}")
    claims = ["--node 0", "--node 1 --node 4", "--node 2 --node 3", "--node 5"]
    workers = [stage.worker(each) for each in claims]
    stage.advances()
    workers[1].kill()
    stage.worker(claims[1])
    later_checkpoint(stage.out, recoveries=1)
    leader.interrupt()
    leader.ends(130)
    result = stage.result()
    same = {"data": stage.folder / "all.csv", "drop": ["site"], "topology": "ring:6"}
    assert_same_bits_as_sim(result, method="tree", **same)


@pytest.mark.slow
def test_a_silent_link_is_found_though_its_receiver_waits_for_permission(stage):
    write_sites(stage.folder, [20] * 4)
    start, _, link = relayed_worker(stage, "--node 1")
    start()
    for node in (0, 2, 3):
        stage.worker(f"--node {node}")
    # Nodes are allowed only as far as the next check, as in a run that can converge.
    line = TREE.replace("--tol 0", "--target-gap 1e-300").replace("2ms", "40ms")
    leader = stage.coordinator(f"--topology complete:4 {line} --on-loss continue --round-timeout 1")
    stage.advances()
    link.silent = True
    leader.says("The link between nodes '0', '1' is taken down")


@pytest.mark.slow
def test_idle_nodes_of_a_varying_graph_skip_too(stage):
    options = {"topology": "ring:4", "method": "qdsg", "varying": "drop=80%"}
    line = " ".join(f"--{name} {value}" for name, value in options.items())
    leader = stage.coordinator(f"{line} --rounds 100 --tol 0")
    for command in [leader, *(stage.worker(f"--node {n}") for n in range(4))]:
        command.ends(0)
    result = stage.result()
    assert_same_bits_as_sim(result, **options)
    # An arrival and a release take 4 bytes each, and a node has a link in 36% of the rounds.
    assert 0.25 < result.bytes.control_parts["barrier"] / (100 * 4 * 8) < 0.5
