"""What only the kernel can show: the packets of a run, a link that drops them, a full disk."""

import signal
import struct
from collections import defaultdict

import pytest
from cluster_island import NETQDSG, inner
from hosts_relay import inflated
from hosts_stage import (
    ENDLESS,
    PATIENCE,
    SECRET,
    assert_same_bits_as_sim,
    later_checkpoint,
    wait_for,
)
from hosts_tables import cells_found, write_sites

import netqdsg
from netqdsg.results.saved import RunFolder

pytestmark = pytest.mark.cluster

LAST_PACKET = b"the capture ends here"


def _start(island, coordinator, *workers):
    island.environment["NETQDSG_SECRET"] = SECRET
    lines = [f"coordinator --out out {coordinator}", *(f"worker {line}" for line in workers)]
    return [
        island.start(NETQDSG, *line.split(), log=island.folder / f"{number}.log")
        for number, line in enumerate(lines)
    ]


def _says(log, text):
    wait_for(lambda: text in log.read_text(), repr(text))


def _inflated_streams(capture):
    """What each direction of each TCP connection held, from a pcap of IPv4 on Ethernet."""
    streams, start = defaultdict(dict), 24
    while start + 16 <= len(capture):
        (size,) = struct.unpack_from("=I", capture, start + 8)
        packet, start = capture[start + 30 : start + 16 + size], start + 16 + size
        if packet[0] == 0x45 and packet[9] == 6 and (data := packet[20 + 4 * (packet[32] >> 4) :]):
            # By ports, then by sequence number, so that a retransmission counts once.
            streams[packet[20:24]].setdefault(packet[24:28], data)
    return b"".join(inflated(b"".join(each.values())) for each in streams.values())


@pytest.mark.parametrize("at_sites", [True, False])
def test_a_capture_holds_rows_only_when_the_coordinator_deals_them(island, at_sites):
    tables = write_sites(island.folder, [40, 1, 25])
    capture, log = island.folder / "capture", island.folder / "tcpdump.log"
    tcpdump = island.start(
        *("sh", "-c", f"exec tcpdump -i lo -n -U -B 65536 -w - > {capture}"), log=log
    )
    _says(log, "listening on")
    source = "--sites" if at_sites else "--data all.csv --drop site"
    processes = _start(
        island,
        f"{source} --topology ring:3 --loss absolute --rounds 200 --checkpoint-seconds 0.02",
        *(f"--data site{number}.csv" * at_sites for number in range(3)),
    )
    assert [process.wait(PATIENCE) for process in processes] == [0] * 4
    island.run("bash", "-c", f"echo {LAST_PACKET.decode()} > /dev/udp/127.0.0.1/7470")
    wait_for(lambda: LAST_PACKET in capture.read_bytes(), "the last packet")
    inner(tcpdump).send_signal(signal.SIGTERM)
    _says(log, "\n0 packets dropped by kernel")

    captured, sent = capture.read_bytes(), netqdsg.load(island.folder / "out").bytes
    assert len(captured) > sent.links + sent.control
    captured += _inflated_streams(captured)
    assert SECRET.encode() not in captured
    assert len(cells_found(tables, captured)) == (0 if at_sites else 66 * 4)


def test_a_link_that_drops_every_packet_is_made_again(island):
    options = f"--topology path:2 {ENDLESS} --heartbeat-timeout 2"
    leader, *_ = _start(island, options, "--node 0", "--node 1 --listen :7471")
    out = island.folder / "out"
    later_checkpoint(out)
    chain = "type filter hook input priority 0; tcp dport 7471 drop;"
    island.run("nft", f"table ip fault {{ chain input {{ {chain} }}; }}")
    _says(island.folder / "0.log", "The link between nodes")
    island.run("nft", "delete table ip fault")
    later_checkpoint(out, recoveries=1)
    inner(leader).terminate()
    assert leader.wait(PATIENCE) == 130
    assert_same_bits_as_sim(netqdsg.load(out), topology="path:2")


def test_a_run_on_a_disk_that_fills_up_can_be_resumed(island):
    (island.folder / "disk").mkdir()
    island.run("mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", "disk")
    log = island.folder / "log"
    line = f"run --topology path:2 --out disk/out {ENDLESS}"
    run = island.start(NETQDSG, *line.split(), log=log)
    checkpoint = "disk/out/checkpoint.msgpack"
    wait_for(lambda: not island.attempt("test", "-e", checkpoint).returncode, "a checkpoint")

    def stopped():
        # Again and again, because each checkpoint frees the room of the one before.
        island.attempt("sh", "-c", "head -c 4M /dev/zero >> disk/filler")
        return run.poll() is not None

    wait_for(stopped, "the run to stop")
    assert run.returncode == 1
    assert "No space left on device" in log.read_text()
    assert "Traceback" not in log.read_text()
    island.run("cp", "-r", "disk/out", "out")
    rounds = RunFolder(island.folder / "out").checkpoint().round + 10
    island.run(NETQDSG, "resume", "out", "--rounds", rounds)
    assert_same_bits_as_sim(netqdsg.load(island.folder / "out"), topology="path:2")
