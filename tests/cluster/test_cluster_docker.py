"""The committed Dockerfile and compose files, on a Docker engine of the tests' own."""

import json
import os
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from cluster_base_image import ROOT, base_archive
from cluster_island import NETQDSG, Island
from hosts_stage import PATIENCE, assert_same_bits_as_sim, certificates, later_checkpoint, wait_for
from hosts_tables import cells_found, write_sites

import netqdsg
from netqdsg.cli.compose_file import IMAGE

pytestmark = pytest.mark.cluster

HOST_USER = 4242
SOURCE = ("Dockerfile", ".dockerignore", "docker-compose.yml", "pyproject.toml", "README.md")


@pytest.fixture(scope="module")
def engine(request):
    # Not under pytest's own folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = base_archive(request.config.cache.mkdir("base-image"), folder)
        (folder / "daemon.json").write_text("{}")
        socket = f"unix://{folder}/docker.sock"
        environment = {
            "DOCKER_HOST": socket,
            "DOCKER_CONFIG": name,
            "BASE_IMAGE": "test-base",
            "COMPOSE_HTTP_TIMEOUT": str(PATIENCE),
            # Debian's engine goes with Debian's client.
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        }
        with Island(folder, **environment) as island:
            # Layers are quickest in memory, where the overlay driver works whatever the disk is.
            (folder / "data").mkdir()
            island.run("mount", "-t", "tmpfs", "tmpfs", "data")
            daemon = island.start(
                *("dockerd", "--host", socket, "--config-file", "daemon.json"),
                *("--data-root", folder / "data", "--exec-root", folder / "exec"),
                *("--dns", "127.0.0.1"),
                log=folder / "dockerd.log",
            )

            def answers():
                assert daemon.poll() is None, (folder / "dockerd.log").read_text()
                return island.attempt("docker", "info").returncode == 0

            wait_for(answers, "dockerd")
            settings = {"PIP_NO_INDEX": 1, "PIP_FIND_LINKS": "/wheels", "PATH": environment["PATH"]}
            # The same bits need the same BLAS kernels.
            settings |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS_")}
            changes = [f"--change=ENV {key}={value}" for key, value in settings.items()]
            island.run("docker", "import", *changes, archive, "test-base")
            yield island


class Project:
    """A folder of a user who is not root."""

    def __init__(self, engine, folder):
        self.engine, self.folder = engine, folder
        os.chown(folder, HOST_USER, HOST_USER)

    def compose(self, *arguments):
        return self.engine.run("docker-compose", *arguments, cwd=self.folder)

    def containers(self):
        described = self.engine.run("docker", "inspect", *self.compose("ps", "-aq").split())
        return {
            each["Config"]["Labels"]["com.docker.compose.service"]: each
            for each in json.loads(described)
        }

    def assert_all_ended_well(self, count):
        states = [each["State"] for each in self.containers().values()]
        ends = [(state["Status"], state["ExitCode"]) for state in states]
        assert ends == [("exited", 0)] * count, self.compose("logs")

    def runs(self):
        return sorted(self.folder.glob("runs/*"))


@pytest.fixture
def project(engine, tmp_path):
    project = Project(engine, tmp_path)
    yield project
    print(project.compose("logs", "--tail", "20"))
    project.compose("down", "--volumes", "--timeout", "0")


def test_the_committed_compose_file_runs_twice(project):
    for name in (*SOURCE, "LICENSE"):
        shutil.copy(ROOT / name, project.folder)
    for name in ("netqdsg", "topologies"):
        shutil.copytree(ROOT / name, project.folder / name)
    log = project.compose("up")
    project.assert_all_ended_well(6)
    assert log.count("Successfully tagged") == 1
    (first,) = project.runs()
    assert_same_bits_as_sim(netqdsg.load(first), topology="ring:4", tol=None, rounds=None)
    assert "<html" in (first / "report.html").read_text()

    containers = project.containers()
    assert len({each["Image"] for each in containers.values()}) == 1
    users = {name: each["Config"]["User"] for name, each in containers.items()}
    assert users.pop("setup") == "root"
    assert set(users.values()) == {"10001:10001"}
    (state,) = (each for each in containers["node-0"]["Mounts"] if each["Type"] == "volume")
    secret = project.engine.run("cat", Path(state["Source"], "secret"))
    saved = {file: file.read_bytes() for file in first.iterdir()}
    assert secret not in log + json.dumps(containers)
    assert not any(secret.encode() in content for content in saved.values())

    project.compose("up")
    project.assert_all_ended_well(6)
    assert len(project.runs()) == 2
    assert {file: file.read_bytes() for file in first.iterdir()} == saved
    assert project.engine.run("cat", Path(state["Source"], "secret")) != secret

    as_user = ("setpriv", f"--reuid={HOST_USER}", f"--regid={HOST_USER}", "--clear-groups")
    project.engine.run(*as_user, "sh", "-ec", "cat runs/*/*.json; rm -r runs", cwd=project.folder)


