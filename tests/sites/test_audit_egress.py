"""What the way out of a site holds back, and its log's file."""

import asyncio
import json
import os
import resource
from contextlib import closing
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from audit_network import CountedSites, read_log
from first_stage import first_stage
from hosts_relay import relayed_worker
from hosts_stage import ENDLESS, PATIENCE
from hosts_tables import write_sites

from netqdsg import Problem
from netqdsg.drivers.coordinator.partition import Partition
from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.drivers.transport.connection import memory_pair
from netqdsg.drivers.transport.listener import Credentials
from netqdsg.drivers.worker.audit import AuditLog
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.egress import SiteEgress
from netqdsg.drivers.worker.worker import Worker
from netqdsg.errors import InputError, RunError
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.protocol import messages as m

FAILING = """
import netqdsg

class Failing(netqdsg.get_method("dsg")):
    def update(self, state, round_, *more):
        raise {error}("a cell of PATIENT-7")
"""


@pytest.fixture
def egress(tmp_path):
    site = SimpleNamespace(state_folder=tmp_path, requires_mask=True)
    credentials = Credentials(b"s" * 16, "run")
    with closing(SiteEgress(site, credentials, tmp_path / "log", has_plugin=False)) as egress:
        yield egress


def _permits(egress, message):
    frame = m.encode(message)
    return egress.permits("control", frame, len(frame), "coordinator", ("::1", 7470))


def test_a_line_has_every_string_of_its_message_at_any_depth(egress, tmp_path):
    join = m.Join(["oslo"], "host", 9, m.SiteInfo("own.csv", "f00", None), ["--problem"], None)
    before = datetime.now(UTC)
    assert _permits(egress, join)
    assert _permits(egress, m.Hashes({"ward": [1, 2]}))
    first, second = read_log(tmp_path / "log")
    assert before <= datetime.fromisoformat(first.pop("time")) <= datetime.now(UTC)
    assert first == {
        "format": 1,
        "to": "coordinator",
        "address": "[::1]:7470",
        "kind": "join",
        "bytes": len(m.encode(join)),
        "text": ["oslo", "host", "own.csv", "f00", "--problem"],
    }
    assert second["text"] == ["ward"]


def test_after_a_message_of_no_known_kind_nothing_leaves(egress, tmp_path):
    state = NodeArrays({"row_u": np.ones((1, 3))})
    assert not _permits(egress, m.SavedPart(Snapshot(state, NodeArrays(), np.ones((1, 1)), 0)))
    assert not _permits(egress, m.Ready())
    assert read_log(tmp_path / "log") == []
    with pytest.raises(RunError, match="SavedPart"):
        egress.raise_failure()


def test_nothing_leaves_once_the_log_is_deleted(egress, tmp_path):
    (tmp_path / "log").unlink()
    assert not _permits(egress, m.Ready())
    with pytest.raises(RunError, match="it was deleted"):
        egress.raise_failure()


def _start(nodes):
    """For the first of some workers, which hold these nodes of a path, one each."""
    stage, first = first_stage(Problem.synthetic(3), "path:3", method="admm")
    join = m.Join([], "elsewhere", 0, None, [], 0)
    handles = [WorkerHandle(None, join, np.array([node])) for node in nodes]
    return Partition(stage, handles).start(handles[0], 1, stage, first, 60)


def test_a_relayed_message_is_logged_by_its_node_and_not_by_its_worker(tmp_path):
    site = SimpleNamespace(state_folder=tmp_path, requires_mask=False)
    with closing(
        SiteEgress(site, Credentials(b"s" * 16, "run"), tmp_path / "log", False)
    ) as egress:
        egress.begin_stage(_start([1, 2, 0]))
        for worker in (1, 2):
            assert _permits(egress, m.Relayed(worker, (worker, 0), b"frame"))
    assert [line["to"] for line in read_log(tmp_path / "log")] == ["node 2", "node 0"]


@pytest.mark.parametrize("kind", [m.Start, m.Restage])
async def test_require_mask_holds_for_a_coordinator_that_skips_the_questions(egress, kind):
    start, (ours, theirs) = _start([0, 1, 2]), memory_pair()
    # Being no site, it would stand ready for a `Start` but for its egress.
    config = WorkerConfig(("", 0), Credentials(b"s" * 16, "run"))
    working = asyncio.ensure_future(Worker(config, theirs, egress).run(listening=False))
    async with asyncio.timeout(PATIENCE):
        await ours.next_frame()
        ours.write(m.encode(start if kind is m.Start else m.Restage(start.setup)))
        ours.write(m.encode(m.Ping()))
        answer = m.decode(await ours.next_frame())
        ours.close()
        await working
    assert isinstance(answer, m.Fault)
    assert (answer.kind, "rule require-mask" in answer.reason) == ("input", True)


def test_a_failure_keeps_its_text_at_the_site_unless_it_is_about_links_or_options(egress, caplog):
    assert "/home/ann" not in egress.public_part(m.Fault("run", "/home/ann is full", [])).reason
    assert "/home/ann is full" in caplog.text
    for kind in ("input", "link", "silence"):
        assert egress.public_part(m.Fault(kind, "as it was", [])).reason == "as it was"


