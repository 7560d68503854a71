"""`--mask` gives the pooled answer, together with other features, or is refused."""

import numpy as np
import pytest
import statsmodels.api as sm
from hosts_tables import write_sites
from scipy import sparse
from sklearn import datasets, linear_model

import netqdsg
from netqdsg import InputError, Problem, solve
from netqdsg.methods.tree.masked import MaskedTree

DIABETES = datasets.load_diabetes(return_X_y=True, scaled=False)
CANCER = datasets.load_breast_cancer(return_X_y=True)
LOGISTIC = {"loss": "logistic", "l2": 1.0}


def _masked(problem, topology="ring:8", runtime="sim", **options):
    return solve(problem, topology, runtime=runtime, mask=True, **options)


def _miss(result, expected):
    assert result.converged, result.warnings
    return np.linalg.norm(list(result.coefficients.values()) - expected) / np.linalg.norm(expected)


def _pooled(features, target, model):
    estimator = linear_model.LinearRegression()
    if model:
        estimator = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)
    estimator.fit(features, target)
    return np.append(estimator.coef_, estimator.intercept_)


def _tables(public_data):
    pixels, digit = datasets.load_digits(return_X_y=True)
    schools = sm.datasets.star98.load_pandas()
    yield *DIABETES, {}
    yield schools.exog.to_numpy(), (schools.endog.NABOVE / schools.endog.sum(axis=1)).to_numpy(), {}
    yield *CANCER, LOGISTIC
    yield pixels, (digit == 0) * 1, LOGISTIC
    for name in ("mushrooms", "a9a"):
        features, target = datasets.load_svmlight_file(public_data / "tables" / name)
        yield sparse.csr_array(features), target, LOGISTIC


@pytest.fixture
def gradient_bits(monkeypatch):
    """Of each gradient that a node sends, for each coordinate, with the checksum."""
    found, message = [], MaskedTree.message

    def counting(self, state, round_, link):
        if "gradient" in (sent := message(self, state, round_, link)):
            found.append(8 * len(sent["gradient"]) / state["x"].shape[1])
        return sent

    monkeypatch.setattr(MaskedTree, "message", counting)
    return found


@pytest.mark.slow
def test_six_real_tables_in_three_times_the_bytes(public_data, gradient_bits):
    ratios = []
    for features, target, model in _tables(public_data):
        problem = Problem.from_arrays(features, target, **model)
        result = _masked(problem)
        assert _miss(result, _pooled(features, target, model)) < 1e-4
        ratios.append(result.bytes.links / solve(problem, "ring:8", runtime="sim").bytes.links)
    assert np.exp(np.log(ratios).mean()) < 3
    assert 8 < max(gradient_bits) <= 20


@pytest.mark.parametrize("runtime", ["actors", "tcp", "udp"])
@pytest.mark.slow
def test_every_runtime_gives_the_same_bits_under_its_own_keys(runtime):
    problem = Problem.from_arrays(*CANCER, **LOGISTIC)
    result, simulated = _masked(problem, "grid:2x3", runtime), _masked(problem, "grid:2x3")
    assert (result.method, result.masked, result.to_json()["masked"]) == ("tree", True, True)
    assert _miss(result, _pooled(*CANCER, LOGISTIC)) < 1e-4
    assert (result.z.tobytes(), result.rounds) == (simulated.z.tobytes(), simulated.rounds)


def _variants():
    features, target = DIABETES
    wild = features * 10.0 ** np.linspace(-3, 3, 10)
    yield "lasso", features, target, {"l1": 2e4}
    yield "huber", features, target, {"loss": "huber", "huber_delta": 30}
    yield "poisson", features, target, {"loss": "poisson"}
    yield "three classes", features, np.digitize(target, [100, 200]), LOGISTIC
    yield "weights", features, target, {"sample_weight": np.arange(442) % 5}
    yield "sparse", sparse.csr_array(features * (features > 40)), target, {"l2": 1.0}
    yield "a repeated column", np.column_stack([features, features[:, 0]]), target, {}
    yield "an exact fit", features, features @ np.arange(1, 11), {}
    yield "wild units", wild, 1e12 * target, {"standardize": False}
    yield "tiny units", features, 1e-15 * target, {"standardize": False}


