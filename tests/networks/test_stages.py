"""What each method carries from one stage into the next, and what a change costs."""

import contextlib

import networkx as nx
import numpy as np
import pytest
import statsmodels.api as sm
from network_cases import ARCS, CHANGES, LEFT, TASK, Tracking, bits_of, run
from unreliable_problems import Distance, LeastSquares, write_events

from netqdsg import Method, Problem, get_method
from netqdsg.drivers.coordinator import assignment
from netqdsg.drivers.sim.network import LockstepNetwork
from netqdsg.drivers.transport.mesh import Mesh
from netqdsg.engine.orders import Interrupted
from netqdsg.protocol import messages as m

EXACT = ["tree", "admm", "primal-dual", "nids", "extra", "gradient-tracking", "push-pull", Tracking]
FLAPPING = [f"{5 + k},{('down', 'up')[k % 2]},{k // 2 % 6},{(k // 2 + 1) % 6}" for k in range(40)]


@pytest.mark.parametrize("method", EXACT)
def test_an_exact_method_reaches_the_optimum_of_those_present(method, tmp_path):
    result = run(
        method, events=write_events(tmp_path, *CHANGES), rounds=600 if method is Tracking else None
    )
    assert result.converged == (method is not Tracking)
    np.testing.assert_allclose(result.z[0], TASK.optimum(LEFT), atol=1e-3)
    assert TASK.gap(result) < 1e-6


@pytest.mark.parametrize("method", ["tree", "admm", "nids", "push-pull"])
def test_each_part_of_a_split_network_goes_on_alone_and_a_healed_one_is_whole(method, tmp_path):
    task = LeastSquares.small(nx.path_graph(5))
    options = {"topology": task.graph, "problem": task.problem}
    split = run(method, events=write_events(tmp_path, "9,down,2,3", "11,down,3,4"), **options)
    assert (split.status, split.parts) == ("split", [["0", "1", "2"], ["3"], ["4"]])
    assert task.gap(split, ["0", "1", "2"]) < 1e-6
    assert task.gap(split, ["4"]) < 0.01
    healed = run(method, events=write_events(tmp_path, "9,down,3,4", "30,up,3,4"), **options)
    assert healed.converged
    assert task.gap(healed) < 1e-6


def test_the_average_of_a_subgradient_method_forgets_a_node_that_left(tmp_path):
    problem = Problem.from_objectives([Distance(each) for each in (1.0, 2.0, 3.0, 9.0)], 1)
    events = write_events(tmp_path, "400,leave,3")
    result = run("qdsg", problem, topology="complete:4", events=events, rounds=800, step_size=1)
    assert result.z[:3].mean() == pytest.approx(2.0, abs=0.15)


@pytest.mark.parametrize("method", ["qdsg", "nids", "tree", "admm"])
def test_a_link_that_is_down_from_the_start_is_as_if_it_were_not_there(method, tmp_path):
    smaller = nx.Graph(nx.restricted_view(TASK.graph, [], [("0", "2")]))
    down = run(method, events=write_events(tmp_path, "0,down,0,2"), rounds=20)
    plain = run(method, topology=smaller, rounds=20)
    assert (bits_of(down), down.parameters) == (bits_of(plain), plain.parameters)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("qdsg", {"bits": 1, "batch_size": 2, "local_steps": 2}),
        ("choco", {"barrier": "local"}),
        ("gradient-tracking", {"isolate": True}),
        ("tree", {}),
        ("admm", {"barrier": "local"}),
        ("primal-dual", {"link": "rate=10Mbit,duty=50%,broadcast"}),
        (Tracking, {}),
    ],
)
def test_workers_that_keep_their_state_give_the_bits_of_sim(method, options, tmp_path):
    common = {"events": write_events(tmp_path, *CHANGES), "rounds": 45, "tol": 0} | options
    sim, real = run(method, **common), run(method, runtime="actors", **common)
    assert bits_of(real) == bits_of(sim)
    for column in ("sent_bytes", "received_bytes", "payload_bytes"):
        assert real.records["links"][column].tolist() == sim.records["links"][column].tolist()
    assert real.seconds.predicted == sim.seconds.predicted


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qdsg", "tree"])
@pytest.mark.parametrize(
    "options", [{}, {"multiplex": True}, {"runtime": "udp", "barrier": "local"}]
)
def test_so_do_real_sockets(method, options, tmp_path):
    common = {"events": write_events(tmp_path, *CHANGES), "rounds": 45, "tol": 0}
    real = run(method, workers=4, **{"runtime": "tcp"} | options | common)
    assert (bits_of(real), real.recoveries) == (bits_of(run(method, **common)), 0)


