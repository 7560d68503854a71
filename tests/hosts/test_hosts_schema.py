"""Sites agree on one schema, and their fit is that of the pooled rows."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hosts_threads import fit_at_sites
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression, Ridge

from netqdsg import InputError, Problem, solve
from netqdsg.results.predictions import predict_array

CASES = {
    "east_west": "x,ward,y\n1,east,1\n2,east,2\n3,east,3\n1,west,6\n2,west,7\n3,west,8\n",
    "north_west": "x,ward,y\n1,north,11\n2,north,12\n3,north,13\n1,west,6\n2,west,7\n3,west,8\n",
    "all_wards": "x,ward,y\n1,east,1\n2,east,2\n1,north,11\n2,north,12\n1,west,6\n2,west,7\n",
    "women": "x,sex,y\n1,F,1\n2,F,2\n3,F,3\n",
    "men": "x,sex,y\n4,M,14\n5,M,15\n6,M,16\n",
    "plain": "x,y\n1,2\n2,4\n3,6\n4,8\n",
    "grades": "x,y\n1,2\n2,4\n3,6\n4,6\n",
    "huge": "x,y\n1,2\n2,4\n3,6\n1e200,8\n",
}
WARDS = {"x": 1, "ward=north": 10, "ward=west": 5, "intercept": 0}


@pytest.fixture
def files(tmp_path):
    def write(*tables):
        paths = [tmp_path / f"site{node}.csv" for node in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            path.write_text(CASES.get(table, table))
        return paths

    return write


@pytest.mark.parametrize(
    ("pair", "expected"),
    [
        (("east_west", "north_west"), WARDS),
        (("all_wards", "east_west"), WARDS),
        (("women", "men"), {"x": 1, "sex=M": 10, "intercept": 0}),
    ],
)
def test_categories_are_the_union_of_all_sites(files, pair, expected):
    result, _ = fit_at_sites(files(*pair))
    dealt = solve(Problem.from_table(files(*pair)), runtime="sim")
    for each in (result, dealt):
        assert each.coefficients == pytest.approx(expected, abs=1e-6)
        assert (each.converged, each.r2) == (True, pytest.approx(1))
    assert dealt.node.tolist() == ["site0", "site1"]


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (("plain", "huge"), {}, "At node '1': The column 'x' has numbers too large"),
        (("plain", "x,y\n1,2\n3,inf\n"), {}, "At node '1': Line 3 has a faulty cell in 'y'"),
        (("plain", "x,y\n1,2\n2.o,3\n4,5\n"), {}, "At node '1': Line 3 has a faulty cell in 'x'"),
        (("plain", "x,y\nlow,2\nhigh,3\nlow,4\n"), {}, "text at node '1' and numbers at node '0'"),
        (("plain", "y,x\n1,2\n3,5\n"), {}, "node '1' predicts 'x', not 'y'"),
        (("plain", "x,y\n1,-2\n3,5\n"), {"loss": "poisson"}, "At node '1'.*some below"),
        (("grades", "grades"), {"loss": "hinge"}, "two classes"),
        (("grades", "grades"), {"loss": "hinge", "positive": "3"}, "names '3', but"),
        (("plain", "plain"), {"target": "z"}, "At node '.': .*no column 'z'"),
        (("x,y\n1,\n,2\n", "x,y\n,3\n,4\n"), {}, "Every row has a missing cell"),
    ],
)
def test_sites_get_the_checks_of_pooled_rows(files, tables, options, message):
    with pytest.raises(InputError, match=message):
        fit_at_sites(files(*tables), **options)


def _random_table(random, count):
    frame = pd.DataFrame(
        {
            "dose": random.normal(50, 10, count).round(2),
            "ward": random.choice(list("abcd"), count, p=[0.5, 0.3, 0.15, 0.05]),
            "age": random.integers(20, 80, count).astype(float),
            # At a site that has only the first two, these look like numbers.
            "stage": random.choice(
                ["1", "2", "x", "y", "z"], count, p=[0.08, 0.08, 0.3, 0.3, 0.24]
            ),
        }
    )
    signal = frame.dose / 10 + 2 * (frame.ward == "b") - frame.age / 20 + random.normal(size=count)
    for name in frame:
        frame.loc[random.random(count) < 0.1, name] = None
    return frame.assign(name=[f"person {n}" for n in range(count)], y=signal.round(3))


def _by_pandas(frame, impute, estimator, labels):
    features = frame.drop(columns=["name", "y"])
    if impute:
        features = features.fillna(features.mean(numeric_only=True)).fillna("~missing")
    features = pd.get_dummies(features.dropna(), drop_first=True).astype(float)
    estimator.fit(features, frame.y[features.index])
    return features.index, (estimator.predict_proba if labels else estimator.predict)(features)


@pytest.mark.slow
@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**32),
    cuts=st.sets(st.integers(1, 59), min_size=1, max_size=3),
    order=st.sampled_from(["name", "ward", "stage", "dose", "y"]),
    impute=st.booleans(),
    classes=st.sampled_from([0, 0, 2, 3]),
)
def test_any_split_predicts_as_the_pooled_table(
    tmp_path_factory, seed, cuts, order, impute, classes
):
    """Sorting first leaves sites that lack a category, or have a constant or an empty column."""
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("sites")
    frame = _random_table(random, 60).sort_values(order, ignore_index=True)
    options = {"target": "y", "l2": 1.0, "impute": "mean" if impute else None}
    estimator = Ridge(0.5)
    if classes:
        frame["y"] = pd.qcut(frame.y, classes, labels=list("pqr")[:classes]).astype(str)
        options["loss"] = "logistic"
        estimator = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    paths = [folder / f"{node}.csv" for node in range(len(cuts) + 1)]
    for path, rows in zip(paths, np.split(np.arange(60), sorted(cuts)), strict=True):
        frame.loc[rows, random.permutation(frame.columns)].to_csv(path, index=False)
    frame.to_csv(folder / "all.csv", index=False)

    result, models = fit_at_sites(paths, **options)
    pooled = solve(Problem.from_table(folder / "all.csv", **options), "ring:3", runtime="sim")
    used, expected = _by_pandas(frame, impute, estimator, classes)
    assert (result.converged, result.rows) == (True, len(used))
    for model in (pooled._model, result._model, *models):
        found = predict_array(model, frame.loc[used])
        np.testing.assert_allclose(found.chances if classes else found.values, expected, atol=2e-3)


def test_weights_imputing_and_holding_out_give_the_bits_of_the_pooled_rows(tmp_path):
    random = np.random.default_rng(3)
    frame = _random_table(random, 150).assign(w=random.integers(0, 4, 150))
    paths = [tmp_path / f"{node}.csv" for node in range(3)]
    for node, path in enumerate(paths):
        frame[50 * node : 50 * node + 50].to_csv(path, index=False)
    table = {"target": "y", "weight_column": "w", "impute": "mean"}
    run = {"test_fraction": 0.3, "seed": 4, "standard_errors": True}
    result, _ = fit_at_sites(paths, **table, **run)
    pooled = solve(Problem.from_table(paths, **table), "path:3", runtime="sim", **run)
    assert result.z.tobytes() == pooled.z.tobytes()
    assert result.bytes.links == pooled.bytes.links
    assert result.standard_errors == pytest.approx(pooled.standard_errors, rel=1e-9)
    assert (result.r2, result.test.r2) == pytest.approx((pooled.r2, pooled.test.r2))
    for node, scores in pooled.test.nodes.items():
        assert result.test.nodes[node] == pytest.approx(scores)


def test_a_site_that_loses_every_row_is_named_with_the_reason(files, caplog):
    paths = files("x,z,y\n1,2,3\n2,1,5\n4,4,6\n3,7,1\n", "x,z,y\n1,,2\n5,,9\n")
    with caplog.at_level(logging.INFO, "netqdsg"):
        result, _ = fit_at_sites(paths)
    assert "At node '1' (site1.csv): 0 of 2 rows in use. Dropped 2 of 2 rows" in caplog.text
    assert "(2 in 'z')" in caplog.text
    assert "Only 0 of the 2 rows of node '1'" in result.warnings[0]
    assert result.records["nodes"]["rows_read"].tolist() == [4, 2]
    expected = sm.OLS([3, 5, 6, 1], [[1, 2, 1], [2, 1, 1], [4, 4, 1], [3, 7, 1]]).fit().params
    assert list(result.coefficients.values()) == pytest.approx(expected)


def test_each_site_may_spell_its_positive_class_and_its_gaps_in_its_own_way(files):
    paths = files("x,y\n1,no\n2,yes\n-9,yes\n3,no\n", "X,Y\n4,2\n5,0\n6,1\n2,0\n")
    own = [{"positive": "yes", "missing": ["-9"], "impute": "mean"}, {"positive": ">0"}]
    result, models = fit_at_sites(paths, own, loss="logistic")
    x = np.array([1, 2, 23 / 7, 3, 4, 5, 6, 2])
    expected = sm.Logit([0, 1, 1, 0, 1, 0, 1, 0], np.column_stack([x, x**0])).fit(disp=0).params
    assert list(result.coefficients.values()) == pytest.approx(expected, rel=1e-3)
    assert [model.schema.positive for model in models] == ["yes", ">0"]


def test_a_schema_file_sets_the_base_and_refuses_other_values_without_quoting_them(files, tmp_path):
    schema = {
        "target": "y",
        "columns": ["x", "Ward"],
        "categories": {"Ward": ["west", "east", "north"]},
    }
    (file := tmp_path / "schema.json").write_text(json.dumps(schema))
    paths = files("east_west", "north_west")
    expected = {"x": 1, "Ward=east": -5, "Ward=north": 5, "intercept": 5}
    assert fit_at_sites(paths, schema=file)[0].coefficients == pytest.approx(expected)
    pooled = solve(Problem.from_table(paths, schema=file), runtime="sim")
    assert pooled.coefficients == pytest.approx(expected)
    with pytest.raises(InputError, match="At node '1': Line 3 has a value of 'Ward'") as refusal:
        fit_at_sites(files("east_west", "x,ward,y\n1,west,6\n2,oncology,7\n"), schema=file)
    assert "oncology" not in str(refusal.value)


def test_libsvm_sites_may_lack_indices(files):
    paths = files("3 1:1\n5 1:1 2:1\n6 1:2 2:0.5\n", "8 3:1\n1 1:0\n12 1:1 2:1 3:1\n")
    expected = {"1": 2, "2": 2, "3": 7, "intercept": 1}
    assert fit_at_sites(paths)[0].coefficients == pytest.approx(expected)


def test_numbers_with_a_unit_are_judged_over_all_sites(files):
    tables = (
        "x,dose,y\n" + "".join(f"{n},{low + n % 3}mg,{2 * n}\n" for n in range(9)) for low in (1, 4)
    )
    assert list(fit_at_sites(files(*tables))[0].coefficients) == ["x", "intercept"]


@pytest.mark.parametrize(("alphabets", "kept"), [(("a", "a"), 11), (("a", "b"), 0)])
def test_a_category_that_sites_share_counts_once(files, alphabets, kept):
    """In 40 rows, 12 values are categories and 24 are free text."""
    tables = (
        "x,ward,y\n" + "".join(f"{n % 7},{first}{chr(97 + n % 12)},{n % 5}\n" for n in range(20))
        for first in alphabets
    )
    result, _ = fit_at_sites(files(*tables))
    assert sum(name.startswith("ward=") for name in result.coefficients) == kept


def test_a_site_whose_labels_are_all_a_dash_keeps_its_rows(files):
    paths = files("x,y\n1,-\n2,-\n4,-\n", "x,y\n3,+\n5,+\n1,+\n")
    assert fit_at_sites(paths, [{"positive": "+"}] * 2, loss="logistic")[0].rows == 6


def test_under_a_schema_a_category_that_no_site_has_is_noted_and_labels_are_never_listed(
    files, tmp_path
):
    schema = {
        "target": "y",
        "columns": ["x", "ward"],
        "categories": {"ward": ["east", "west", "icu"]},
    }
    (file := tmp_path / "schema.json").write_text(json.dumps(schema))
    paths = files("east_west", "east_west")
    with pytest.warns(UserWarning, match="'ward=icu' is 0"):
        fit_at_sites(paths, schema=file)[0].predict(pd.DataFrame({"x": [1], "ward": ["icu"]}))
    with pytest.raises(InputError, match='must have "classes"'):
        fit_at_sites(paths, schema=file, loss="logistic")
