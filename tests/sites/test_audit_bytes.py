"""A site's log against an independent count of its bytes, and against the manual's table."""

import contextlib
import re
import socket
import ssl
from pathlib import Path

import numpy as np
import pytest
from audit_network import CountedSites
from hosts_stage import ENDLESS, PATIENCE, SECRET, certificates
from hosts_tables import write_sites

from netqdsg.drivers.worker.egress import KINDS
from netqdsg.protocol import handshake
from netqdsg.protocol.framing import body_of, frame, split_frame

ADMM = "--method admm --rounds 15 --tol 0"
ALWAYS = {"handshake", "join", "status", "table-summary", "categories-and-notes"}
ALWAYS |= {"class-labels", "progress-report", "checkpoint"}
PLAIN = ALWAYS | {"column-sums", "means-and-spreads", "objective-summary", "loss-and-scores"}
# What the logs of each kind of run must have between them.
SEEN = {
    "tcp": PLAIN | {"link-message", "value-hashes", "traffic-counts", "timeline", "clock"},
    "tls": PLAIN | {"link-message", "tls", "refusal"},
    "udp": PLAIN | {"link-message", "link-acknowledgement"},
    "relayed": PLAIN | {"relayed-link-message", "error"},
    "masked": ALWAYS | {"link-message", "public-key", "masked-sum"},
    "busy": {"heartbeat"},
}
SLOW_STEP = """
import time, netqdsg

class Slow(netqdsg.get_method("dsg")):
    def update(self, state, round_, *more):
        time.sleep(1.0 * (round_ == 2))
        return super().update(state, round_, *more)
"""


def _manual_kinds():
    page = (Path(__file__).parents[2] / "docs/disclosure.md").read_text("utf-8")
    table = page.partition("| Kind in the log |")[2].partition("\n\n")[0]
    return set(re.findall(r"^\| `([a-z-]+)` \|", table, re.MULTILINE))


def _kinds(sites):
    kinds = {line["kind"] for n in range(3) for line in sites.log(n)}
    assert kinds <= _manual_kinds()
    return kinds


def _assert_all_bytes_logged(sites):
    for n in range(3):
        assert sites.logged(n) == sites.counted(n)


def _add_column(stage, name, cell):
    for n in range(3):
        header, *lines = (stage.folder / f"site{n}.csv").read_text().splitlines()
        lines = [f"{cell(n, row)},{line}" for row, line in enumerate(lines)]
        (stage.folder / f"site{n}.csv").write_text("\n".join([f"{name},{header}", *lines]), "utf-8")


def _answer(port, *frames):
    """All that a site says to a stranger who sends these."""
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as stranger:
        stranger.sendall(b"".join(frames))
        return b"".join(iter(lambda: stranger.recv(65536), b""))


@pytest.fixture(autouse=True)
def tables(stage):
    write_sites(stage.folder, [30, 30, 30])


def test_the_manual_lists_the_kinds_that_may_leave_and_each_is_seen_in_a_run():
    assert _manual_kinds() == set(KINDS.values()) == set().union(*SEEN.values())


def test_tcp(stage):
    _add_column(stage, "ward", lambda site, row: ["général", "cardiology"][row % 2])
    _add_column(stage, "bed", lambda site, row: f"bed-{row % 20}")
    sites = CountedSites(stage)
    sites.run("--standard-errors --timeline")
    _assert_all_bytes_logged(sites)
    assert _kinds(sites) >= SEEN["tcp"]
    on_links = [x["bytes"] for n in range(3) for x in sites.log(n) if x["kind"] == "link-message"]
    result = stage.result()
    assert sum(on_links) == result.bytes.links
    assert sorted(on_links) == sorted(result.records["messages"]["bytes"])
    own = [x for n in range(3) for x in sites.log(n) if x["kind"] in ("timeline", "clock")]
    # The coordinator's questions are each 9 bytes shorter than their answers.
    asked = sum(x["bytes"] - 9 for x in own if x["kind"] == "clock")
    assert result.bytes.control_parts["timeline"] == pytest.approx(
        sum(x["bytes"] for x in own) + asked, abs=100
    )
    assert not any(x["text"] for x in own)
    text = {line["kind"]: line["text"] for line in sites.log(1)}
    assert "site1.csv" in text["join"]
    assert {"age", "ward", "outcome"} <= set(text["table-summary"])
    assert {"général", "cardiology"} <= set(text["categories-and-notes"])
    assert "général" in (stage.folder / "audit1.jsonl").read_text("utf-8")


def test_tls_with_its_alerts_and_refusals(stage):
    tls = certificates(stage.folder, "ours")
    sites = CountedSites(stage, tls)
    commands = [sites.lead(f"{ADMM} {tls}"), sites.start(1)]
    commands[0].says("A worker joined")
    hello = ssl.MemoryBIO()
    old = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    old.maximum_version, old.check_hostname = ssl.TLSVersion.TLSv1_2, False
    with contextlib.suppress(ssl.SSLWantReadError):
        old.wrap_bio(ssl.MemoryBIO(), hello).do_handshake()
    alert, refusal = (_answer(sites.ports[1], each) for each in (hello.read(), b"no TLS"))
    for command in [*commands, sites.start(0), sites.start(2)]:
        command.ends(0)
    assert alert
    assert sites.logged(1) == sites.counted(1, alert + refusal)
    assert sites.logged(0) == sites.counted(0)
    assert _kinds(sites) >= SEEN["tls"]
    assert ["no", "only one end uses TLS"] in [line["text"] for line in sites.log(1)]
    assert sites.log(0)[0]["text"] == [], "the greeting waits for TLS's handshake"