@pytest.mark.parametrize(("first", "second"), [("sim", "actors"), ("actors", "sim")])
def test_long_vectors_leave_and_return_from_their_workers_files(first, second, tmp_path, no_plots):
    points = np.random.default_rng(0).standard_normal((4, 10_000))
    problem = Problem.from_objectives(list(map(Distance, points)), 10_000)
    events = write_events(tmp_path, "2,join,0", "3,leave,1", "4,down,2,3", "5,leave,2", "6,join,1")
    options = {"topology": "complete:4", "events": events, "bits": 2, "samples": 0, "tol": 0}
    run("qdsg", problem, rounds=8, out=tmp_path / "out", runtime=first, **options)
    resumed = run(
        "qdsg", problem, rounds=10, out=tmp_path / "out", resume=True, runtime=second, **options
    )
    assert bits_of(resumed) == bits_of(run("qdsg", problem, rounds=10, **options))


@pytest.mark.parametrize("stop", [3, 6])
def test_a_node_that_left_in_sim_returns_on_workers(stop, tmp_path, monkeypatch, no_plots):
    points = np.random.default_rng(0).standard_normal((4, 10_000))
    problem = Problem.from_objectives(list(map(Distance, points)), 10_000)
    events = write_events(tmp_path, "3,leave,1", "9,join,1")
    options = {"events": events, "topology": "ring:4", "samples": 0, "tol": 0, "rounds": 12}
    whole, advance = run("choco", problem, **options), LockstepNetwork.advance

    def interrupted(network):
        if network.round >= stop:
            raise Interrupted
        return advance(network)

    with monkeypatch.context() as patch:
        patch.setattr(LockstepNetwork, "advance", interrupted)
        patch.setattr("netqdsg.drivers.sim.network.SLICE_SECONDS", 0)
        with contextlib.suppress(KeyboardInterrupt):
            run("choco", problem, out=tmp_path / "out", checkpoint_seconds=1e-6, **options)
    resumed = run("choco", problem, out=tmp_path / "out", resume=True, runtime="actors", **options)
    assert stop - 2 < resumed.resumed_from <= stop
    assert bits_of(resumed) == bits_of(whole)


class Still(Method):
    """Each node's message is its number, and x keeps the disagreement that it last saw."""

    bounded = False

    def start(self):
        return {"x": np.zeros(self.local.shape)}

    def message(self, state):
        return np.tile(100.0 + self.local.nodes[:, None], self.local.shape[1])

    def update(self, state, round_, sent, disagreement):
        return {"x": disagreement}


@pytest.mark.parametrize("event", ["30,up,0,1", "30,join,1"])
@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_a_new_link_is_sent_the_reference_in_full_and_that_is_counted(runtime, event, tmp_path):
    events, problem = write_events(tmp_path, event), Problem.synthetic(2, box=(None, None))
    result = run(
        Still, problem, topology="path:2", bits=2, events=events, rounds=31, runtime=runtime
    )
    # Both ends must have decoded the same two numbers.
    np.testing.assert_allclose(result.x[0], -result.x[1], atol=1e-9)
    assert "join" in event or result.x[1] == pytest.approx(0.5)
    # A length, two float64, a scale and a byte of indices.
    assert result.records["links"]["sent_bytes"].tolist() == [1 + 16 + 2 + 1] * 2


def test_a_plug_in_chooses_what_it_carries_over(tmp_path):
    class Counting(Still):
        def update(self, state, round_, sent, disagreement):
            return state

        def carry_over(self, state, same_nodes):
            return {"x": state["x"] + (1 if same_nodes else 100)}

    events = write_events(tmp_path, "2,down,0,1", "4,leave,3", "6,up,0,1")
    problem = Problem.synthetic(1, box=(None, None))
    assert (
        run(Counting, problem, events=events, rounds=8).x[:, 0].tolist()
        == [102] * 3 + [1] + [102] * 2
    )


