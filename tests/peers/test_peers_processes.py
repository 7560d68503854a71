"""`netqdsg peer` as a user runs it, with peers that are killed, frozen and started again."""

import signal

import numpy as np
import pytest
from hosts_stage import wait_for
from peers_group import least_squares, make_rows, neighbours_of, write_parts

import netqdsg

ROWS = make_rows(150)
# Its rounds wait for a file, so that a fault comes in mid-run however fast the machine is.
GATED = """
import os, time, netqdsg

def gated(name):
    class Gated(netqdsg.get_method(name)):
        def update(self, state, round_, *more):
            if round_ >= 16 and not os.path.exists("go"):
                open("waiting", "w").close()
                time.sleep(0.3)
            return super().update(state, round_, *more)
    return Gated

class Tree(gated("tree")): pass
class Qdsg(gated("qdsg")): pass
"""


class Peers:
    def __init__(self, stage, spec, options):
        self.stage, self._options, self._neighbours = stage, options, neighbours_of(spec)
        self.parts = write_parts(stage.folder, ROWS, len(self._neighbours))
        (stage.folder / "gated.py").write_text(GATED)
        self._ports = [stage.reserve_port() for _ in self._neighbours]
        self.commands = [self.start(node) for node in reversed(range(len(self._ports)))][::-1]

    def start(self, node):
        named = "".join(f" --neighbour 127.0.0.1:{self._ports[x]}" for x in self._neighbours[node])
        return self.stage.start(
            f"peer --node {node} --listen 127.0.0.1:{self._ports[node]}{named} --json "
            f"--peers {len(self._ports)} --data {node}.csv --out model{node} {self._options}"
        )

    def in_mid_run(self):
        wait_for((self.stage.folder / "waiting").exists, "the rounds")

    def go_on(self):
        (self.stage.folder / "go").touch()

    def rows_without(self, *nodes):
        return np.vstack([part for node, part in enumerate(self.parts) if node not in nodes])


def coefficients(command):
    return list(command.json["coefficients"].values())


def test_the_command(stage):
    peers = Peers(stage, "path:3", "")
    for node, command in enumerate(peers.commands):
        command.ends(0, f"Saved the model as model{node}/model.json")
        assert coefficients(command) == pytest.approx(least_squares(ROWS), rel=1e-7)
        assert command.json["peer"]["node"] == str(node)
        assert command.json["peer"]["leader"] == "1"
    assert command.json["command"].startswith("netqdsg peer --node 2 --listen")
    assert command.json["bytes"]["wire"] > command.json["bytes"]["control"]


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 2], ids=["the leader", "another"])
def test_under_wait_a_killed_peer_starts_again_and_the_bits_stay(stage, victim):
    options = "--method gated:Qdsg --bits 4 --rounds 200 --checkpoint-seconds 0.05"
    peers = Peers(stage, "ring:4", options)
    peers.in_mid_run()
    wait_for(lambda: list(stage.folder.glob(".netqdsg-state/peer-*.msgpack")), "a checkpoint")
    peers.commands[victim].kill()
    peers.go_on()
    peers.commands[victim] = peers.start(victim)
    problem = netqdsg.Problem.from_table([stage.folder / f"{node}.csv" for node in range(4)])
    undisturbed = netqdsg.solve(problem, "ring:4", "qdsg", 4, "sim", rounds=200)
    for command in peers.commands:
        command.ends(0)
        assert command.json["coefficients"] == undisturbed.coefficients
        assert command.json["resumed_from"] > 0
        assert command.json["recoveries"] >= 1
    assert not list(stage.folder.glob(".netqdsg-state/peer-*"))


@pytest.mark.slow
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_under_continue_the_rest_choose_a_new_leader(stage, fault):
    peers = Peers(stage, "ring:5", "--method gated:Tree --on-loss continue --heartbeat-timeout 4")
    peers.in_mid_run()
    peers.commands[0].process.send_signal(fault)
    peers.go_on()
    for command in peers.commands[1:]:
        command.ends(0, "The answer leaves out the rows of '0'.")
        assert command.json["converged"]
        assert command.json["present"] == ["1", "2", "3", "4"]
        assert coefficients(command) == pytest.approx(least_squares(peers.rows_without(0)))


@pytest.mark.slow
def test_after_a_split_no_part_is_converged(stage):
    peers = Peers(stage, "path:5", "--method gated:Tree --on-loss continue --join-timeout 10")
    peers.in_mid_run()
    peers.commands.pop(3).kill()
    peers.go_on()
    for node, command in zip((0, 1, 2, 4), peers.commands, strict=True):
        command.ends(1, "The network has split, so the model is no answer")
        assert (command.json["status"], command.json["converged"]) == ("split", False)
        assert '"converged": false' in (stage.folder / f"model{node}/model.json").read_text()


@pytest.mark.slow
def test_a_step_longer_than_the_heartbeat_timeout_is_no_fault(stage):
    (stage.folder / "slow.py").write_text(
        GATED.replace("round_ >= 16", "(round_, self.local.nodes[0]) == (16, 0)").replace(
            "0.3", "7"
        )
    )
    peers = Peers(stage, "path:3", "--method slow:Tree --heartbeat-timeout 3")
    peers.in_mid_run()
    peers.go_on()
    for command in peers.commands:
        command.ends(0)
        assert command.json["recoveries"] == 0


@pytest.mark.slow
def test_a_worker_and_a_peer_that_dial_the_wrong_kind_of_port_say_so(stage):
    write_parts(stage.folder, ROWS, 1)
    port, own = stage.reserve_port(), "--peers 2 --data 0.csv"
    waiting = [stage.start(f"peer --node a --listen 127.0.0.1:{port} {own}")]
    waiting.append(stage.coordinator("--topology ring:3"))
    stage.worker(port=port).ends(2, "That is a peer's port")
    lost = f"peer --node b --listen 127.0.0.1:0 --neighbour 127.0.0.1:{stage.port} {own}"
    stage.start(lost).ends(2, "is no peer's port: check --neighbour")
    for command in waiting:
        command.interrupt()
        command.ends(130)
