"""A constant step, a start, a known solution, a callback, and the curves of the last iterate."""

import asyncio
import json
import logging

import networkx as nx
import numpy as np
import pytest
from hosts_tables import write_sites
from sklearn import datasets

import netqdsg
from netqdsg import InputError, Problem, RunError, solve
from netqdsg.graph.generators import exponential
from netqdsg.methods.registry import METHODS

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(4, 12, 3))
TARGET = FEATURES @ [1.0, -2.0, 30.0] + RANDOM.normal(size=(4, 12))
ROWS = FEATURES.reshape(-1, 3), TARGET.ravel()
SOLUTION = np.linalg.lstsq(*ROWS)[0]
STARTS = RANDOM.normal(size=(4, 3)) + np.array([0, 0, 25])
# Lazy Metropolis weights on a ring of 4.
MIXING = np.eye(4) / 2 + (np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)) / 4
CONSTANT = {"method": "dsg", "step": "constant", "step_size": 0.004, "tol": 0}


class Squares:
    def __init__(self, node):
        self.features, self.target = FEATURES[node], TARGET[node]

    def value(self, x):
        return np.square(self.features @ x - self.target).sum()

    def subgradient(self, x):
        return 2 * self.features.T @ (self.features @ x - self.target)


def _own(**options):
    return Problem.from_objectives([Squares(node) for node in range(4)], **options)


def _table(**options):
    return Problem.from_arrays(*ROWS, intercept=False, **options)


def _plain_loop(rounds):
    x, iterates = STARTS, {}
    for round_ in range(1, rounds + 1):
        gradients = np.array([Squares(node).subgradient(x[node]) for node in range(4)])
        x = iterates[round_] = MIXING @ x - 0.004 * gradients
    return iterates


def _curves_of(iterates, solution=SOLUTION, nodes=range(4)):
    def whole(x):
        return sum(Squares(node).value(x) for node in nodes)

    return {
        "last_gap": [max(map(whole, x)) / whole(solution) - 1 for x in iterates],
        "distance": [np.square(x - solution).sum(axis=1).mean() for x in iterates],
        "consensus": [np.square(x - x.mean(axis=0)).sum(axis=1).mean() for x in iterates],
    }


def _assert_curves(curve, expected):
    for name, values in expected.items():
        assert curve[name] == pytest.approx(values, rel=1e-7), name


@pytest.mark.parametrize(
    ("problem", "runtime"),
    [
        (_table(standardize=False), "sim"),
        (_table(standardize=False), "tcp"),
        (_own(solution=SOLUTION), "actors"),
    ],
)
def test_dsg_and_its_curves_equal_a_plain_loop(problem, runtime):
    seen = {}
    result = solve(
        problem,
        "ring:4",
        runtime=runtime,
        start=STARTS,
        rounds=37,
        callback=seen.__setitem__,
        **CONSTANT,
    )
    curve, expected = result.records["curve"], _plain_loop(37)
    assert list(seen) == curve["round"].tolist()
    assert len(seen) > 15
    for round_, x in [*seen.items(), (37, result.x), (37, result.z)]:
        assert x == pytest.approx(expected[round_], rel=1e-11)
    _assert_curves(curve, _curves_of([expected[round_] for round_ in seen]))
    assert curve["worst_gap"] == pytest.approx(curve["last_gap"])


@pytest.mark.parametrize(
    "options",
    [{}, {"isolate": True}, {"runtime": "actors"}, {"barrier": "none"}, {"varying": "cycle"}],
)
def test_the_curves_follow_the_iterate_and_not_the_average_in_the_tables_units(options):
    seen = {}
    options = {
        "runtime": "sim",
        "method": "qdsg",
        "rounds": 30,
        "callback": seen.__setitem__,
    } | options
    result = solve(_table(), "ring:4", **options)
    curve = result.records["curve"]
    assert seen[result.rounds] == pytest.approx(result.x)
    _assert_curves(curve, _curves_of([seen[round_] for round_ in curve["round"]]))
    assert curve["last_gap"][-1] < curve["worst_gap"][-1] / 2