def test_killed_containers_come_back_to_the_same_bits(project):
    engine, folder = project.engine, project.folder
    write_sites(folder, [5, 5])
    names = ["$HOME", "no", 'a: "b" #é']
    links = [{"source": names[0], "target": other} for other in names[1:]]
    network = {"nodes": [{"id": name} for name in names], "links": links}
    (folder / "my $net.json").write_text(json.dumps(network))
    options = {"topology": str(folder / "my $net.json"), "data": str(folder / "all.csv")}
    engine.run(
        *(NETQDSG, "compose", "--topology", "my $net.json", "--data", "all.csv", "--bits", 3),
        *("--rounds", 10**9, "--tol", 0, "--slow", "no=4ms", "--checkpoint-seconds", 0.2),
        cwd=folder,
    )
    built = engine.run("docker", "images", "--quiet", IMAGE)
    project.compose("up", "--detach", "--no-build" if built else "--build")
    (out,) = project.runs()
    containers = {name: each["Id"] for name, each in project.containers().items()}

    later_checkpoint(out)
    engine.run("docker", "kill", containers["node-1"])
    engine.run("docker", "start", containers["node-1"])
    later_checkpoint(out, recoveries=1)
    engine.run("docker", "kill", containers["coordinator"])
    project.compose("up", "--detach")
    last = later_checkpoint(out)
    engine.run("docker", "stop", containers["coordinator"])
    engine.run("docker", "wait", *containers.values())

    assert project.runs() == [out]
    result = netqdsg.load(out)
    assert result.node.tolist() == names
    assert result.rounds >= last.round
    assert result.recoveries >= 1
    assert_same_bits_as_sim(result, method=result.method, bits=3, **options)


# It keeps the run from ending for as long as the test wants.
_HELD_QUANTIZER = """
import os, time
from netqdsg.quantize.adaptive import Adaptive

class Held(Adaptive):
    def encode(self, values, reference, round_):
        if round_ > 10 and os.path.exists("runs/hold"):
            time.sleep(0.2)
        return super().encode(values, reference, round_)
"""
_REACHED = """
import socket, sys
for address in sys.argv[1:]:
    with socket.socket() as probe:
        probe.settimeout(1)
        if probe.connect_ex((address, 7470)) == 0:
            print(address)
"""


def test_peers_reach_only_their_neighbours_and_outlive_their_leader(project):
    engine, folder = project.engine, project.folder
    tables = write_sites(folder, [9, 12, 7, 10])
    names = ["$HOME", "no", 'a: "b" #é', "--help"]
    network = {
        "nodes": [{"id": name, "label": str(number)} for number, name in enumerate(names)],
        "links": [{"source": names[at - 1], "target": names[at]} for at in range(4)],
    }
    (folder / "my $net.json").write_text(json.dumps(network))
    (folder / "held.py").write_text(_HELD_QUANTIZER)
    (folder / "all.csv").chmod(0o600)
    (folder / "runs").mkdir()
    (folder / "runs/hold").touch()
    engine.run(
        *(NETQDSG, "compose", "--peers", "--topology", "my $net.json", "--data", "all.csv"),
        *("--node-column", "site", "--method", "admm", "--quantizer", "held:Held"),
        *("--rounds", 1000, "--tol", 0, "--checkpoint-seconds", 0.2),
        *certificates(folder, "our").split(),
        cwd=folder,
    )
    built = engine.run("docker", "images", "--quiet", IMAGE)
    project.compose("up", "--detach", "--no-build" if built else "--build")
    (out,) = folder.glob("runs/compose-*")
    containers = project.containers()
    peers = [containers[f"node-{number}"] for number in range(4)]

    def log(number):
        done = engine.attempt("docker", "logs", peers[number]["Id"])
        return done.stdout + done.stderr

    def own_files(number, pattern):
        (own,) = (each for each in peers[number]["Mounts"] if each["Destination"] == "/own")
        return engine.run("find", own["Source"], "-name", pattern).split()

    named = wait_for(
        lambda: re.search(r"4 peers on 4 links. The leader is (.*)\.", log(0)), "a fit"
    )
    leader = list(map(repr, names)).index(named[1])
    addresses = [
        {each["IPAddress"] for each in peer["NetworkSettings"]["Networks"].values()}
        for peer in peers
    ]
    for number, peer in enumerate(peers):
        inside, hosts = ("docker", "exec", peer["Id"]), peer["HostConfig"]["ExtraHosts"]
        others = set().union(*addresses) - addresses[number]
        reached = set(engine.run(*inside, "python", "-c", _REACHED, *others).split())
        assert reached == {each.split(":")[1] for each in hosts}
        ends = [len(reached & addresses[(number + step) % 4]) for step in (1, 2, 3)]
        assert ends == [1, 0, 1]
        mounted = [each["Destination"] for each in peer["Mounts"]]
        seen = engine.attempt(*inside, "grep", "-rahoE", "[0-9.]{10,}", *mounted).stdout.encode()
        assert cells_found(tables, seen) == tables[number].ravel().tolist()

    wait_for(lambda: own_files(leader, "peer-*.msgpack"), "the leader's checkpoint")
    engine.run("docker", "kill", peers[leader]["Id"])
    assert not list(out.glob("*/*"))
    (folder / "runs/hold").unlink()
    engine.run("docker", "start", peers[leader]["Id"])
    engine.run("docker", "wait", *(peer["Id"] for peer in peers))
    project.assert_all_ended_well(5)
    assert "Resuming from round" in log(leader)

    rows = np.concatenate(tables)
    pooled = np.linalg.lstsq(np.column_stack([rows[:, :-1], np.ones(len(rows))]), rows[:, -1])[0]
    for number, name in enumerate(names):
        result = json.loads((out / f"node-{number}/result.json").read_text())
        assert (result["peer"]["node"], result["recoveries"] > 0) == (name, True)
        fitted = [result["coefficients"][each] for each in ("age", "dose", "mass", "intercept")]
        assert fitted == pytest.approx(pooled, abs=1e-4)
    assert len({file.read_bytes() for file in out.glob("*/model.json")}) == 1

    as_user = ("setpriv", f"--reuid={HOST_USER}", f"--regid={HOST_USER}", "--clear-groups")
    engine.run(*as_user, "sh", "-ec", "cat runs/*/*/*.json; rm -r runs", cwd=folder)
