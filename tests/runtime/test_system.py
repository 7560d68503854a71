"""What differs between hosts: quotas, event loops, disks and consoles."""

import asyncio
import math
import os
import socket
import subprocess
import sys

import pytest

from netqdsg import system
from netqdsg.drivers.transport.listener import Credentials, Listener, dial
from netqdsg.results.folder import write_bytes


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        (
            "3:memory:/x\n2:cpu,cpuacct:/docker/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_the_cpu_quota(tmp_path, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert system.cpu_quota(tmp_path) == cores


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
def test_the_quota_caps_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(system, "cpu_quota", lambda: 2.5)
    assert system.usable_cores() == 3


def test_on_windows_a_worker_gets_a_process_group_of_its_own(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    assert system.own_process_group() == {"creationflags": 0x200}


async def test_without_uvloop_an_accepted_socket_does_not_wait_to_fill_packets():
    credentials, accepted = Credentials(b"s" * 16, "run"), asyncio.Queue()
    listener = Listener(credentials, lambda connection, _: accepted.put(connection))
    caller, _ = await dial(("127.0.0.1", await listener.listen(("127.0.0.1", 0))), credentials, [])
    for end in (caller, await accepted.get()):
        assert end.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        end.close()
    listener.close()


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, os.listdir(tmp_path)))
    )
    write_bytes(tmp_path / "checkpoint", b"whole")
    assert synced[-1] == (tmp_path.stat().st_ino, ["checkpoint"])