def test_after_a_departure_the_curves_are_of_those_present(tmp_path):
    (tmp_path / "events.csv").write_text("round,event,node\n8,leave,3")
    seen, options = {}, CONSTANT | {"events": tmp_path / "events.csv", "rounds": 20}
    curve = solve(_table(), "ring:4", runtime="sim", callback=seen.__setitem__, **options).records[
        "curve"
    ]
    assert np.isnan(seen[20][3]).all()
    rest = np.linalg.lstsq(ROWS[0][:36], ROWS[1][:36])[0]
    before = _curves_of([x for round_, x in seen.items() if round_ <= 8])
    after = _curves_of([x[:3] for round_, x in seen.items() if round_ > 8], rest, range(3))
    _assert_curves(curve, {name: before[name] + after[name] for name in before})


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_a_callback_stops_the_run_at_its_round_and_it_resumes(runtime, tmp_path):
    options = CONSTANT | {"runtime": runtime, "start": STARTS, "rounds": 37, "out": tmp_path}
    problem = _own(solution=SOLUTION)
    stopped = solve(problem, "ring:4", callback=lambda round_, x: round_ >= 9 or [1], **options)
    assert (stopped.status, stopped.rounds, stopped.converged) == ("stopped", 10, False)
    assert "stopped by its callback" in (tmp_path / "report.html").read_text()
    solve(problem, "ring:4", resume=True, **options)
    curve, expected = netqdsg.load(tmp_path).records["curve"], _plain_loop(37)
    _assert_curves(curve, _curves_of([expected[round_] for round_ in curve["round"]]))
    with pytest.raises(RunError, match="The callback raised ZeroDivisionError"):
        solve(problem, "ring:4", runtime=runtime, callback=lambda round_, x: 1 / 0)


def test_a_solution_gives_a_target_and_a_wrong_one_a_warning():
    result = solve(_own(solution=SOLUTION), "ring:4", "tree", runtime="sim", target_gap=1e-6)
    assert (result.status, result.converged, result.warnings) == ("target", True, [])
    assert result.optimum == pytest.approx(np.square(ROWS[0] @ SOLUTION - ROWS[1]).sum())
    wrong = solve(_own(solution=SOLUTION + 0.1), "ring:4", "tree", runtime="sim")
    assert "not the optimum" in wrong.warnings[0]
    with pytest.raises(InputError, match="solution has length 2, and x has length 3"):
        solve(_own(dimension=3, solution=[1, 2]), "ring:4", runtime="sim")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_begins_at_the_start(method):
    """Nodes begin apart, and near the optimum."""
    simplex = method == "mirror-descent"
    problem = _table(simplex=simplex)
    best = [0, 0, 1] if simplex else SOLUTION
    near = best + np.abs(
        np.random.default_rng(1).normal(0, 1e-3, (1 if method == "tree" else 4, 3))
    )

    def distances(**options):
        result = solve(problem, "ring:4", method, runtime="sim", rounds=400, **options)
        return result.records["curve"]["distance"]

    cold, warm = distances(), distances(start=near)
    assert warm[0] < cold[0] / 2
    assert warm[-1] < max(2 * cold[-1], 1e-3)


def test_rows_that_differ_make_auto_leave_tree_out():
    result = solve(_table(), "ring:4", runtime="sim", start=STARTS)
    assert (result.method, result.converged) == ("admm", True)
    with pytest.raises(InputError, match="start from the same point"):
        solve(_table(), "ring:4", "tree", runtime="sim", start=STARTS)


def test_a_method_of_the_users_that_ignores_the_start_is_told(caplog):
    class Zeros(netqdsg.Method):
        def start(self):
            return {"x": np.zeros(self.local.shape)}

        def update(self, state, round_, sent, disagreement):
            return state

    with caplog.at_level(logging.WARNING, "netqdsg"):
        solve(_table(), "ring:4", Zeros, runtime="sim", rounds=1, start=SOLUTION)
    assert "ignores --start" in caplog.text