def test_a_restored_link_starts_with_no_multiplier(tmp_path):
    seen = {}

    class Watched(get_method("edge-admm")):
        def message(self, state, round_, link):
            if round_ == 20:
                seen[self.local.nodes[0], self.links.neighbours[link]] = (
                    state["z"][link] - state["x"]
                )
            return super().message(state, round_, link)

    run(Watched, events=write_events(tmp_path, "10,down,0,1", "20,up,0,1"), rounds=21)
    assert {link for link, distance in seen.items() if not distance.any()} == {(0, 1), (1, 0)}


@pytest.mark.parametrize("event", ["leave", "join"])
def test_tree_goes_on_from_x_under_a_new_root(event, tmp_path):
    grid = LeastSquares.small(nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)))
    options = {"problem": grid.problem, "topology": grid.graph}
    options["events"] = write_events(tmp_path, f"160,{event},4")
    before = grid.optimum(set(grid.graph) - ({"4"} if event == "join" else set()))
    moved = run("tree", rounds=160 + (8 if event == "leave" else 4), **options)
    np.testing.assert_allclose(
        moved.x[moved._present_rows], [before] * len(moved.present), rtol=1e-5
    )
    result = run(**options)
    assert (result.method, result.converged) == ("tree", True)
    np.testing.assert_allclose(result.z[0], grid.optimum(result.present), atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"barrier": "none", "runtime": "actors"}, {"varying": "cycle"}, {"directed": True}],
    ids=lambda each: "-".join(each),
)
def test_standard_errors_are_those_of_the_nodes_present(options, tmp_path):
    task = LeastSquares.small(nx.circulant_graph(6, [1, 2]))
    options = options | {"topology": ARCS if "directed" in options else task.graph}
    events = write_events(tmp_path, "5,leave,3")
    result = run(problem=task.problem, events=events, standard_errors=True, **options)
    rows = task.owners != "3"
    right = sm.OLS(task.target[rows], sm.add_constant(task.features[rows], prepend=False)).fit()
    np.testing.assert_allclose(list(result.standard_errors.values()), right.bse, rtol=1e-4)


@pytest.mark.parametrize("options", [{"method": "qdsg"}, {"method": "tree"}, {"barrier": "none"}])
def test_forty_link_changes_cost_less_than_the_control_of_none(options, tmp_path):
    common = options | {"runtime": "actors", "rounds": 200, "tol": 0}
    none, forty = (run(events=x, **common) for x in (None, write_events(tmp_path, *FLAPPING)))
    assert len(forty.events) == 40
    assert forty.bytes.control < 2 * none.bytes.control


@pytest.mark.parametrize("barrier", ["global", "none"])
def test_a_new_stage_deals_no_rows_and_makes_no_links(barrier, tmp_path, monkeypatch):
    made, dealt, encode, make = [], [], m.encode, Mesh.__init__

    def watch(message):
        dealt.append(
            getattr(message, "rows", None) or getattr(getattr(message, "setup", 0), "rows", None)
        )
        return encode(message)

    monkeypatch.setattr(m, "encode", watch)
    monkeypatch.setattr(Mesh, "__init__", lambda *each: made.append(make(*each)))
    events = write_events(tmp_path, *CHANGES)
    result = run("qdsg", events=events, runtime="actors", barrier=barrier, rounds=40)
    assert (len(result.events), len(made), len(list(filter(None, dealt)))) == (len(CHANGES), 1, 1)


class Numbered(Still):
    def update(self, state, round_, sent, disagreement):
        return {"x": sent - 100}


@pytest.mark.slow
def test_with_no_barrier_a_checkpoint_has_each_nodes_own_row(monkeypatch):
    monkeypatch.setattr(assignment, "place", lambda _, nodes, *__: [nodes[::2], nodes[1::2]])
    options = {"runtime": "tcp", "workers": 2, "barrier": "none", "rounds": 20}
    result = run(Numbered, Problem.synthetic(1, box=(None, None)), **options)
    assert result.records["nodes"]["worker"].tolist() == [0, 1] * 3
    assert result.x[:, 0].tolist() == list(range(6))


def test_sums_that_drifted_with_no_barrier_start_afresh_behind_one(tmp_path, no_plots):
    drifted = run("nids", barrier="none", link="lte,loss=30%", rounds=60, out=tmp_path)
    result = run("nids", rounds=1000, out=tmp_path, resume=True)
    assert result.converged
    assert TASK.gap(result) < 1e-7 < 1e-3 < TASK.gap(drifted)
