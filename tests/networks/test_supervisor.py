"""The supervisor's recovery, in seeded simulation with no sockets."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest
from network_cases import CHANGES, TASK, bits_of, run
from unreliable_problems import write_events

from netqdsg import Problem, RunError, solve
from netqdsg.drivers.sim import simulator
from netqdsg.engine import orders
from netqdsg.engine.orders import Aborted, Overdue, RecoverableFault
from netqdsg.engine.supervisor import Supervisor
from netqdsg.methods.stopping import PASSES_NEEDED, StoppingRule, next_check

NO_PENALTY = Problem.from_arrays(TASK.features, TASK.target, nodes=TASK.owners)
STEERING = orders.Run, orders.Pause, orders.Begin, orders.Keep


class World:
    """Makes the faults that `fault(order)` returns, on a clock that moves a second an order."""

    def __init__(self, monkeypatch, fault):
        self.without_worker, self.aborted, self.newcomer = set(), Aborted(), False
        self.now, self.faults, self.sleeps, obey = 0.0, 0, [], simulator.Simulator.obey

        def faulty(driver, order):
            self.now += 1
            # A driver reports no fault while it saves what is left after one.
            steers = isinstance(order, STEERING) and not getattr(order, "after_fault", False)
            if steers and (error := fault(self, order)):
                self.faults += 1
                raise error
            answer = obey(driver, order)
            match order:
                case orders.Gather():
                    self.newcomer = False
                    return replace(answer, without_worker=set(self.without_worker))
                case orders.Run() | orders.Pause():
                    return replace(answer, now=self.now, newcomer=self.newcomer)
                case orders.Abort():
                    answer, self.aborted = self.aborted, Aborted()
                case orders.Sleep(seconds):
                    self.sleeps.append(seconds)
            return answer

        monkeypatch.setattr(simulator.Simulator, "obey", faulty)
        monkeypatch.setattr(simulator, "Supervisor", lambda job, **_: Supervisor(job, True, False))

    def lose(self, nodes=()):
        self.without_worker.update(nodes)
        self.aborted = Aborted("A worker was lost.")
        return RecoverableFault("A link broke.")


@pytest.mark.parametrize("seed", range(12))
def test_faults_at_any_order_leave_the_bits_as_they_were(seed, tmp_path, monkeypatch):
    random, method = Random(seed), ["qdsg", "nids", "tree", "edge-admm"][seed % 4]
    options = {"events": write_events(tmp_path, *CHANGES), "rounds": 70, "restarts": 50}
    options |= {"standard_errors": True, "problem": NO_PENALTY} if seed % 3 == 0 else {}
    options |= {"varying": "matching"} if seed % 8 == 5 else {}
    options |= {"param": {"relax_after": 9}} if method == "edge-admm" else {}
    undisturbed = run(method, **options)
    world = World(monkeypatch, lambda world, _: random.random() < 0.1 and world.lose())
    result = run(method, checkpoint_seconds=6, **options)
    assert bits_of(result)[:3] == bits_of(undisturbed)[:3]
    assert (result.events, result.standard_errors) == (
        undisturbed.events,
        undisturbed.standard_errors,
    )
    assert result.recoveries == world.faults > 0
    assert result.bytes.links - result.bytes.repeated == undisturbed.bytes.links
    assert result.saturated == undisturbed.saturated


@pytest.mark.parametrize("seed", range(10))
def test_the_rest_go_on_while_workers_die_and_return(seed, monkeypatch):
    random, method = Random(seed), ["tree", "admm", "nids", "extra", "edge-admm"][seed % 5]

    def fault(world, order):
        if world.faults >= 4 or (random.random() > 0.25 and world.now != 6):
            return None
        if len(world.without_worker) < 2:
            return world.lose([random.randrange(6)])
        world.without_worker.pop()
        world.newcomer = True

    world = World(monkeypatch, fault)
    barrier = "none" if seed == 9 else "global"
    result = run(method, on_loss="continue", barrier=barrier, restarts=0, checkpoint_seconds=3)
    assert result.converged
    assert world.faults
    assert TASK.gap(result) < 1e-6
    # A worker may have come back as the run was ending.
    assert set(result.present) <= {
        str(node) for node in range(6) if node not in world.without_worker
    }
    assert {each["cause"] for each in result.events} == {"worker"}


def test_a_fault_that_keeps_coming_ends_the_run_after_ever_longer_waits(monkeypatch):
    def fault(world, order):
        return world.now > 8 and RecoverableFault("A link broke.", [(0, 1)])

    world = World(monkeypatch, fault)
    with pytest.raises(RunError, match=r"A link broke\. No recovery is left"):
        run("qdsg", restarts=4)
    assert world.sleeps == [0, 0.5, 1.5, 3.5]


@pytest.mark.parametrize("kind", ["silent", "overdue", "broken"])
def test_under_continue_a_link_that_keeps_failing_is_taken_down(kind, monkeypatch):
    def fault(world, order):
        if isinstance(order, orders.Begin):
            world.in_use = len(order.stage.graph.arcs) == 24
        if not (world.now > 8 and world.in_use and isinstance(order, orders.Run)):
            return None
        world.aborted = Aborted(None, {(0, 1)}, [0])
        if kind == "overdue":
            return Overdue("Round 9 is past its deadline")
        return RecoverableFault("It failed.", [(0, 1)], kind == "silent")

    world = World(monkeypatch, fault)
    result = run("nids", on_loss="continue")
    assert world.faults == (2 if kind == "broken" else 1)
    assert [(x["event"], x["node"], x["peer"], x["cause"]) for x in result.events] == [
        ("down", "0", "1", "link")
    ]
    assert result.converged
    assert "was taken down" in result.warnings[0]


@pytest.mark.parametrize("on_loss", ["wait", "continue"])
def test_a_late_node_is_no_silent_link(on_loss, monkeypatch):
    def fault(world, order):
        world.aborted = Aborted(None, (), [2])
        return isinstance(order, orders.Run) and Overdue("Round 0 is past its deadline")

    World(monkeypatch, fault)
    with pytest.raises(RunError, match="past its deadline, waiting for node '2'"):
        solve(TASK.problem, TASK.graph, runtime="sim", on_loss=on_loss)


@pytest.mark.parametrize("biased", [False, True])
def test_the_stopping_rules_passes_must_be_consecutive(biased):
    good, rule = np.array([[1.0, 0, 0, 0, 1, 1, 0]] * 2), StoppingRule(1e-5, 10.0)
    bad, met = good.copy(), []
    bad[:, 6 if biased else 2] = 1.0
    for passes in [True] * (PASSES_NEEDED - 1) + [False] + [True] * PASSES_NEEDED:
        rows = (good if passes else bad)[:, : 6 + biased]
        rule = rule.observe(next_check(rule.checked), rows, biased)
        met.append(rule.met)
    assert met == [False] * (2 * PASSES_NEEDED - 1) + [True]