def test_a_start_may_be_a_result_a_folder_or_a_model_with_other_categories(tmp_path, no_plots):
    def table(name, wards):
        lines = [f"{x},{wards[n % len(wards)]},{y}" for n, (x, y) in enumerate(ROWS[0][:, :2])]
        (tmp_path / name).write_text("\n".join(["x,ward,y", *lines]))
        return Problem.from_table(tmp_path / name)

    old = solve(table("old.csv", "abc"), "ring:4", runtime="sim", out=tmp_path / "old")
    still = CONSTANT | {"step_size": 1e-300, "rounds": 1, "runtime": "sim"}
    for start in (old, tmp_path / "old", str(tmp_path / "old" / "model.json")):
        new = solve(table("new.csv", "abd"), "ring:4", start=start, **still).coefficients
        kept = {name: each for name, each in old.coefficients.items() if name != "ward=c"}
        assert new == pytest.approx(kept | {"ward=d": 0})
    with pytest.raises(InputError, match="The start lacks 'x1', 'x2', 'x3'"):
        solve(_table(), "ring:4", start=old, **still)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": [1, 2]}, "length 2, and the problem has 3 coefficients"),
        ({"start": np.zeros((3, 3))}, "there are 4 nodes"),
        ({"start": [1, 2, np.nan]}, "NaN"),
        ({"start": [[1], [1, 2]]}, "an array of numbers"),
        ({"start": "nowhere.json"}, "nowhere.json"),
        ({"start": [1, 2, 3], "range": "paper"}, "on the grid"),
        ({"step": "constant", "method": "admm"}, "no step schedule"),
        ({"partition": "dirichlet=0"}, "any number above 0"),
        ({"partition": "dirichlet=1"}, "needs classes"),
        ({"partition": "skewed"}, "shuffled, sorted"),
        ({"callback": "print"}, "a function"),
        ({"callback": asyncio.sleep}, "a plain def"),
    ],
)
def test_bad_options_are_refused_before_the_run(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        solve(_table(), "ring:4", runtime="sim", out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_method_whose_step_is_constant_anyway_takes_the_option():
    plain, told = (
        solve(_table(), "ring:4", "nids", runtime="sim", step=x) for x in (None, "constant")
    )
    assert plain.z.tobytes() == told.z.tobytes()


@pytest.mark.slow
def test_sites_refit_on_new_rows_from_their_model_in_fewer_bytes(stage):
    def fit(counts, line=""):
        write_sites(stage.folder, counts)
        leader = stage.coordinator(f"--sites --topology path:2 --loss poisson --overwrite {line}")
        for command in [leader, *[stage.worker(f"--node {n} --data site{n}.csv") for n in (0, 1)]]:
            command.ends(0)
        return stage.result()

    fit([200, 200])
    warm, cold = fit([200, 205], "--start out"), fit([200, 205])
    assert warm.coefficients == pytest.approx(cold.coefficients, rel=1e-3)
    assert warm.bytes.links < 0.9 * cold.bytes.links


def test_a_run_resumes_after_its_start_is_gone(stage):
    write_sites(stage.folder, [30])
    stage.start("run --data site0.csv --topology ring:3 --runtime sim --out first").ends(0)
    line = "run --data site0.csv --topology ring:3 --runtime sim --partition sorted --start first"
    stage.start(f"{line} --method qdsg --rounds 5 --out out").ends(0)
    (stage.folder / "first").rename(stage.folder / "moved")
    stage.finish().ends(0)
    assert "--partition sorted" in json.loads((stage.out / "result.json").read_text())["command"]


def _dealt(rule, seed=0):
    """Each node's count of each digit, read from its gradient at the start."""
    digits = datasets.load_digits().target
    problem = Problem.from_arrays(
        np.eye(10)[digits], digits + 1, intercept=False, standardize=False
    )
    options = CONSTANT | {"step_size": 1e-4, "rounds": 1, "partition": rule, "seed": seed}
    x = solve(problem, "ring:10", runtime="sim", **options).x
    counts = np.rint(x / 2e-4 / np.arange(1, 11)).astype(int)
    assert counts.sum(axis=0).tolist() == np.bincount(digits).tolist()
    return counts


def test_partitions_deal_every_row_once_with_the_skew_that_they_name():
    def skew(counts):
        return np.square(counts / counts.sum(axis=0)).sum(axis=0).mean()

    assert np.diag(_dealt("sorted")).min() > 165
    assert np.ptp(_dealt("shuffled").sum(axis=1)) == 1
    assert (_dealt("shuffled") != _dealt("shuffled", seed=1)).any()
    # The mean sum of a Dirichlet's squared shares is (α + 1) / (nα + 1).
    for concentration in (0.1, 0.3, 100):
        found = np.mean([skew(_dealt(f"dirichlet={concentration}", seed)) for seed in range(8)])
        assert found == pytest.approx((concentration + 1) / (10 * concentration + 1), rel=0.12)
    with pytest.raises(InputError, match="its own data already"):
        solve(_table(nodes=np.arange(48) % 4), runtime="sim", partition="sorted")


@pytest.mark.parametrize("count", [1, 2, 3, 8, 12, 16, 17])
def test_the_exponential_graph_is_the_circulant_of_the_powers_of_two(count):
    expected = nx.circulant_graph(count, [each for each in (1, 2, 4, 8, 16) if each < count])
    assert sorted(map(tuple, exponential(count).edges.tolist())) == sorted(
        map(tuple, map(sorted, expected.edges))
    )


def test_the_exponential_graph_runs_one_way_too():
    result = solve(_table(), "exponential:6", runtime="sim", directed=True)
    assert (result.method, result.converged) == ("push-pull", True)
