"""`bytes.wire`, and the predictions beside it, against a device's own count."""

import json
import sys

import numpy as np
import pytest
from cluster_island import NETQDSG, inner
from hosts_stage import PATIENCE, SECRET, certificates, later_checkpoint, wait_for
from hosts_tables import write_sites
from sklearn.datasets import load_breast_cancer

import netqdsg
from netqdsg.protocol.packets import transfer_overhead

pytestmark = pytest.mark.cluster

TRANSFER = """
import socket, sys
from concurrent.futures import ThreadPoolExecutor
size, server = int(sys.argv[1]), socket.create_server(("127.0.0.1", 0))
def send():
    with socket.create_connection(server.getsockname()) as caller:
        caller.sendall(bytes(size))
        caller.recv(1)
with ThreadPoolExecutor() as pool:
    pool.submit(send)
    with server.accept()[0] as listener, listener.makefile("rb") as file:
        file.read(size)
        listener.sendall(b"!")
"""


def _device(island):
    shown = island.run("ip", "-json", "-stats", "link", "show", "lo")
    return json.loads(shown)[0]["stats64"]["tx"]["bytes"]


def _start(island, line):
    island.environment["NETQDSG_SECRET"] = SECRET
    log = island.folder / f"{len(list(island.folder.glob('*.log')))}.log"
    return island.start(NETQDSG, *line.split(), log=log)


def _finish(island, processes):
    assert {each.wait(PATIENCE) for each in processes} == {0}
    result = netqdsg.load(island.folder / "out")
    assert result.bytes.wire == pytest.approx(_device(island), rel=0.1)
    return result


def test_eight_sites_fit_breast_cancer_in_150_kb(island):
    table = np.column_stack(load_breast_cancer(return_X_y=True))
    header = ",".join(f"x{n}" for n in range(table.shape[1]))
    for name, part in {"all": table, **dict(enumerate(np.array_split(table, 8)))}.items():
        np.savetxt(island.folder / f"{name}.csv", part, "%.10g", ",", header=header, comments="")
    fit = "--topology ring:8 --loss logistic --l2 1"
    leader = _start(island, f"coordinator --sites {fit} --out out")
    sites = [_start(island, f"worker --node {n} --data {n}.csv") for n in range(8)]
    result = _finish(island, [leader, *sites])
    assert result.converged
    assert _device(island) <= 150_000
    less = "this run" if result.bytes.wire < result.shipping.wire else "shipping the rows"
    assert f"{less}, which sends" in (island.folder / "0.log").read_text()
    plan = json.loads(island.run(NETQDSG, "plan", "--data", "all.csv", *fit.split(), "--json"))
    assert plan["predicted"]["wire"] == pytest.approx(result.bytes.wire, rel=0.4)


@pytest.mark.parametrize("case", ["udp", "tls and IPv6", "relayed", "early sites"])
def test_every_kind_of_socket_is_counted(island, case):
    write_sites(island.folder, [30] * 3)
    fit, own = "--sites --topology ring:3 --method qdsg --rounds 60 --tol 0 --out out", ""
    if case == "udp":
        fit += " --runtime udp"
    elif case == "tls and IPv6":
        tls = certificates(island.folder, "own")
        fit, own = f"{fit} {tls} --listen [::1]:7470", f"{tls} --coordinator [::1]:7470"
    elif case == "relayed":
        own = "--advertise 127.0.0.1:9"
    sites = [_start(island, f"worker --node {n} --data site{n}.csv {own}") for n in range(3)]
    if case == "early sites":
        fit = fit.replace("60", "1")
        wait_for(lambda: _device(island) > 3000, "some refused tries")
    result = _finish(island, [_start(island, f"coordinator {fit}"), *sites])
    assert bool(result.relayed_bytes) == (case == "relayed")


def test_what_a_killed_worker_sent_is_counted(island):
    fit = "--topology ring:3 --method qdsg --rounds 1000000 --tol 0 --link delay=2ms"
    leader = _start(island, f"coordinator {fit} --checkpoint-seconds 2 --out out")
    workers = [_start(island, f"worker --node {n}") for n in range(3)]
    later_checkpoint(island.folder / "out")
    saved = _device(island)
    wait_for(lambda: _device(island) > 2 * saved, "rounds that no checkpoint has")
    inner(workers[0]).kill()
    _start(island, "worker --node 0")
    later_checkpoint(island.folder / "out", recoveries=1)
    inner(leader).terminate()
    assert leader.wait(PATIENCE) == 130
    wire = netqdsg.load(island.folder / "out").bytes.wire
    assert wire == pytest.approx(_device(island), rel=0.03)


@pytest.mark.parametrize("size", [6000, 25_000, 400_000])
def test_shipping_is_charged_a_little_less_than_a_real_transfer(island, size):
    # Ethernet's packets, each counted by itself.
    island.run("ip", "link", "set", "lo", "mtu", "1500", "gso_max_segs", "1")
    island.run(sys.executable, "-c", TRANSFER, size)
    assert 0.93 < (size + transfer_overhead(size, 1)) / _device(island) <= 1.005
