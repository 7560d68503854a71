"""What a comparison's plots show, and its files."""

import csv
import io

import numpy as np
import pandas
import pytest
from compare_cases import PROBLEM, Descent, compare
from matplotlib.figure import Figure

import netqdsg

pytestmark = pytest.mark.filterwarnings("error")
LABELS = ["=1+1", "_$\\oops{$", "<script>[red]\x1b[2J", '../東京, "a"\nb']


def test_a_line_is_the_best_settings_median_in_a_band_of_the_seeds(tmp_path):
    options = {"method": "random", "bits": 2, "rounds": 30}
    comparison = compare({"a": options | {"step_size": [1e-6, 0.01]}}, seeds=[0, 1, 2])
    curves = [
        netqdsg.solve(
            PROBLEM, "ring:4", runtime="sim", seed=seed, step_size=0.01, **options
        ).records["curve"]
        for seed in range(3)
    ]
    least, middle, most = np.sort([curve["consensus"] for curve in curves], axis=0)
    assert (least < most).any()
    mine = Figure().subplots()
    axes = comparison.plot("consensus", "bytes", ax=mine, out=tmp_path / "numbers.csv")
    [line], [band] = axes.lines, axes.collections
    assert axes is mine
    assert np.array_equal(line.get_xydata().T, [curves[0]["link_bytes"], middle])
    assert set(band.get_paths()[0].vertices[:, 1]) == {*least, *most}
    numbers = pandas.read_csv(tmp_path / "numbers.csv")
    assert np.allclose(numbers[["least", "median", "most"]].T, [least, middle, most], 1e-9, 0)
    for asked, cause in {("distanse",): "'distance'", (None, "time"): "no time"}.items():
        with pytest.raises(netqdsg.InputError, match=cause):
            comparison.plot(*asked)


def test_a_line_ends_at_the_median_and_one_that_diverges_is_cut():
    runs = {"a": {"method": "admm"}, "b": {"method": Descent, "param": {"pace": 5}}}
    problem = netqdsg.Problem.synthetic(3, 4)
    comparison = compare(runs, problem, seeds=range(3), target_gap=1e-6, rounds=200)
    rounds = sorted(run["rounds"] for run in comparison.runs if run["label"] == "a")
    axes = comparison.plot()
    assert rounds[0] < axes.lines[0].get_xdata()[-1] == rounds[1] < rounds[2]
    ends = {each["round"][-1]: each for each in comparison.curves[::2]}
    going = [np.interp(rounds[1], ends[n]["round"], ends[n]["distance"]) for n in rounds[1:]]
    assert comparison.plot("distance").lines[0].get_ydata()[-1] == pytest.approx(
        np.mean(going), 1e-9, 0
    )
    assert axes.lines[0].get_ydata()[-1] <= 1e-6
    assert axes.get_ylim()[1] < 1e7 < min(run["relative_gap"] for run in comparison.runs[1::2])
    assert [text.get_text() for text in axes.figure.legends[0].texts] == ["a", "b (diverged)"]
    axes.figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert (b"/FontFile2" in pdf.getvalue(), b"/Type3" in pdf.getvalue()) == (True, False)


@pytest.mark.slow
def test_files_with_labels_that_stay_text(tmp_path, read_report, netqdsg_command):
    runs = {label: {"method": "qdsg", "step_size": [0.01, 0.1]} for label in LABELS}
    out = tmp_path / "out"
    comparison = compare(runs, out=out, plots=["distance", "test_loss"], seeds=[0, 1])
    assert "'test_loss', so it has no plot" in comparison.warnings[-1]
    stems = [f"{column}-{axis}" for column in ("gap", "distance") for axis in ("rounds", "bytes")]
    assert sorted(file.stem for file in tmp_path.rglob("*.pdf")) == sorted(stems)
    assert b"/FontFile2" in (out / "gap-bytes.pdf").read_bytes()
    for name in ("runs.csv", "curves.csv", "distance-bytes.csv"):
        with open(out / name, encoding="utf-8", newline="") as file:
            assert {row["label"] for row in csv.DictReader(file)} == {"'=1+1", *LABELS[1:]}
    page, first = read_report(out), (out / "report.html").read_bytes()
    assert ("script" in page.tags, "All settings of <script>[red]" in page.text) == (False, True)
    assert (len(page.figures), page.has_unspelled_numbers()) == (4, None)
    assert netqdsg_command("report", out)[0] == 0
    assert (out / "report.html").read_bytes() == first

    compare(runs, out=out, seeds=[0, 1])
    assert not list(out.glob("distance-*"))
