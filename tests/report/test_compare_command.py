import json
import shlex
import signal
from itertools import product

import pandas
import pytest

import netqdsg
from netqdsg.errors import InputError
from netqdsg.experiments.compare.lists import split_list
from netqdsg.experiments.compare.plan import make_plan
from netqdsg.experiments.compare.runner import run_plan
from netqdsg.results.report import comparison_words
from netqdsg.results.report.comparison import Comparison, Run, file_names

SMALL = {"topology": ["ring:4"], "dimension": 3, "rows_per_node": 8}


class Bowl:
    dimension = 2

    def __init__(self, node, nodes):
        self.centre = node

    def value(self, x):
        return float(((x - self.centre) ** 2).sum())

    def subgradient(self, x):
        return 2 * (x - self.centre)


def compared(progress=lambda done, entry: None, **options):
    return run_plan(make_plan(SMALL | options), processes=1, progress=progress)


@pytest.fixture
def planned(netqdsg_command, monkeypatch):
    """The plan that a command line makes."""
    plans = []

    def stop(plan, *_, **__):
        plans.append(plan)
        raise KeyboardInterrupt

    def plan(*arguments):
        status, _, notes = netqdsg_command("compare", *arguments)
        assert status == 130, notes
        return plans.pop()

    monkeypatch.setattr("netqdsg.experiments.compare.runner.run_plan", stop)
    return plan


def test_a_comparison_from_options_to_files(netqdsg_command, read_report, tmp_path):
    options = "--method dsg,admm --bits 2 --bits 16 --seeds 0,1 --link rate=1kbit --rounds 100"
    problem = "--topology ring:4 --dimension 20 --rows-per-node 30 --out out --json"
    status, output, _ = netqdsg_command("compare", *options.split(), *problem.split())
    folder, summary = tmp_path / "out", json.loads(output)
    assert (status, summary["format"], summary["clock"]) == (0, 1, "predicted")
    assert summary == json.loads((folder / "comparison.json").read_text())
    assert summary["soonest"] == summary["fewest_bytes"] == "admm, 2 bits"
    assert sorted(file.name for file in folder.iterdir()) == sorted(
        [*file_names(), "finished-runs.msgpack"]
    )

    runs, curves = (pandas.read_csv(folder / name) for name in ("runs.csv", "curves.csv"))
    hits = runs.groupby("setting")["reached"].agg(list).to_dict()
    assert hits == {
        "dsg, float64": [False, False],
        "admm, 2 bits": [True, True],
        "admm, 16 bits": [True, True],
    }
    crossings = curves[curves["worst_gap"] <= 0.01].groupby(["setting", "seed"])["round"].min()
    assert (
        crossings.to_dict()
        == runs[runs["reached"]].set_index(["setting", "seed"])["rounds"].to_dict()
    )
    assert "dsg, float64 missed ≥ 100 " in read_report(folder).text

    first = (folder / "report.html").read_bytes()
    (folder / "report.html").unlink()
    assert netqdsg_command("report", folder)[0] == 0
    assert (folder / "report.html").read_bytes() == first


def test_each_row_is_what_its_own_command_gives(netqdsg_command):
    comparison = compared(
        bits=[4], link=["lan", "lora"], seed=[0, 1], topology=["ring:4", "star:5"]
    )
    assert len(comparison.runs) == 8
    for run in comparison.runs[-3:]:
        _, output, _ = netqdsg_command(*shlex.split(run.command)[1:], "--no-save", "--json")
        alone = json.loads(output)
        assert (run.rounds, run.relative_gap) == (alone["rounds"], alone["relative_gap"])
        assert (run.link_bytes, run.seconds) == (
            alone["bytes"]["links"],
            alone["seconds"]["predicted"],
        )
    assert "differ in size" in comparison.warnings[0]


def test_real_runtimes_measure_the_time():
    measured, simulated = (compared(bits=[4], runtime=[runtime]) for runtime in ("actors", "sim"))
    assert (measured.clock, measured.runs[0].link) == ("measured", None)
    assert measured.runs[0].seconds > 0
    assert measured.runs[0].link_bytes == simulated.runs[0].link_bytes


def test_winners_go_by_medians_and_need_every_seed():
    def runs(name, *figures):
        shared = {"method": name, "bits": 8, "topology": "t", "link": None, "status": "target"}
        return [
            Run(name, seed=seed, reached=hit, link_bytes=size, seconds=time, **shared)
            for seed, (hit, size, time) in enumerate(figures)
        ]

    every = [
        *runs("lucky", (True, 1, 1.0), (True, 1, 1.0), (False, 1, 1.0)),
        *runs("quick", (True, 50, 2.0), (True, 60, 3.0), (True, 5, 90.0)),
        *runs("cheap", (True, 10, 4.0), (True, 20, 5.0), (True, 900, 1.0)),
    ]
    comparison = Comparison(0.01, "sim", False, "", [], every, [{}] * 9)
    summary, (lucky, _, cheap) = comparison.to_json(), comparison.settings
    assert (summary["soonest"], summary["fewest_bytes"]) == ("quick", "cheap")
    assert comparison_words.outcome(lucky) == "2 of 3"
    assert comparison_words.cell(cheap, "link_bytes") == comparison_words.Cell("20 B", "10–900 B")
    assert comparison_words.verdict(comparison, [lucky]).startswith("No setting reached")


