"""Who gets into a run, by which address, and what the others are told."""

import contextlib
import signal
import socket
import stat

import pytest
from hosts_stage import ENDLESS, PATIENCE, SECRET, assert_same_bits_as_sim, certificates

from netqdsg.protocol import codec, handshake
from netqdsg.protocol.framing import frame, prefix

SHORT = "--topology ring:4 --method qdsg --rounds 30 --tol 0"


def test_workers_may_start_first_and_wait_for_the_secret(stage):
    workers = [stage.worker(f"--secret-file key {claim}") for claim in ("--node 2", "", "")]
    workers[0].says("Waiting for the secret")
    leader = stage.coordinator(f"{SHORT} --workers 3 --secret-file key --json")
    for command in (leader, *workers):
        command.ends(0)
    assert leader.json["rounds"] == 30
    assert_same_bits_as_sim(stage.result(), topology="ring:4", method="qdsg")
    key = stage.folder / "key"
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    files = [file for file in stage.folder.rglob("*") if file.is_file()]
    assert [file for file in files if key.read_bytes().strip() in file.read_bytes()] == [key]


def _has_ipv6():
    with contextlib.suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True


@pytest.mark.skipif(not _has_ipv6(), reason="loopback has no IPv6 here")
def test_ipv6_and_host_names(stage):
    leader = stage.start(f"coordinator --listen [::1]:0 --out out {SHORT} --workers 2")
    leader.says("waits for workers on [::1]:")
    port = leader.log.partition("[::1]:")[2].partition(".")[0]
    by_name = "--listen localhost --advertise localhost"
    workers = [stage.start(f"worker --coordinator [::1]:{port} {own}") for own in ("", by_name)]
    for command in (leader, *workers):
        command.ends(0)
    assert "from localhost" in leader.log
    assert "from ::1" in leader.log


def _send(port, data):
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as stranger:
        stranger.sendall(data)
        stranger.shutdown(socket.SHUT_WR)
        with contextlib.suppress(ConnectionError):
            while stranger.recv(4096):
                pass


def test_strangers_are_refused_and_the_run_goes_on(stage):
    leader = stage.coordinator(f"--topology path:2 --method qdsg {ENDLESS}")
    port = stage.reserve_port()
    workers = [stage.worker("--node 0"), stage.worker(f"--node 1 --listen 127.0.0.1:{port}")]
    stage.advances()
    (stage.folder / "own.csv").write_text("a,b\n1,2\n3,5\n4,4\n")

    stage.worker(secret="not the secret of this run").ends(2, "the secret is wrong")
    stage.worker("--node 1").ends(2, "Another worker already holds node '1'")
    stage.worker("--node 7").ends(2, "There is no node '7'")
    stage.worker("--data own.csv").ends(2, "--sites")
    stage.worker(port=port).ends(2, "a worker's port")
    leader.says("the secret is wrong")
    leader.says("already holds")

    hello = handshake.Caller(SECRET.encode(), "elsewhere", [], bytes(16)).hello
    for data, reason in {
        frame(hello): "belongs to another run",
        frame(codec.dumps(["nq", 99, []])): "protocol version 99",
        frame(hello)[:-3]: "in the middle of a frame",
        prefix(2**31): "longer than the limit",
        frame(codec.dumps("hello")): "does not speak",
    }.items():
        for command, place in ((leader, stage.port), (workers[1], port)):
            _send(place, data)
            command.says(reason)

    stage.advances()
    leader.interrupt()
    leader.ends(130)
    for worker in workers:
        worker.ends(1, "The coordinator stopped the run")
    assert stage.result().recoveries == 0
    assert_same_bits_as_sim(stage.result(), topology="path:2", method="qdsg")


def test_a_spare_worker_takes_over(stage):
    leader = stage.coordinator(f"--topology path:2 --workers 1 {ENDLESS}")
    first = stage.worker()
    stage.advances()
    spare = stage.worker()
    leader.says("A worker joined", 2)
    first.process.send_signal(signal.SIGTERM)
    first.ends(130)
    stage.advances(recoveries=1)
    leader.kill()
    spare.says("Lost the coordinator")
    # The address now belongs to another run, which this worker must not join.
    other = stage.coordinator("--topology path:2 --overwrite")
    spare.ends(2, "belongs to another run")
    other.interrupt()
    other.ends(130)


def test_tls_needs_a_certificate_on_both_ends_and_is_counted(stage):
    ours, theirs = (certificates(stage.folder, name) for name in ("ours", "theirs"))
    leader = stage.coordinator(f"{SHORT} --workers 2 {ours}")
    stage.worker().ends(2, "only one end uses TLS")
    stage.worker(theirs).ends(2, "CERTIFICATE_VERIFY_FAILED")
    stage.worker(f"{theirs} --tls-ca ours.ca").ends(2, "TLS failed")
    for command in (stage.worker(ours), stage.worker(ours), leader):
        command.ends(0)
    result = stage.result()
    assert_same_bits_as_sim(result, topology="ring:4", method="qdsg")
    # A TLS 1.3 record adds 22 bytes to each of the 8 messages of a round.
    assert result.bytes.control_parts["tls"] > 22 * 8 * 30
    assert result.bytes.links + result.bytes.control == pytest.approx(result.bytes.kernel, rel=0.03)


@pytest.mark.parametrize(
    ("line", "secret", "status", "saying"),
    [
        ("coordinator --listen 127.0.0.1:{busy} --out out", SECRET, 2, "already in use"),
        ("worker --coordinator :{free} --listen :{busy}", SECRET, 2, "already in use"),
        ("coordinator --listen :{free} --out out", None, 2, "needs a secret"),
        ("worker --coordinator :{free}", "short", 2, "too short"),
        ("worker --coordinator http://a..b:7", SECRET, 2, "is not an address"),
        ("worker --coordinator :{free} --tls-key key", SECRET, 2, "all three"),
        ("worker --coordinator :{free} --join-timeout 0.1", SECRET, 1, "did not answer"),
        ("coordinator --listen :{free} --join-timeout 0.1", SECRET, 1, "No worker came for nodes"),
        ("resume nowhere", SECRET, 2, "give a saved run's folder"),
    ],
)
def test_a_bad_start_gets_one_sentence(stage, line, secret, status, saying):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        command = stage.start(line.format(busy=busy.getsockname()[1], free=stage.port), secret)
        command.ends(status, saying)
    assert command.log.splitlines()[-1].startswith("Error: ")
    assert not stage.out.exists()
