"""A model leaves its run, and is applied to new rows."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hosts_threads import fit_at_sites
from sklearn.metrics import r2_score

from netqdsg import InputError, Problem, load, solve
from netqdsg.cli.main import _status
from netqdsg.inputs.schema.schema import Schema

RELEASE = Path(__file__).parents[1] / "formats" / "release-1"
EXPORTS = Path(__file__).parents[1] / "inputs" / "exports"
WARDS = "x,ward,y\n1,east,1\n2,east,2\n1,north,11\n2,north,12\n1,west,6\n5,west,10\n"
pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture
def netqdsg(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that has these files, and gives its output and its notes."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, **files):
        for stem, text in files.items():
            Path(f"{stem}.csv").write_text(text)
        monkeypatch.setattr(sys, "argv", ["netqdsg", *line.split()])
        found, printed = _status(), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def fit(netqdsg, options="", table=WARDS):
    netqdsg(f"run --runtime sim --topology ring:2 --data t.csv --out run {options}", t=table)


def test_a_model_file_alone_predicts_rows_in_any_order_of_columns(netqdsg):
    fit(netqdsg)
    Path("run/model.json").rename("model.json")
    shutil.rmtree("run")
    saved = json.loads(Path("model.json").read_text())
    assert (saved["format"], saved["base_categories"]) == (1, {"ward": "east"})
    Path("model.json").write_text(json.dumps(saved, sort_keys=True))
    new = "Ward,id,y,X\nwest,a,9,3\neast,b,,7\nnorth,c,10,0\n"
    printed = netqdsg("predict model.json --data new.csv --out p.csv --json", new=new)
    assert pd.read_csv("p.csv").prediction.tolist() == pytest.approx([8, 7, 10])
    summary = json.loads(printed.out)
    assert (summary["rows"], summary["r2"]) == (3, pytest.approx(r2_score([9, 10], [8, 10])))


def test_what_the_model_cannot_judge_is_never_a_silent_zero(netqdsg):
    fit(netqdsg, "--missing -9")
    new = "x,ward\n1,south\n2,west\n-9,west\n3,\n"
    notes = netqdsg("predict run --data new.csv --out p.csv", new=new).err
    assert pd.read_csv("p.csv").prediction.tolist() == pytest.approx(
        [np.nan, 7, np.nan, np.nan], nan_ok=True
    )
    assert "from line 2: the fit never saw 'south' in 'ward'" in notes
    assert "from line 4: 'x' is missing" in notes
    assert "from line 5: 'ward' is missing" in notes
    assert "needs 'ward'" in netqdsg("predict run --data new.csv", 2, new="x,y\n1,2\n").err
    assert (
        "needs a number" in netqdsg("predict run --data new.csv", 2, new="x,ward\nlow,west\n").err
    )
    assert "No row can be" in netqdsg("predict run --data new.csv", 2, new="x,ward\n1,up\n").err
    assert "more than predictions" in netqdsg("predict run --data t.csv --out t.csv", 2).err
    assert Path("t.csv").read_text() == WARDS
    with pytest.warns(UserWarning, match="never saw 'south'"):
        found = load("run").predict(pd.DataFrame({"x": [1, 2], "ward": ["south", "west"]}))
    assert found == pytest.approx([np.nan, 7], nan_ok=True)


def test_new_rows_are_filled_as_the_fitted_ones_were(netqdsg):
    fit(netqdsg, "--impute mean", WARDS + ",east,2\n2,,22\n")
    printed = netqdsg("predict run --data new.csv", new="x,ward\n,west\n4,NA\n")
    assert list(map(float, printed.out.split()[1:])) == pytest.approx([7, 24])


@pytest.mark.parametrize(
    ("labels", "options", "predicted"),
    [
        (["-1", "1", "1"], "", [-1, 1]),
        (["=no", "yes", "yes"], "--positive =no", ["'=no", "yes"]),
        (["0", "2", "5"], "--positive >0", ["<=0", ">0"]),
        (["a", "b", "c"], "--positive b,c", ["a", "b or c"]),
    ],
)
def test_two_classes_get_the_chance_of_the_positive_one(netqdsg, labels, options, predicted):
    rows = "".join(
        f"{x},{labels[n]}\n" for x, n in [(0, 0)] * 3 + [(0, 1), (1, 0)] + [(1, 1), (1, 2)] * 2
    )
    fit(netqdsg, f"--loss logistic {options}", "x,y\n" + rows)
    summary = json.loads(netqdsg("predict run --data t.csv --out p.csv --json").out)
    written, chances = pd.read_csv("p.csv").iloc[[0, -1]], np.array([1 / 4, 4 / 5])
    assert written.prediction.tolist() == predicted
    assert written.probability.tolist() == pytest.approx(
        1 - chances if "=no" in options else chances, rel=1e-3
    )
    assert summary["accuracy"] == pytest.approx(7 / 9)


def test_held_out_rows_are_scored_and_take_no_part_in_the_fit():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, 60))
    # With a column for each row and a ridge, a row that was held out keeps a coefficient of 0.
    features, nodes = np.column_stack([np.eye(60), x]), np.repeat(list("abc"), [10, 20, 30])
    features[::7, -1] = np.nan
    problem = Problem.from_arrays(features, x + y, nodes=nodes, l2=1, impute="mean")
    result, again, other = (
        solve(problem, runtime="sim", test_fraction=0.3, seed=n) for n in (1, 1, 2)
    )
    held = np.abs(result.z[0, :60]) < 1e-4
    assert (result.rows, result.test.rows, held.sum()) == (42, 18, 18)
    assert result._model.schema.means["x61"] == pytest.approx(np.nanmean(features[~held, -1]))
    assert result.test == again.test != other.test
    predicted = result.predict(features)
    assert result.r2 == pytest.approx(r2_score((x + y)[~held], predicted[~held]))
    assert result.test.r2 == pytest.approx(r2_score((x + y)[held], predicted[held]))
    for node, count in zip("abc", (3, 6, 9), strict=True):
        own = held & (nodes == node)
        assert result.test.nodes[node] == {
            "rows": count,
            "r2": pytest.approx(r2_score((x + y)[own], predicted[own])),
        }


def test_a_data_frame_with_text_is_fitted_as_its_file_is(tmp_path):
    (tmp_path / "t.csv").write_text(WARDS + "3,,4\n,west,5\n7,east,9\n")
    frame = pd.read_csv(tmp_path / "t.csv").astype({"ward": "category"})
    for impute in (None, "mean"):
        problems = (
            Problem.from_table(tmp_path / "t.csv", impute=impute),
            Problem.from_arrays(frame[["x", "ward"]], frame.y, impute=impute),
        )
        of_file, of_frame = (solve(each, "ring:2", runtime="sim") for each in problems)
        assert of_frame._model.to_json() == of_file._model.to_json()
    assert (
        of_frame.predict(frame).tolist()
        == of_frame.predict(frame[["x", "ward"]].to_numpy()).tolist()
    )
    with pytest.raises(InputError, match="2 columns, 'x', 'ward'"):
        of_frame.predict(np.ones((2, 3)))


def test_each_file_is_a_node_and_the_run_resumes(netqdsg):
    line = "run --runtime sim --data a.csv --data b.csv --weight-column w --test-fraction 0.25"
    a, b = "x,w,y\n1,1,3\n2,2,5\n3,0,99\n", "y,w,x\n9,1,4\n11,3,5\n13,1,6\n15,1,7\n"
    netqdsg(f"{line} --target y --out run --rounds 2", a=a, b=b)
    netqdsg("resume run --rounds 1000 --standard-errors")
    result = load("run")
    assert (result.node.tolist(), result.records["nodes"]["rows"].tolist()) == (["a", "b"], [2, 3])
    assert result.coefficients == pytest.approx({"x": 2, "intercept": 1})
    assert result.standard_errors == pytest.approx({"x": 0, "intercept": 0}, abs=1e-6)


def test_runs_of_release_1_predict_where_they_hold_enough(netqdsg):
    old = load(RELEASE / "sites")
    rows = pd.read_csv(RELEASE / "site0.csv")
    expected = rows[list(old.coefficients)[:-1]] @ old.z.mean(axis=0)[:-1] + old.z[:, -1].mean()
    printed = netqdsg(f"predict {RELEASE}/sites --data {RELEASE}/site0.csv")
    assert list(map(float, printed.out.split()[1:])) == pytest.approx(expected.tolist())
    assert "did not converge" in printed.err

    fit(netqdsg)
    Path("run/model.json").unlink()
    assert "without its base categories" in netqdsg("predict run --data t.csv", 2).err
    netqdsg("resume run")
    assert "R² 1.0000" in netqdsg("predict run --data t.csv").err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 3', "upgrade netqdsg"),
        ('"ward=west"', '"ward=south"', "lacks 'ward=west'"),
        ('"quadratic"', '"cubic"', "no loss"),
        ('"quadratic"', "null", "is damaged"),
        ('"format": 1', '"format": "1"', "where 1 belongs"),
        ('"columns"', '"rows"', "list of"),
        ("{", "[", "not valid JSON"),
    ],
)
def test_a_damaged_model_is_refused(netqdsg, old, new, message):
    fit(netqdsg)
    Path("model.json").write_text(Path("run/model.json").read_text().replace(old, new))
    assert message in netqdsg("predict model.json --data t.csv", 2).err


@pytest.mark.parametrize("absent", ["east", "south"])
def test_a_category_that_no_fitted_row_had_is_as_good_as_unseen(netqdsg, absent):
    wards = ["east", "north", "west"] + ["south"] * (absent == "south")
    Path("schema.json").write_text(
        json.dumps({"target": "y", "columns": ["x", "ward"], "categories": {"ward": wards}})
    )
    fit(
        netqdsg,
        "--schema schema.json",
        "".join(x for x in WARDS.splitlines(True) if absent not in x),
    )
    assert f"No fitted row has '{absent}'" in load("run").warnings[0]
    printed = netqdsg("predict run --data new.csv", new=f"x,ward\n1,{absent}\n2,west\n")
    assert (printed.out.split()[1], float(printed.out.split()[2])) == ('""', pytest.approx(7))


def test_without_a_header_an_empty_first_column_keeps_its_place(netqdsg):
    fit(netqdsg, "--impute mean", "1,2,21\n3,1,13\n2,5,52\n2,2,22\n")
    printed = netqdsg("predict run --data new.csv", new=",7,0\n,8,0\n")
    assert list(map(float, printed.out.split()[1:])) == pytest.approx([72, 82])


def test_booleans_carry_between_files_and_frames(netqdsg):
    fit(netqdsg, table="x,ill,y\n1,True,11\n2,False,2\n3,True,13\n5,False,5\n")
    frame = pd.read_csv("t.csv").assign(wait=pd.to_timedelta([1, 2, 3, None], "h"))
    assert load("run").predict(frame) == pytest.approx(frame.y)
    solve(Problem.from_arrays(frame[["x", "ill"]], frame.y), "ring:2", runtime="sim", out="frame")
    assert "R² 1.0000" in netqdsg("predict frame --data t.csv").err
    with pytest.warns(UserWarning, match="'x' is missing"):
        found = load("frame").predict(np.ma.masked_equal([[9.0, 1], [2, 1]], 9))
    assert found == pytest.approx([np.nan, 12], nan_ok=True)


def test_a_word_among_a_thresholds_numbers_is_not_scored(netqdsg):
    fit(netqdsg, "--loss logistic --l2 0.1 --positive >0", "x,y\n1,0\n2,0\n8,1\n9,3\n")
    printed = netqdsg("predict run --data new.csv --json", new="x,y\n9,pending\n9,2\n8,2\n")
    assert [json.loads(printed.out)[key] for key in ("accuracy", "scored")] == [1, 2]


def test_every_line_of_a_regular_file_gets_its_own_row(netqdsg):
    fit(netqdsg, "--impute mean --not-missing NA", WARDS.replace("west", "NA"))
    netqdsg(
        "predict run --data new.csv --out p.csv",
        new="id,x,ward\n1,5,NA\n#2,6,east\n,,\n3,,north\nCy,,\n",
    )
    assert pd.read_csv("p.csv").prediction.tolist() == pytest.approx(
        [10, 6, np.nan, 12, np.nan], nan_ok=True
    )


def test_one_feature_needs_only_one_column(netqdsg):
    fit(netqdsg, table="x,y\n1,3\n2,5\n4,9\n")
    printed = netqdsg("predict run --data new.csv", new="x\n10\n3\n")
    assert list(map(float, printed.out.split()[1:])) == pytest.approx([21, 7])


SOILS = {"soil=clay": 20.3266, "soil=loam": 29.9196, "soil=sand": 12.6878}


def test_without_an_intercept_the_first_text_column_keeps_every_category(netqdsg, tmp_path):
    table = (EXPORTS / "no_intercept_factor.csv").read_text()
    fit(netqdsg, "--no-intercept", table)
    head, *rows = table.splitlines(True)
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for file, has_clay in zip(files, (True, False), strict=True):
        file.write_text(head + "".join(row for row in rows if ("clay" in row) == has_clay))
    at_sites, models = fit_at_sites(files, intercept=False)
    for result in (load("run"), at_sites):
        assert {name: result.coefficients[name] for name in SOILS} == pytest.approx(SOILS, abs=2e-4)
        assert (result.objective, result.warnings) == (pytest.approx(1.0730, abs=1e-4), [])
    models[1].save(tmp_path / "site.json")
    assert models[1].to_json()["format"] == 2, "so that an earlier release asks for an upgrade"
    for model in ("run", "site.json"):
        printed = netqdsg(f"predict {model} --data new.csv", new="soil,water\nclay,0\nsand,0\n")
        assert list(map(float, printed.out.split()[1:])) == pytest.approx([20.3266, 12.6878], 1e-5)

    frame = pd.DataFrame({"same": "x", "a": list("ppqqpq"), "b": list("uvuvuu")})
    problem = Problem.from_arrays(frame, [1, 2, 3, 4, 1, 3], intercept=False)
    found = solve(problem, "ring:2", runtime="sim").coefficients
    assert found == pytest.approx({"a=p": 1, "a=q": 3, "b=v": 1}, abs=1e-5)


def test_a_run_that_began_with_a_base_and_no_intercept_resumes_and_predicts(netqdsg, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(Schema, "for_model", lambda schema, *_: schema)
        fit(netqdsg, "--no-intercept --rounds 1")
    netqdsg("resume run --rounds 1000")
    assert list(load("run").coefficients) == ["x", "ward=north", "ward=west"]
    printed = netqdsg("predict run --data new.csv", new="x,ward\n2,east\n2,west\n")
    assert list(map(float, printed.out.split()[1:])) == pytest.approx([2, 7])


@pytest.mark.parametrize("first", ["shop", "adverts"])
def test_a_total_row_keeps_its_place_and_is_not_scored(netqdsg, first):
    fit(netqdsg, "--features adverts,staff", (EXPORTS / "predict_train.csv").read_text())
    new = (EXPORTS / "predict_total_row.csv").read_text()
    if first == "adverts":
        new = re.sub(r"(?m)^shop[ a-z]*,|,157", "", new)
    found = json.loads(netqdsg("predict run --data new.csv --out p.csv --json", new=new).out)
    assert (found["scored"], found["r2"]) == (6, pytest.approx(0.8940, abs=5e-5))
    assert found["rows"] == len(pd.read_csv("p.csv")) == 7
    assert "from line 8: a fit skips such totals" in found["notes"][0]
