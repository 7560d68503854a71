"""Nodes that leave and join, and links that go down and up, by `--events`."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from unreliable_problems import Distance, LeastSquares, write_events

from netqdsg import InputError, Problem, load, solve
from netqdsg.drivers.sim.simulator import Simulator
from netqdsg.engine.orders import Run
from netqdsg.graph.membership import DOWN, LEAVE, Event
from netqdsg.inputs.events import read_events
from netqdsg.inputs.topologies import load_topology

# A large ridge, so that a share of it which left with a node would show.
TASK = LeastSquares.small(nx.circulant_graph(6, [1, 2]), l2=40.0)
CHANGES = ("0,leave,1", "7,join,5", "12,down,2,0", "12,leave,3", "20,join,1", "25,up,4,5")


def run(events, runtime="sim", **options):
    options = {"method": "edge-admm"} | options
    return solve(TASK.problem, TASK.graph, bits=4, runtime=runtime, events=events, **options)


@pytest.mark.parametrize("barrier", ["global", "none"])
def test_the_answer_is_the_optimum_of_those_present(barrier, tmp_path):
    result = run(write_events(tmp_path, *CHANGES), barrier=barrier)
    best = TASK.optimum(present := ["0", "1", "2", "4", "5"])
    assert (result.method, result.converged, result.present) == ("edge-admm", True, present)
    assert (result.rows, result.z.shape, result.parts, result.warnings) == (60, (6, 4), None, [])
    np.testing.assert_allclose(list(result.coefficients.values()), best, atol=1e-4)
    assert result.optimum == pytest.approx(TASK.value(best, present))
    assert result.objective == pytest.approx(result.optimum)
    assert np.abs(TASK.optimum(TASK.graph) - best).max() > 1e-2
    assert result.events[3] == {
        "round": 12,
        "event": "leave",
        "node": "3",
        "peer": None,
        "cause": "events",
    }
    assert result.records["nodes"]["present"].tolist() == [1, 1, 1, 0, 1, 1]
    if barrier == "global":
        missed = result.rounds - result.records["nodes"]["steps"]
        assert missed.tolist() == [0, 20, 0, result.rounds - 12, 0, 7]
    assert np.nanmin(result.records["curve"]["worst_gap"]) > -1e-12


def test_a_run_waits_for_its_last_event_and_the_curve_follows_who_is_there(tmp_path):
    for rule in ({}, {"target_gap": 1e-3}):
        result = run(write_events(tmp_path, "160,leave,0"), **rule)
        curve = result.records["curve"]
        assert result.rounds > 160
        assert 0 <= curve["worst_gap"][curve["round"] == 160] + 1e-12 < 1e-9
        assert TASK.gap(result) < 1e-3


def test_nothing_crosses_a_link_that_is_down_and_no_time_is_predicted_for_it(tmp_path):
    graph = TASK.graph.copy()
    graph.edges["0", "1"]["delay"] = "1s"
    options = {"link": "delay=1ms", "rounds": 30, "tol": 0, "runtime": "sim", "method": "edge-admm"}
    result = solve(TASK.problem, graph, events=write_events(tmp_path, "10,down,0,1"), **options)
    sent = result.records["links"]["sent_bytes"]
    assert sorted(sent / sent.max())[1:3] == [pytest.approx(1 / 3), 1]
    assert result.seconds.predicted == pytest.approx(10 + 20 * 0.001)


@pytest.mark.parametrize(
    "options",
    [{"runtime": "actors", "barrier": "local"}, {"runtime": "tcp", "workers": 3}],
    ids=lambda options: options["runtime"],
)
def test_behind_a_barrier_every_runtime_gives_the_same_bits(options, tmp_path):
    common = {"events": write_events(tmp_path, *CHANGES), "param": {"relax_after": 10}}
    common |= {"rounds": 60}
    sim, real = run(**common), run(**common, **options)
    assert (real.z.tobytes(), real.rounds, real.events) == (sim.z.tobytes(), sim.rounds, sim.events)
    assert real.bytes.links == sim.bytes.links


def test_a_run_that_is_stopped_between_events_resumes_to_the_same_bits(
    tmp_path, no_plots, monkeypatch
):
    def interrupt(simulator, order):
        if isinstance(order, Run) and order.progress.rounds >= 16:
            simulator._hooks.interrupt.set()
        return obey(simulator, order)

    obey = Simulator.obey
    events, out = write_events(tmp_path, *CHANGES), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(Simulator, "obey", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(events, out=out)
    assert (load(out).rounds, load(out).present) == (16, ["0", "2", "4", "5"])
    assert run(events, out=out, resume=True).z.tobytes() == run(events).z.tobytes()
    with pytest.raises(InputError, match=r"the events.* changed"):
        run(write_events(tmp_path, *CHANGES[1:]), out=out, resume=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"barrier": "none"}, {"barrier": "none", "runtime": "actors", "target_gap": 1e-5}],
)
def test_parts_are_never_called_converged(options, tmp_path):
    task = LeastSquares.small(nx.path_graph(6))
    events = write_events(tmp_path, "5,leave,3", "9,down,4,5")
    result = solve(task.problem, task.graph, events=events, **{"runtime": "sim"} | options)
    assert (result.status, result.converged) == ("split", False)
    assert result.parts == [["0", "1", "2"], ["4"], ["5"]]
    assert "split into 3 parts" in result.warnings[0]
    assert task.gap(result, ["0", "1", "2"]) < 1e-5 < task.gap(result)


def test_a_split_that_heals_is_no_split(tmp_path):
    task = LeastSquares.small(nx.path_graph(3))
    events = write_events(tmp_path, "5,down,0,1", "90,up,1,0")
    result = solve(task.problem, task.graph, events=events, runtime="sim")
    assert (result.status, result.parts) == ("converged", None)
    assert task.gap(result) < 1e-6


def test_a_category_that_left_with_its_node_gets_no_prediction(tmp_path):
    frame = pd.DataFrame({"a": TASK.features[:, 0], "kind": np.where(TASK.owners == "3", "z", "y")})
    frame.loc[::5, "kind"] = "x"
    problem = Problem.from_arrays(frame, TASK.target, nodes=TASK.owners)
    result = solve(problem, TASK.graph, runtime="sim", events=write_events(tmp_path, "9,leave,3"))
    assert "No fitted row has 'z'" in result.warnings[0]
    with pytest.warns(UserWarning, match="never saw 'z'"):
        assert np.isnan(result.predict(frame)).tolist() == (frame.kind == "z").tolist()


@pytest.mark.parametrize("event", ["30,leave,3", "0,leave,3"])
def test_wild_values_that_leave_do_not_hide_a_coefficient(event, tmp_path):
    features = TASK.features.copy()
    features[TASK.owners == "3", 1] *= 1e6
    task = LeastSquares(features, TASK.target, TASK.graph)
    result = solve(task.problem, task.graph, runtime="sim", events=write_events(tmp_path, event))
    assert result.converged
    np.testing.assert_allclose(result.z[0], task.optimum(result.present), atol=1e-4)
    assert np.isfinite(result.z).all()


def test_nodes_without_rows_are_no_answer(tmp_path):
    problem = Problem.from_arrays([[1.0], [2.0]], [1.0, 3.0])
    events = write_events(tmp_path, "2,leave,0", "2,leave,1")
    result = solve(problem, "complete:4", runtime="sim", events=events)
    assert not result.converged
    assert "nothing was fitted" in result.warnings[0]


def test_objectives_of_your_own_leave_too(tmp_path):
    problem = Problem.from_objectives(
        [Distance(each) for each in (1.0, 2.0, 6.0, 50.0)], dimension=2
    )
    result = solve(problem, "ring:4", runtime="sim", events=write_events(tmp_path, "9,leave,3"))
    assert result.converged
    np.testing.assert_allclose(result.z[:3], 3.0, rtol=1e-4)
    assert result.objective == pytest.approx(14.0)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["5,leave,9"], "Line 2: .*node '9'"),
        (["5,quit,1"], "event 'quit'.*leave"),
        (["soon,leave,1"], "whole number"),
        (["# a comment", "1e+01,leave,2", "#REF!,leave,1"], "Line 4: .*whole number"),
        (["-1,leave,1"], "whole number"),
        (["1.000,leave,1"], "whole number"),
        (["5,down,0,3"], "link from 0 to 3 is not in the network"),
        (["5,down,0"], "other end"),
        (["5,leave,0,1"], "leave the peer out"),
        (["5,leave,0,,1"], "more cells"),
        (["9,leave,1", "5,leave,1"], "Line 2: Node 1 has already left, by line 3"),
        (["5,down,0,1", "6,down,1,0"], "already down"),
        ([f"5,leave,{node}" for node in range(6)], "No node is there in round 5"),
        (["50,leave,1"], "--rounds 50 would stop"),
    ],
)
def test_a_bad_event_is_refused_before_the_run(lines, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(write_events(tmp_path, *lines), rounds=50, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "encoding": "utf-8-sig", "index": False}])
def test_a_file_from_pandas_is_read_in_any_order_of_rows_and_columns(dialect, tmp_path):
    frame = pd.DataFrame(
        {"Event": ["down", "Leave"], "round": [9, 4], "node": [1, 2], "peer": [0, None]}
    )
    frame.to_csv(tmp_path / "events.csv", **dialect)
    found = read_events(tmp_path / "events.csv", load_topology("ring:4"))
    assert found == [Event(4, LEAVE, 2), Event(9, DOWN, 1, 0)]
