"""Workers that cannot be dialled. Here they advertise a port that refuses; see also `cluster`."""

from types import SimpleNamespace

import pytest
from hosts_stage import ENDLESS, assert_same_bits_as_sim
from hosts_tables import write_sites

from netqdsg.drivers.coordinator.fallbacks import address_for
from netqdsg.protocol.messages import Join

# Each of the two workers holds the lower end of some links between them, and has one of its own.
CLAIMS = ("--node 0 --node 3", "--node 1 --node 2")


def start_workers(stage, blocked, more=""):
    closed = f"--advertise :{stage.reserve_port()} {more}"
    return [stage.worker(f"{claim} {closed * (n in blocked)}") for n, claim in enumerate(CLAIMS)]


@pytest.mark.parametrize(
    ("blocked", "layout"),
    [
        ({0}, ""),
        ({1}, ""),
        ({1}, "--multiplex"),
        ({0, 1}, ""),
        ({0, 1}, "--multiplex --barrier local"),
    ],
)
def test_links_are_dialled_the_other_way_or_relayed(stage, blocked, layout):
    write_sites(stage.folder, [20, 30])
    leader = stage.coordinator(f"--topology ring:4 --data all.csv --method admm {layout}")
    for command in (*start_workers(stage, blocked), leader):
        command.ends(0)
    result, both = stage.result(), len(blocked) == 2
    assert (result.converged, result.recoveries) == (True, 0)
    assert_same_bits_as_sim(
        result, topology="ring:4", data=str(stage.folder / "all.csv"), method="admm"
    )
    links, sent = result.records["links"], result.bytes
    relayed = links["channel"] == "relay"
    assert (relayed.sum(), "relayed through the coordinator" in leader.log) == (4 * both, both)
    assert result.relayed_bytes == links["sent_bytes"][relayed].sum()
    assert (sent.control_parts["relay"] > result.relayed_bytes) == both
    in_memory = links["sent_bytes"][links["channel"] == "memory"].sum()
    assert sent.links - in_memory + sent.control == pytest.approx(sent.kernel, rel=0.01)


def test_a_relayed_run_recovers(stage):
    leader = stage.coordinator(f"--topology ring:4 --method qdsg {ENDLESS}")
    workers = start_workers(stage, {0, 1})
    stage.advances()
    workers[0].kill()
    workers[0] = stage.worker(f"{CLAIMS[0]} --advertise :{stage.reserve_port()}")
    before = stage.advances(recoveries=1).totals.relayed
    leader.kill()
    for command in (stage.finish(), *workers):
        command.ends(0)
    assert stage.result().relayed_bytes > before > 0
    assert_same_bits_as_sim(stage.result(), topology="ring:4", method="qdsg")


@pytest.mark.parametrize("who", ["coordinator", "worker"])
def test_where_relaying_is_forbidden_the_first_error_says_what_to_do(stage, who):
    leader = stage.coordinator("--topology ring:4 --restarts 1" + " --no-relay" * (who != "worker"))
    for command in (*start_workers(stage, {0, 1}, "--no-relay" * (who == "worker")), leader):
        command.ends(1)
    first = next(line for line in leader.log.splitlines() if "cannot be reached" in line)
    assert all(
        word in first for word in ("firewall", "--listen", "--advertise", "--no-relay", "Going on")
    )


def worker_at(origin, host, everywhere=False):
    ends = {"peername": origin, "sockname": "192.0.2.1"}
    join = Join([], host, 9, None, [], None, everywhere)
    return SimpleNamespace(join=join, connection=SimpleNamespace(host=ends.get))


@pytest.mark.parametrize(
    ("caller", "owner", "expected"),
    [
        ("127.0.0.1", worker_at("127.0.0.1", "127.0.0.1"), ("127.0.0.1", 9)),
        ("192.0.2.2", worker_at("127.0.0.1", "127.0.0.1"), None),
        ("192.0.2.2", worker_at("::ffff:127.0.0.1", "localhost"), None),
        ("192.0.2.2", worker_at("127.0.0.1", "127.0.0.1", True), ("", 9)),
        ("127.0.0.1", worker_at("192.0.2.3", "127.0.0.1", True), None),
        ("127.0.0.1", worker_at("192.0.2.3", "192.0.2.3"), ("192.0.2.3", 9)),
    ],
)
def test_a_loopback_address_goes_to_no_other_host(caller, owner, expected):
    assert address_for(worker_at(caller, caller), owner) == expected