@pytest.mark.slow
def test_multiplexed_links_and_a_worker_that_dials_a_site(stage):
    sites = CountedSites(stage)
    commands = [sites.lead(f"{ADMM} --multiplex"), sites.start(2)]
    commands[0].says("A worker joined")
    caller = handshake.Caller(SECRET.encode(), "", [], bytes(handshake.NONCE_SIZE))
    with socket.create_connection(("127.0.0.1", sites.ports[2]), PATIENCE) as lost:
        lost.sendall(frame(caller.hello))
        challenge = lost.recv(512)
        lost.sendall(frame(caller.answer(body_of(challenge))))
        rest = b"".join(iter(lambda: lost.recv(512), b""))
    assert b"a worker's port" in split_frame(rest)[1]
    for command in [*commands, sites.start(1), sites.start(0)]:
        command.ends(0)
    assert sites.logged(2) == sites.counted(2, challenge + rest)
    assert [sites.logged(n) for n in (0, 1)] == [sites.counted(n) for n in (0, 1)]


@pytest.mark.parametrize("method", [ADMM, pytest.param("--barrier none", marks=pytest.mark.slow)])
def test_udp_with_repeats(stage, method):
    sites = CountedSites(stage)
    sites.carry_datagrams(lose_every=15)
    sites.run(f"--runtime udp {method}")
    for n in range(3):
        logged = sites.logged(n)
        assert logged.pop("coordinator") == sites.counted(n)["coordinator"]
        assert logged.keys() == {f"node {other}" for other in range(3) if abs(other - n) == 1}
        assert sum(logged.values()) == sites.datagram_bytes(n)
    assert _kinds(sites) >= SEEN["udp"]
    assert method != ADMM or stage.result().delivery.resent


@pytest.mark.parametrize("layout", ["", pytest.param("--multiplex", marks=pytest.mark.slow)])
def test_relayed_links(stage, layout):
    sites = CountedSites(stage, blocked=True)
    sites.run(f"{ADMM} {layout}")
    _assert_all_bytes_logged(sites)
    assert _kinds(sites) >= SEEN["relayed"]
    relayed = [
        {x["to"] for x in sites.log(n) if x["kind"] == "relayed-link-message"} for n in (0, 1)
    ]
    assert relayed == [{"node 1"}, {"node 0", "node 2"}]


def test_masks(stage):
    sites = CountedSites(stage)
    sites.run("--mask --standard-errors")
    _assert_all_bytes_logged(sites)
    assert _kinds(sites) >= SEEN["masked"]
    assert not _kinds(sites) & (PLAIN - ALWAYS)


@pytest.mark.slow
def test_a_killed_site_has_logged_all_that_it_sent_and_goes_on_in_the_same_file(stage):
    sites = CountedSites(stage)
    leader = sites.lead(f"--method admm {ENDLESS}")
    workers = [sites.start(n) for n in range(3)]
    stage.advances()
    workers[1].kill()
    before = sites.log(1)
    workers[1] = sites.start(1)
    stage.advances(recoveries=1)
    leader.interrupt()
    for worker in workers:
        worker.ends(1)
    leader.ends(130)
    assert sites.log(1)[: len(before)] == before
    assert [line["kind"] for line in sites.log(1)].count("join") == 2
    for n in range(3):
        # A line is written first, so the last ones before a kill or a break may not have left.
        ahead = sum(sites.logged(n).values()) - sum(sites.counted(n).values())
        assert 0 <= ahead <= sum(line["bytes"] for line in before[-3:]) + 100


@pytest.mark.slow
def test_the_second_connection_of_a_busy_site(stage):
    (stage.folder / "slow.py").write_text(SLOW_STEP)
    sites = CountedSites(stage, "--method slow:Slow")
    sites.run("--method slow:Slow --rounds 5 --heartbeat-timeout 1.5")
    _assert_all_bytes_logged(sites)
    greetings = [x for x in sites.log(0) if x["to"] == "coordinator" and "nq" in x["text"]]
    assert len(greetings) > 1
    assert _kinds(sites) >= SEEN["busy"]


@pytest.mark.slow
def test_an_emulated_link_to_the_coordinator(stage):
    sites = CountedSites(stage)
    sites.run("--coordinator-link delay=2ms --link delay=1ms")
    _assert_all_bytes_logged(sites)


@pytest.mark.slow
def test_long_vectors_leave_no_private_state_and_their_files_are_private(stage):
    write_sites(stage.folder, [3, 3, 3], [f"c{column}" for column in range(10_001)])
    sites = CountedSites(stage)
    sites.run("--method primal-dual --rounds 5 --tol 0")
    _assert_all_bytes_logged(sites)
    assert not [x for line in sites.log(0) for x in line["text"] if x.startswith("row_")]
    (file,) = (stage.folder / "state0").glob("*.npz")
    with np.load(file) as saved:
        assert "state/row_u" in saved
    assert file.stat().st_mode & 0o777 == 0o600