def test_options_go_only_to_the_methods_that_take_them():
    methods = ["auto", "dsg", "qdsg", "random"]
    plan = make_plan(SMALL | {"method": methods, "range": 3, "step_size": 0.1, "param": {"rho": 2}})
    taken = {
        entry.row.method: (entry.settings.range, entry.settings.step_size, entry.settings.param)
        for entry in plan.entries
    }
    assert taken == {
        "admm": ("auto", None, {"rho": 2}),
        "dsg": ("auto", 0.1, {}),
        "qdsg": (3, 0.1, {}),
        "random": ("auto", 0.1, {}),
    }


def test_a_combination_that_cannot_run_stops_no_other():
    clashing = {"range": "clipped", "quantizer": "damped", "rounds": 50}
    refused, ran = compared(method=["qdsg", "admm"], **clashing).runs
    assert (refused.status, ran.status) == ("refused", "target")
    assert "--range" in refused.note
    with pytest.raises(InputError, match="--range"):
        compared(method=["qdsg"], **clashing)


def test_when_all_miss_the_closest_is_named():
    comparison = compared(method=["qdsg", "admm"], rounds=30, target_gap=1e-14)
    assert comparison.to_json()["soonest"] is None
    verdict = comparison_words.verdict(comparison, comparison.settings)
    assert verdict.startswith("No setting reached a gap of 1e-14; admm, 8 bits came closest")


def test_an_interrupt_keeps_the_finished_runs():
    def progress(done, entry):
        if done == 2:
            signal.raise_signal(signal.SIGINT)

    comparison = compared(progress, bits=[2, 4, 8, 16])
    assert comparison.interrupted
    assert [run.bits for run in comparison.runs] == [2, 4]


def test_without_an_optimum_runs_stop_by_their_own_rule():
    own = {"problem": f"{__file__}:Bowl", "box": (-5, 5), "dimension": None, "rows_per_node": None}
    comparison = compared(method=["qdsg"], rounds=20, **own)
    assert comparison.target_gap is None
    assert (
        comparison.runs[0].objective
        == netqdsg.solve(
            netqdsg.Problem.from_objectives(Bowl, box=(-5, 5)), "ring:4", runtime="sim", rounds=20
        ).objective
    )


@pytest.mark.parametrize(
    ("name", "text", "items"),
    [
        ("link", "lan,lte", ["lan", "lte"]),
        ("link", "delay=1ms,rate=1Mbit", ["delay=1ms,rate=1Mbit"]),
        ("link", "distance,wan,lte,loss=5%", ["distance,wan", "lte,loss=5%"]),
        ("topology", "geometric:n=9,radius=0.6,paper", ["geometric:n=9,radius=0.6", "paper"]),
        ("topology", "ring:4, grid:2x2", ["ring:4", "grid:2x2"]),
        ("bits", "2, 4,", [2, 4]),
    ],
)
def test_commas(name, text, items):
    assert split_list(name, [text]) == items


def test_lists_in_a_config_and_the_command_that_repeats_them(planned, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "net.edges").write_text("a b\nb c\n")
    (tmp_path / "study" / "c.toml").write_text(
        'methods = ["dsg", "admm"]\nbits = [2, 4]\nseed = 3\ntopology = ["net.edges", "ring:3"]\n'
        'link = [{delay = "5ms", rate = "1Mbit"}, "lte"]\n'
    )
    plan = planned("--config", "study/c.toml", "--method", "qdsg")
    assert [(e.row.method, e.row.topology, e.row.bits, e.row.link) for e in plan.entries] == list(
        product(["qdsg"], ["net.edges", "ring:3"], [2, 4], ["delay=5ms,rate=1Mbit", "lte"])
    )
    assert {entry.row.seed for entry in plan.entries} == {3}
    again = planned(*shlex.split(plan.command)[2:])
    assert [(e.row, e.settings) for e in again.entries] == [
        (e.row, e.settings) for e in plan.entries
    ]
    assert not list((tmp_path / "runs").iterdir())


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--method admm,qdgs", "did you mean 'qdsg'"),
        ("--bits 4,x", "2,4,8"),
        ("--bits 4,40", "from 1 to 32"),
        ("--link lan --link delay=-3ms", "delay=20ms"),
        ("--topology ring:4 --topology rng:4", "ring"),
        ("--method admm,dsg --range paper", "add qdsg"),
        ("--param rhoo=2", "'rhoo'"),
        ("--barrier local,non", "did you mean 'none'"),
        ("--runtimes sim,upd", "udp"),
        ("--method tree,push-pull --barrier none", "use --method edge-admm"),
        ("--runtime udp --multiplex", "leave out --multiplex"),
        ("--topology ring:4 --directed --method tree", "use --method push-pull"),
    ],
)
def test_a_bad_item_is_refused_before_any_run(netqdsg_command, tmp_path, options, remedy):
    status, _, notes = netqdsg_command("compare", *options.split())
    assert status == 2
    assert remedy in notes
    assert not list(tmp_path.iterdir())
