"""Peers that do not fit together, and neighbours that misbehave."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from peers_group import SECRET, Group, least_squares, make_rows, write_parts

from netqdsg.cli.peer import make_peer
from netqdsg.drivers.transport.listener import Credentials, dial
from netqdsg.drivers.worker.site import Site
from netqdsg.errors import InputError, RunError
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import body_of, prefix
from netqdsg.protocol.peers import messages as peers
from netqdsg.protocol.peers.directory import Announcement

ROWS = make_rows(90)


@pytest.fixture(autouse=True)
def tables(tmp_path, caplog):
    caplog.set_level(logging.INFO, "netqdsg")
    write_parts(tmp_path, ROWS, 3)


def test_options_that_differ_are_named_on_both_sides(tmp_path):
    group = Group(tmp_path, "path:2")
    back = (f"127.0.0.1:{group.ports[0]}",)
    caller, listener = group.run({0: {"l2": 1.0, "tol": 1e-3}, 1: {"l2": 2.0, "neighbour": back}})
    assert isinstance(caller.error, InputError)
    assert str(caller.error) == (
        "The options of peer '1' differ: --l2 is 1.0 here, and 2.0 there; --tol is 0.001 here, and "
        "not given there. Give every peer the same."
    )
    assert isinstance(listener.error, InputError)
    assert "peer '0' differ: --l2 is 2.0 here, and 1.0 there" in str(listener.error)


@pytest.mark.slow
def test_a_peer_that_differs_does_not_drive_away_the_one_that_names_it(tmp_path):
    for member in Group(tmp_path, "path:3").run({2: {"l2": 2.0}}, join_timeout=2.0)[:2]:
        assert " of 3 peers are linked after " in str(member.error)
        assert "The options of peer '2' differ: --l2 is" in str(member.error)


def test_more_peers_than_expected_are_named_in_a_warning(tmp_path):
    group = Group(tmp_path, "ring:3")
    for member in group.run(peers=2, neighbour=tuple(f"127.0.0.1:{x}" for x in group.ports)):
        assert member.result.warnings == ["The answer has the rows of 3 peers, and --peers is 2."]


def test_columns_that_differ_end_every_peer_with_the_cause(tmp_path):
    file = tmp_path / "2.csv"
    file.write_text(file.read_text().replace("a,b,", "a,weight,"))
    for member in Group(tmp_path, "path:3").run():
        assert member.ending.status == 2
        assert "node '2' lacks 'b'" in member.ending.reason
        assert member.result is None


def test_a_policy_that_requires_masks_is_named_at_every_peer(tmp_path):
    policy = tmp_path / "policy.toml"
    policy.write_text('format = 1\ncolumns = ["a", "b", "c", "y"]\nrequire-mask = true\n')
    for member in Group(tmp_path, "path:3").run({2: {"policy": str(policy)}}):
        assert member.ending.status == 2
        assert "At node '2'" in member.ending.reason
        assert "require-mask" in member.ending.reason


@pytest.mark.slow
@pytest.mark.parametrize("twin", [1, 2], ids=["neighbours", "apart"])
def test_of_two_peers_with_one_name_the_later_leaves(tmp_path, caplog, twin):
    members = Group(tmp_path, "path:3").run({twin: {"node": "0"}}, join_timeout=2.0)
    assert str(members[0].error) == "Two peers are named '0': give each its own --node."
    assert "Two peers are named '0'" in str(members[twin].error)
    assert "The other one was refused" in caplog.text
    assert not any(member.result for member in members)


@pytest.mark.slow
def test_a_wrong_secret_is_named_on_both_sides(tmp_path, caplog):
    (tmp_path / "other").write_text("another secret, just as long")
    own = {0: {"secret_file": str(tmp_path / "other")}}
    caller, listener = Group(tmp_path, "path:2").run(own, join_timeout=2.0)
    assert isinstance(caller.error, InputError)
    assert "the secret is wrong" in str(caller.error)
    assert "Refused a connection from 127.0.0.1: the secret is wrong." in caplog.text
    assert "the secret is wrong" in str(listener.error)


@pytest.mark.slow
def test_too_few_peers_name_the_neighbour_that_did_not_answer(tmp_path):
    group = Group(tmp_path, "path:3")
    far, near = group.run(absent=[2], join_timeout=2.0)
    silent = f"No answer from 127.0.0.1:{group.ports[2]} (Connection refused)"
    assert isinstance(near.error, RunError)
    assert " of 3 peers are linked after " in str(near.error)
    assert silent in str(near.error)
    assert f"{group.ports[2]} (Connection refused), a neighbour of '1'" in str(far.error)


@pytest.mark.slow
def test_under_continue_they_start_without_a_peer_that_never_comes(tmp_path):
    for member in Group(tmp_path, "path:3").run(absent=[2], join_timeout=2.0, on_loss="continue"):
        result = member.result
        assert (result.converged, result.nodes, result.present) == (True, 3, ["0", "1"])
        assert result.warnings == ["The answer leaves out the rows of 1 peer that never came."]
        assert member.coefficients == pytest.approx(least_squares(ROWS[:60]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"node": " "}, "--node is ''"),
        ({"node": "a\x1b[2J"}, "printable"),
        ({"peers": 0}, "--peers is 0"),
        ({"neighbour": ("host:port",)}, "is not an address"),
        ({"mask": True, "method": "qdsg"}, "--mask cannot protect qdsg"),
        ({"mask": True, "peers": 2}, "--mask"),
        ({"target": "z"}, "no column 'z'"),
        ({"events": "missing.csv"}, "missing.csv"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_options_stop_a_peer_before_it_connects(tmp_path, options, cause):
    with Group(tmp_path, "path:3") as group, pytest.raises(InputError, match=cause):
        make_peer(group.options(0) | options)


@pytest.mark.slow
def test_answers_that_cannot_be_added_up_do_not_hang_the_fit(tmp_path, monkeypatch):
    survey = Site._survey

    def too_wide(self, *arguments):
        answer = survey(self, *arguments)
        if self.info.file == "0.csv":
            answer.moments = replace(
                answer.moments, means=np.zeros((1, 9)), squares=np.ones((1, 9))
            )
        elif self.info.file == "1.csv":
            time.sleep(0.2)  # So that the fault shows when its own answer comes.
        return answer

    monkeypatch.setattr(Site, "_survey", too_wide)
    monkeypatch.setattr("netqdsg.drivers.worker.worker._SITE_THREAD", ThreadPoolExecutor(5))
    write_parts(tmp_path, ROWS, 5)
    members = Group(tmp_path, "path:5").run(join_timeout=2.0)
    assert "Peer '0' is cut off: its answers do not fit" in str(members[1].error)


def _bundle(message):
    return peers.Bundle([peers.Part([], body_of(m.encode(message)))], [])


FLOODS = {
    "announced more than": lambda n: peers.Announcements([Announcement(f"made up {n}", 1, 1)]),
    "more than was asked for": lambda n: _bundle(m.Report(8 * n, [0] * 20_000, None, None)),
    "was asked for": lambda n: _bundle(m.Reached(n)),
    "longer than the limit": lambda n: prefix(1 << 30),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", FLOODS)
def test_a_neighbour_that_floods_is_cut_off(tmp_path, caplog, cause):
    """It is the leader's only child, and holds the secret."""
    group, sent = Group(tmp_path, "path:2"), []

    async def flood():
        credentials = Credentials(SECRET.encode(), "")
        await asyncio.sleep(0.05)
        connection, _ = await dial(("127.0.0.1", group.ports[0]), credentials, [0, 0])
        codec, heard = peers.LinkCodec(), asyncio.Queue()
        connection.attach(lambda x: heard.put_nowait(codec.decode(x, 1 << 20)), str, 1 << 20)
        greeting = await heard.get()
        connection.write(codec.encode(peers.Greeting("1", 1, "", 1, greeting.options)))
        own = Announcement("1", 1, 1, ["0"], ready=True)
        connection.write(codec.encode(peers.Announcements([own])))
        while not isinstance(begin := await heard.get(), peers.Begin):
            pass
        connection.write(codec.encode(peers.Mark(begin.view, 0)))
        while not connection.lost and len(sent) < 2000:
            sent.append(message := FLOODS[cause](len(sent)))
            connection.write(message if isinstance(message, bytes) else codec.encode(message))
            await asyncio.sleep(0)

    (leader,) = group.run(absent=[1], beside=flood, neighbour=(), join_timeout=2.0)
    assert len(sent) < 2000
    assert cause in caplog.text
    assert "Peer '1' is cut off" in str(leader.error)
