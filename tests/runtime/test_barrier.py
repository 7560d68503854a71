"""The round barrier: the coordinator's count, a node's waiting, and the two together."""

import time
from dataclasses import astuple
from itertools import product

import numpy as np
import pytest
from runtime_nodes import cores_of, deliver

import netqdsg
from netqdsg.protocol.barrier import Barrier, Turn
from netqdsg.protocol.framing import ProtocolError


def plain(orders):
    """Each worker's messages, such as A5 for `Allow(5)`."""
    told = {}
    for workers, messages in orders:
        for worker, each in product(workers, messages):
            told.setdefault(worker, []).append(f"{type(each).__name__[0]}{astuple(each)[0]}")
    return told


def test_only_the_last_arrival_releases_a_round():
    barrier = Barrier(3, first_round=7)
    barrier.allow(99)
    for round_ in (7, 8):
        told = [plain(barrier.arrive(worker, round_)) for worker in (2, 0, 1)]
        assert told == [{}, {}, {worker: [f"R{round_}"] for worker in range(3)}]
    assert barrier.round == 9


@pytest.mark.parametrize(("worker", "round_"), [(0, 5), (1, 4), (1, 6)])
def test_an_arrival_twice_or_for_another_round_is_refused(worker, round_):
    barrier = Barrier(2, first_round=5)
    barrier.allow(99)
    barrier.arrive(0, 5)
    with pytest.raises(ProtocolError):
        barrier.arrive(worker, round_)


def along_a_path(round_):
    """Worker 0 sends to 1, then 1 to 2, and then nobody does."""
    return [Turn({0}, {1}), Turn({1}, {2}), Turn((), ())][round_ % 3]


def test_of_workers_that_skip_only_receivers_arrive_and_only_senders_are_released():
    barrier = Barrier(3, 0, {0, 1, 2}, along_a_path)
    assert plain(barrier.allow(6)) == {0: ["A6"], 2: ["A6"]}
    with pytest.raises(ProtocolError):
        barrier.arrive(0, 0)
    assert plain(barrier.arrive(1, 0)) == {1: ["A6", "R0"]}
    assert plain(barrier.arrive(2, 1)) == {0: ["R2"]}
    assert plain(barrier.arrive(1, 3)) == {1: ["R3"]}
    assert (plain(barrier.arrive(2, 4)), barrier.round) == ({}, 6)


def test_a_worker_that_does_not_skip_holds_up_those_that_do():
    barrier = Barrier(4, 0, {0, 1, 2}, along_a_path)
    barrier.allow(6, at_once=True)
    assert plain(barrier.arrive(1, 0)) == {}
    assert plain(barrier.arrive(3, 0)) == {1: ["R0"], 3: ["R0"]}


def test_no_permission_follows_a_halt():
    barrier = Barrier(3, 0, {0, 1, 2}, along_a_path)
    barrier.allow(6)
    barrier.halt()
    assert plain(barrier.arrive(1, 0)) == {1: ["R0"]}


def test_endless_rounds_with_no_frame_are_passed_only_as_workers_report_them():
    barrier = Barrier(1, 0, {0})
    barrier.allow(10**9)
    assert barrier.round < 2000
    barrier.reported(5000)
    assert 5000 < barrier.round < 7000


def test_a_node_waits_to_be_allowed_then_for_its_neighbours_then_for_the_release():
    cores = first, middle, last = cores_of("path:3")
    assert not first.may_send()
    first.policy.allowed = 2
    for round_ in (0, 1):
        assert all(core.may_send() for core in cores)
        deliver(cores, middle)
        deliver(cores, first)
        assert (middle.may_collect(), middle.awaited()) == (False, [2])
        deliver(cores, last)
        assert all(core.may_collect() for core in cores)
        assert [core.collect() for core in cores] == [False, False, True]
        assert not any(core.may_update() for core in cores)
        first.policy.release(round_)
        assert all(core.may_update() for core in cores)
        for core in cores:
            core.update()
    assert not first.may_send()


def test_under_a_local_barrier_a_node_waits_only_for_its_neighbours():
    cores = cores_of("path:2", barrier="local")
    for core in cores:
        deliver(cores, core)
    assert [core.collect() for core in cores] == [False, False]
    assert all(core.may_update() for core in cores)


def moments(folder, **options):
    """By node and round: when it made its message, and when it updated. Node 0 is slow."""

    class Logged(netqdsg.Method):
        def start(self):
            return {"x": np.zeros(self.local.shape)}

        def log(self):
            with open(folder / str(self.local.nodes[0]), "a") as file:
                print(time.monotonic_ns(), file=file)

        def message(self, state):
            self.log()
            return state["x"]

        def update(self, state, round_, sent, disagreement):
            self.log()
            return state

    problem = netqdsg.Problem.synthetic(2)
    netqdsg.solve(problem, "path:6", Logged, rounds=5, slow="0=20ms", **options)
    logs = np.array([np.loadtxt(folder / str(node), dtype=int) for node in range(6)])
    return logs[:, 0::2], logs[:, 1::2]


@pytest.mark.parametrize("options", [{"runtime": "actors"}, {"workers": 3}], ids=str)
def test_no_node_updates_until_all_have_sent(tmp_path, options):
    sent, updated = moments(tmp_path, **options)
    assert (sent.max(axis=0) < updated.min(axis=0)).all()


def test_without_the_global_barrier_far_nodes_run_ahead(tmp_path):
    sent, updated = moments(tmp_path, runtime="actors", barrier="local")
    assert updated[5, 1] < sent[0, 1]