@pytest.mark.parametrize(
    "error", ["KeyError", pytest.param("netqdsg.InputError", marks=pytest.mark.slow)]
)
def test_an_error_in_the_rounds_is_shown_only_at_its_site(stage, error):
    write_sites(stage.folder, [5, 5])
    (stage.folder / "own.py").write_text(FAILING.format(error=error))
    places = [relayed_worker(stage, f"--data site{n}.csv --method own:Failing") for n in range(2)]
    leader = stage.coordinator("--sites --topology path:2 --method own:Failing")
    workers = [start() for start, _, _ in places]
    leader.ends(1 if error == "KeyError" else 2, "only its own terminal")
    for worker in workers:
        worker.ends(1)
    assert any("PATIENT-7" in worker.log for worker in workers)
    carried = b"".join(b"".join(control.streams) for _, control, _ in places)
    assert b"PATIENT" not in carried
    assert b"own.py" not in carried


@pytest.mark.slow
def test_a_site_with_code_of_its_own_still_names_a_rule_that_is_broken(stage):
    write_sites(stage.folder, [5])
    (stage.folder / "own.py").write_text(FAILING.format(error="KeyError"))
    (stage.folder / "policy.toml").write_text('columns = ["age", "outcome"]')
    for _ in range(2):
        stage.worker("--data site0.csv --policy policy.toml --method own:Failing")
    stage.coordinator("--sites --topology path:2 --method own:Failing").ends(2, "rule min-rows")


@pytest.mark.parametrize("runtime", ["tcp", pytest.param("udp", marks=pytest.mark.slow)])
def test_a_site_whose_log_fills_up_stops_sending_and_says_why(stage, runtime):
    write_sites(stage.folder, [5, 5])
    sites, path = CountedSites(stage, size=2), stage.folder / "audit0.jsonl"
    sites.carry_datagrams(lose_every=10**9)
    leader = sites.lead(f"--method admm --runtime {runtime} {ENDLESS}")
    workers = [sites.start(n) for n in range(2)]
    stage.advances()
    workers[0].process.rlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 5000,) * 2)
    workers[0].ends(1, "Cannot write the audit log audit0.jsonl (File too large)")
    leader.interrupt()
    workers[1].ends(1)
    logged = sum(json.loads(line)["bytes"] for line in path.read_bytes().split(b"\n")[:-1])
    assert 0 < sum(sites.counted(0).values()) + sites.datagram_bytes(0) <= logged


@pytest.mark.slow
def test_no_barrier_checkpoints_leave_without_the_numbers_for_each_row(stage):
    write_sites(stage.folder, [5, 5])
    sites = CountedSites(stage, size=2)
    sites.run("--barrier none --loss absolute --rounds 20")
    names = {name for x in sites.log(0) if x["kind"] == "checkpoint" for name in x["text"]}
    assert "x" in names
    assert "row_u" not in names
    with np.load(next((stage.folder / "state0").glob("*.npz"))) as kept:
        assert len(kept["row_u"]) == 5


def test_a_log_that_cannot_be_opened_stops_the_worker_before_it_connects(stage):
    write_sites(stage.folder, [5])
    worker = stage.worker("--data site0.csv --audit site0.csv/log")
    worker.ends(2, "Cannot write the audit log")
    assert "Waiting for the coordinator" not in worker.log


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("age,dose\n1,2\n", "is no audit log"),
        ('{"format": 1, "target": "y"}', "is no audit log"),
        ('{"format": 2, "time": "later"}\n', "from a later netqdsg"),
    ],
)
def test_another_file_is_left_as_it_is(tmp_path, content, reason):
    (path := tmp_path / "file").write_text(content)
    path.chmod(0o644)
    with pytest.raises(InputError, match=reason):
        AuditLog(path)
    assert (path.read_text(), path.stat().st_mode & 0o777) == (content, 0o644)


def test_a_pipe_is_no_log(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="--audit"):
        AuditLog(tmp_path / "pipe")


def test_an_older_log_becomes_private_and_a_cut_line_spoils_no_other(tmp_path):
    (path := tmp_path / "log").write_text('{"format": 1, "time": "2020')
    path.chmod(0o666)
    with closing(AuditLog(path)) as log:
        log.add("coordinator", "host:1", "status", 3, [])
    cut, whole = path.read_text().splitlines()
    assert (cut[-4:], json.loads(whole)["bytes"]) == ("2020", 3)
    assert path.stat().st_mode & 0o777 == 0o600


def test_neighbours_are_logged_by_their_ids(stage):
    write_sites(stage.folder, [5, 5])
    (stage.folder / "net.csv").write_text("source,target\noslo,bergen\n")
    stage.coordinator("--sites --topology net.csv")
    stage.worker("--node bergen --data site1.csv")
    stage.worker("--node oslo --data site0.csv --audit log").ends(0)
    lines = read_log(stage.folder / "log")
    assert {line["to"] for line in lines if line["kind"] == "link-message"} == {"node bergen"}