@pytest.mark.parametrize("variant", list(_variants()), ids=lambda each: each[0])
def test_other_problems_reach_the_central_optimum(variant):
    _, features, target, model = variant
    result = _masked(Problem.from_arrays(features, target, **model), "path:5")
    assert result.converged, result.warnings
    assert result.relative_gap < 1e-6


class _Bowl:
    dimension = 3

    def __init__(self, node, nodes=None):
        self.centre = np.array([node, 1e3, -(node**2)])

    def value(self, x):
        return 1e25 * np.square(x - self.centre).sum() - 1e30

    def subgradient(self, x):
        return 2e25 * (x - self.centre)


def test_objectives_of_the_users_own_at_any_size():
    result = _masked(Problem.from_objectives([_Bowl(node) for node in range(4)]), "star:4")
    assert _miss(result, np.array([1.5, 1e3, -3.5])) < 1e-4


def test_a_fixed_width_is_kept_and_one_too_narrow_is_refused(gradient_bits):
    problem = Problem.from_arrays(*DIABETES)
    assert _miss(_masked(problem, bits=5), _pooled(*DIABETES, {})) < 1e-4
    assert set(gradient_bits) == {8 * (7 + 4) / 11}
    with pytest.raises(InputError, match="give --bits 5 or more"):
        _masked(problem, bits=4)


def test_a_total_that_wraps_is_noticed_and_asked_for_again(monkeypatch, gradient_bits):
    problem = Problem.from_arrays(*CANCER, **LOGISTIC)
    _masked(problem)
    usual = len(gradient_bits)
    monkeypatch.setattr("netqdsg.methods.tree.collector._MARGIN", 0.01)
    assert _miss(_masked(problem), _pooled(*CANCER, LOGISTIC)) < 1e-4
    assert len(gradient_bits) - usual > 1.5 * usual


def test_standard_errors_and_held_out_scores_are_totals(tmp_path):
    features, target = DIABETES
    result = _masked(Problem.from_arrays(features, target), "path:4", standard_errors=True)
    expected = sm.OLS(target, sm.add_constant(features, prepend=False)).fit().bse
    assert list(result.standard_errors.values()) == pytest.approx(expected, rel=1e-8)

    doubled = Problem.from_arrays(np.column_stack([features, features[:, 0]]), target)
    result = _masked(doubled, standard_errors=True, test_fraction=0.2, out=tmp_path)
    assert np.flatnonzero(np.isnan(list(result.standard_errors.values()))).tolist() == [0, 10]
    plain = solve(doubled, "ring:8", runtime="sim", test_fraction=0.2)
    assert (result.test.r2, result.test.nodes) == (pytest.approx(plain.test.r2), {})
    assert netqdsg.load(tmp_path).masked
    page = (tmp_path / "report.html").read_text()
    assert "by node" not in page
    assert "masked parts" in page


@pytest.mark.parametrize("mask", [False, True])
def test_overdispersed_counts_get_a_warning_with_the_right_factor(mask):
    random = np.random.default_rng(0)
    features = random.normal(size=(400, 2))
    means = np.exp(1 + features @ [0.5, -0.3])

    def warnings(counts, **options):
        problem = Problem.from_arrays(features, counts, loss="poisson")
        return solve(problem, "ring:4", runtime="sim", mask=mask, **options).warnings

    spread = random.poisson(means * random.gamma(1, size=400))
    fit = sm.GLM(spread, sm.add_constant(features), sm.families.Poisson()).fit(scale="X2")
    (warning,) = warnings(spread, standard_errors=True)
    assert "overdispersed" in warning
    assert f"standard errors by {fit.scale**0.5:.3g}." in warning
    assert not warnings(spread)
    assert not warnings(random.poisson(means), standard_errors=True)


