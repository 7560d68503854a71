"""`--runtime udp` where a real firewall drops datagrams, and across two hosts."""

import json

import pytest
from cluster_island import NETQDSG
from hosts_stage import PATIENCE, SECRET
from test_cluster_hosts import NETWORK, ON

import netqdsg

pytestmark = pytest.mark.cluster

IP_AND_UDP_HEADERS = 28
# At d = 10 and 4 bits, a message has 2 bytes of scale and 5 of payload.
LONGEST = 2 + 5 + 12
RULES = f"""table ip lossy {{ chain input {{ type filter hook input priority 0;
    meta l4proto udp counter; udp length > {8 + LONGEST} counter;
    meta l4proto udp numgen random mod 100 < 20 drop; }}; }}"""
BLOCKED = (
    "table ip wall { chain input { type filter hook input priority 0; meta l4proto udp %s; }; }"
)


@pytest.mark.parametrize("barrier", ["none", "global"])
def test_a_fifth_of_the_datagrams_may_be_dropped(island, barrier):
    island.run("nft", RULES)
    options = {"topology": "zoo:Abilene", "rows_per_node": 20, "bits": 4, "method": "edge-admm"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    island.run(NETQDSG, "run", *flags, "--runtime=udp", f"--barrier={barrier}", "--out=out")
    result = netqdsg.load(island.folder / "out")
    assert (result.converged, result.dimension, result.recoveries) == (True, 10, 0)
    assert result.relative_gap < 1e-6

    listed = json.loads(island.run("nft", "--json", "list", "ruleset"))["nftables"]
    parts = [part for each in listed for part in each.get("rule", {}).get("expr", [])]
    seen, too_long = (part["counter"] for part in parts if "counter" in part)
    on_device = seen["bytes"] - IP_AND_UDP_HEADERS * seen["packets"]
    assert result.bytes.links == pytest.approx(on_device, rel=0.01)
    assert result.delivery.sent == pytest.approx(seen["packets"], rel=0.01)
    assert result.delivery.lost / result.delivery.sent == pytest.approx(0.2, abs=0.04)
    assert too_long["packets"] == 0
    if barrier == "global":
        sim = netqdsg.solve(
            netqdsg.Problem.synthetic(10, 20), "zoo:Abilene", "edge-admm", 4, runtime="sim"
        )
        assert (result.z.tobytes(), result.rounds) == (sim.z.tobytes(), sim.rounds)


def across_hosts(island, far_firewall, *options):
    island.environment["NETQDSG_SECRET"] = SECRET
    island.run("sh", "-ec", NETWORK)
    island.run(*ON["far"], "nft", BLOCKED % far_firewall)
    line = "coordinator --listen 0.0.0.0:7470 --topology ring:6 --workers 2 --runtime udp --out out"
    leader = island.start(NETQDSG, *line.split(), *options, log=island.folder / "log")
    for host, address in (("head", "head"), ("far", "192.0.2.1")):
        worker = (*ON[host], NETQDSG, "worker", "--coordinator", address)
        island.start(*worker, log=island.folder / f"{host}.log")
    return leader.wait(PATIENCE), (island.folder / "log").read_text()


def test_a_host_that_lets_in_only_answers_takes_part(island):
    status, log = across_hosts(island, 'iifname "far" ct state new drop', "--rounds=200")
    assert status == 0, log
    result = netqdsg.load(island.folder / "out")
    sim = netqdsg.solve(netqdsg.Problem.synthetic(), "ring:6", runtime="sim", rounds=200)
    assert (result.z.tobytes(), result.recoveries) == (sim.z.tobytes(), 0)


def test_a_host_that_lets_in_no_datagram_is_named_with_a_remedy(island):
    status, log = across_hosts(island, 'iifname "far" drop', "--restarts=0")
    assert status == 1
    assert "--runtime tcp" in log
