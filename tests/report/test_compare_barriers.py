"""Comparisons over barriers and runtimes, and on networks that change or run one way."""

import json
import shlex

import pandas
import pytest

from netqdsg.errors import InputError
from netqdsg.experiments.compare.plan import make_plan
from netqdsg.experiments.compare.runner import run_plan
from netqdsg.results.report import comparison_words
from netqdsg.results.report.comparison import Comparison, Run

SMALL = {"topology": ["ring:4"], "dimension": 3, "rows_per_node": 8, "bits": [4]}


def compared(**options):
    return run_plan(make_plan(SMALL | options), processes=1)


def test_with_no_barrier_each_link_gets_its_own_simulation(netqdsg_command):
    comparison = compared(barrier=["none"], link=["lte", "lte,loss=40%"])
    clear, lossy = comparison.runs
    _, output, _ = netqdsg_command(*shlex.split(lossy.command)[1:], "--no-save", "--json")
    alone = json.loads(output)
    assert (lossy.method, lossy.relative_gap) == ("edge-admm", alone["relative_gap"])
    assert lossy.seconds == alone["seconds"]["predicted"] != clear.seconds


def test_what_cannot_run_is_skipped_with_one_note_for_each_reason():
    lists = {"method": ["push-pull", "edge-admm"], "barrier": ["local", "none"]}
    plan = make_plan(SMALL | lists | {"runtime": ["udp", "sim", "actors"], "multiplex": True})
    assert [entry.row.setting for entry in plan.entries] == [
        f"{setting}, {runtime}"
        for runtime in ("sim", "actors")
        for setting in (
            "push-pull, 4 bits, local barrier",
            "edge-admm, 4 bits, local barrier",
            "edge-admm, 4 bits, no barrier",
        )
    ]
    assert [note.partition(", since")[0] for note in plan.warnings] == [
        "Skipped --runtime udp",
        "Skipped --method push-pull --barrier none --runtime sim,actors",
    ]
    assert "--runtime udp,sim,actors" in plan.command
    assert "--barrier local,none" in plan.command


def test_a_predicted_time_is_never_ranked_against_a_measured_one():
    figures = [("sim", 50, 9.0), ("sim", 70, 5.0), ("tcp", 50, 1.0), ("udp", 90, 0.5)]
    runs = [
        Run(name, name, 4, "t", "lte", 0, "target", True, link_bytes=size, seconds=time, runtime=on)
        for name, (on, size, time) in zip("abcd", figures, strict=True)
    ]
    comparison = Comparison(0.01, "sim,tcp,udp", False, "", [], runs, [{}] * 4)
    summary = comparison.to_json()
    assert (summary["clock"], summary["soonest"], summary["fewest_bytes"]) == ("mixed", None, "a")
    assert summary["soonest_by_clock"] == {"predicted": "b", "measured": "d"}
    assert comparison_words.verdict(comparison, comparison.settings) == (
        "By predicted time, b reached a gap of 1% soonest (5 s); by measured time, d (500 ms); "
        "a did so in the fewest bytes (50 B)."
    )


def test_events_are_checked_first_and_a_split_is_a_miss(tmp_path):
    events = tmp_path / "e.csv"
    events.write_text("round,event,node,peer\n30,down,0,1\n30,down,2,3\n")
    with pytest.raises(InputError, match="'3'"):
        make_plan(SMALL | {"events": events, "topology": ["ring:4", "ring:3"]})
    # So loose that the parts' own answers are within it.
    (setting,) = compared(events=events, target_gap=10.0).settings
    assert (setting.first.method, comparison_words.outcome(setting)) == ("edge-admm", "split")
    assert setting.first.relative_gap < 10
    assert make_plan(SMALL | {"events": events}).entries[0].settings.rounds == 20_030


def test_one_way_links_go_to_the_method_that_takes_them():
    plan = make_plan(SMALL | {"directed": True, "method": ["auto", "edge-admm"]})
    assert [(each.row.setting, each.settings.directed) for each in plan.entries] == [
        ("push-pull, 4 bits", True)
    ]


@pytest.mark.slow
def test_barriers_and_runtimes_from_a_config_to_files(netqdsg_command, read_report, tmp_path):
    (tmp_path / "c.toml").write_text('barriers = ["local", "none"]\nruntime = ["sim", "UDP"]\n')
    problem = "--topology ring:4 --dimension 3 --rows-per-node 8 --method edge-admm --workers 1"
    status, output, _ = netqdsg_command("compare", *problem.split(), "--config=c.toml", "--out=o")
    folder = tmp_path / "o"
    assert status == 0
    runs, curves = (pandas.read_csv(folder / name) for name in ("runs.csv", "curves.csv"))
    for table in (runs, curves):
        assert table[["barrier", "runtime", "clock"]].drop_duplicates().values.tolist() == [
            ["local", "sim", "predicted"],
            ["none", "sim", "predicted"],
            ["local", "udp", "measured"],
            ["none", "udp", "measured"],
        ]
    assert runs["reached"].all()
    assert runs["relative_gap"][0] == runs["relative_gap"][2]
    page = read_report(folder)
    for text in (output, page.text):
        assert (text.count("s, predicted"), text.count("s, measured")) == (2, 2)
    assert "Time, predicted" in page.figures[2]
    assert "Time, measured" in page.figures[3]

    first = (folder / "report.html").read_bytes()
    assert netqdsg_command("report", folder)[0] == 0
    assert (folder / "report.html").read_bytes() == first