@pytest.mark.slow
def test_a_run_resumes_from_any_round_to_the_same_bits(tmp_path, no_plots):
    problem = Problem.from_arrays(*DIABETES, loss="huber", huber_delta=30)
    whole = _masked(problem, "path:5")
    # Each place in an iteration, during the exchange of keys and after it.
    for rounds in (1, 2, 3, 4, 5, 7, 10, 11, 12, 13, 22):
        out = tmp_path / str(rounds)
        _masked(problem, "path:5", rounds=rounds, out=out)
        result = solve(problem, "path:5", runtime="sim", rounds=999, out=out, resume=True)
        assert result.masked
        assert result.z.tobytes() == whole.z.tobytes()
    with pytest.raises(InputError, match="cannot change on resuming"):
        solve(problem, "path:5", runtime="sim", mask=False, out=out, resume=True)


@pytest.mark.slow
def test_a_comparison_has_masked_runs_and_skips_the_methods_that_cannot_be(stage):
    write_sites(stage.folder, [40])
    command = stage.start(
        "compare --data site0.csv --mask --method tree,admm --topology ring:4 --processes 1 --json"
    )
    command.ends(0, "cannot protect admm")
    (run,) = command.json["runs"]
    runs = {"plain": {"method": "tree"}, "masked": {"mask": True}}
    options = {"target_gap": run["target_gap"], "processes": 1}
    best = netqdsg.compare(
        Problem.from_table(stage.folder / "site0.csv"), "ring:4", runs=runs, **options
    ).best
    assert run["link_bytes"] == best["masked"]["link_bytes"] > best["plain"]["link_bytes"]


def _events(folder, *lines):
    (folder / "events.csv").write_text("\n".join(["round,event,node,peer", *lines]))
    return folder / "events.csv"


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_nodes_and_links_may_come_and_go(tmp_path, runtime):
    events = _events(
        tmp_path, "9,down,0,1", "15,up,0,1", "30,leave,0,", "47,join,0,", "66,leave,3,"
    )
    nodes = np.arange(442) % 6
    problem = Problem.from_arrays(*DIABETES, nodes=nodes)
    result = _masked(problem, "ring:6", runtime, events=events)
    assert _miss(result, _pooled(*(each[nodes != 3] for each in DIABETES), {})) < 1e-4


class _Renamed(netqdsg.get_method("tree")):
    pass


class _Changed(netqdsg.get_method("tree")):
    def output(self, state):
        return state["x"]


def test_a_subclass_is_masked_only_if_it_changes_nothing():
    problem = Problem.from_arrays(*DIABETES)
    assert _masked(problem, method=_Renamed).bytes == _masked(problem).bytes
    with pytest.raises(InputError, match="cannot protect"):
        _masked(problem, method=_Changed)


@pytest.mark.parametrize(
    ("topology", "model", "options", "cause"),
    [
        ("ring:4", {}, {"method": "admm"}, "cannot protect admm"),
        ("ring:4", {}, {"method": "qdsg"}, "cannot protect qdsg"),
        ("ring:4", {"loss": "absolute"}, {}, "not smooth"),
        ("ring:4", {"box": (0, 1)}, {}, "takes no --box"),
        ("ring:4", {}, {"varying": "matching"}, "under --varying"),
        ("ring:4", {}, {"barrier": "none"}, "under --barrier none"),
        ("ring:4", {}, {"directed": True}, "under --directed"),
        ("ring:4", {}, {"quantizer": "none"}, "leave --quantizer out"),
        ("path:2", {}, {}, "needs 3 nodes with data"),
        ("ring:4", {"nodes": np.arange(442) % 2}, {}, "only 2 such nodes"),
        ("ring:4", {}, {"events": ["5,leave,0,", "9,leave,1,"]}, "round 9: --mask needs 3 nodes"),
        ("path:8", {}, {"events": ["5,down,3,4", "9,up,3,4"]}, "round 5: .* in one piece"),
    ],
)
def test_what_masks_cannot_protect_is_refused(tmp_path, topology, model, options, cause):
    if "events" in options:
        options = {"events": _events(tmp_path, *options["events"])}
    with pytest.raises(InputError, match=cause):
        _masked(Problem.from_arrays(*DIABETES, **model), topology, **options)
