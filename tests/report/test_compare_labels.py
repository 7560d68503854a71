"""`netqdsg.compare`: labels, grids, the best setting, and the same in a config file."""

import json
from statistics import median

import networkx
import numpy as np
import pytest
from compare_cases import PROBLEM, Descent, compare

import netqdsg
from netqdsg.results.report.comparison import Comparison, Run
from netqdsg.results.report.comparison_tuning import tuning_warnings


def test_each_run_is_what_solve_gives_and_the_best_sent_the_fewest_bytes():
    runs = {
        "nids": {"method": "nids", "bits": [2, 16], "step_size": np.array([1e-4, 0.02])},
        "mine": {"method": Descent, "partition": "shuffled", "param": {"pace": [0.004, 13, 50]}},
    }
    common = {"rounds": 80, "target_gap": 0.3}
    comparison = compare(runs, seeds=[0, 1], **common)
    assert len(comparison.runs) == 14
    sent = {}
    for run, curve in zip(comparison.runs, comparison.curves, strict=True):
        if run["status"] == "failed":
            assert (run["options"]["param"], "unlucky" in run["note"]) == ({"pace": 13}, True)
            continue
        options = common | run["options"]
        alone = netqdsg.solve(PROBLEM, "ring:4", runtime="sim", seed=run["seed"], **options)
        assert (run["status"], run["relative_gap"]) == (alone.status, alone.relative_gap)
        assert np.array_equal(curve["distance"], alone.records["curve"]["distance"])
        sent.setdefault(run["setting"], []).append((alone.bytes.links, alone.rounds))
    assert {run["status"] for run in comparison.runs} == {
        "target",
        "finished",
        "failed",
        "diverged",
    }
    best = comparison.best["nids"]
    assert best["options"] == {"method": "nids", "bits": 2, "step_size": 0.02}
    assert [best["link_bytes"], best["rounds"]] == [
        *map(median, zip(*sent[best["setting"]], strict=True))
    ]
    assert comparison.best["mine"]["options"]["method"] is Descent
    assert comparison.best["mine"]["options"]["param"] == {"pace": 0.004}
    json.dumps(comparison.to_json(), allow_nan=False)


def tuned(*settings, best_by="link_bytes"):
    """Each setting is its runs' (status, rounds, bytes, gap). Their steps are 1, 2, 3 and so on."""
    runs = [
        Run(
            *(str(step), "m", 8, "t", None, seed, status, status == "target", rounds, gap, gap),
            link_bytes=size,
            target_gap=0.1,
            label="a",
            options={"step_size": step},
        )
        for step, seeds in enumerate(settings, 1)
        for seed, (status, rounds, size, gap) in enumerate(seeds)
    ]
    comparison = Comparison(0.1, "sim", False, None, [], runs, [{}] * len(runs), {}, best_by)
    return int(comparison.best["a"].name), " ".join(tuning_warnings(comparison))


def test_how_the_best_is_chosen_and_doubted():
    cheap, quick = ("target", 90, 10, 0.1), ("target", 9, 50, 0.1)
    near, far = ("finished", 99, 1, 0.2), ("finished", 99, 1, 5.0)
    blown, failed = ("diverged", 8, 1, None), ("failed", None, None, None)
    assert tuned([quick], [cheap], [near]) == (2, "")
    best, warning = tuned([quick], [cheap], [near], best_by="rounds")
    assert (best, "is 1, the least in its grid" in warning) == (1, True)
    assert "is 3, the greatest in its grid" in tuned([far], [near], [cheap])[1]
    assert tuned([cheap], [cheap], [far]) == (1, "")
    assert tuned([cheap, near], [quick, quick], [far, far]) == (2, "")
    best, warning = tuned([far, far], [near, near], [cheap, blown], [failed, failed])
    assert (best, warning.startswith("No setting of 'a' reached")) == (2, True)
    best, warning = tuned([failed], [("diverged", 64, 1, None)], [blown])
    assert (best, "(diverged)" in warning) == (2, True)


def test_without_a_target_or_an_optimum_the_smallest_objective_wins():
    class Bowl:
        def __init__(self, node, nodes):
            self.value = lambda x: float(((x - node) ** 2).sum()) - 100
            self.subgradient = lambda x: 2 * (x - node)

    problem = netqdsg.Problem.from_objectives(Bowl, 2, box=(-5, 5))
    runs = {"dsg": {"method": "dsg", "step": "constant", "step_size": [1e-4, 0.05, 0.9]}}
    best = compare(runs, problem).best["dsg"]
    assert (best["options"]["step_size"], best["reached"], best["relative_gap"]) == (
        0.05,
        False,
        None,
    )
    with pytest.raises(netqdsg.InputError, match="central optimum"):
        compare(runs, problem, target_gap=0.1)


def test_common_options_go_to_the_labels_that_take_them():
    runs = {
        "a": {"method": "dsg"},
        "b": {"method": "admm"},
        "c": {"method": Descent, "step_size": None},
    }
    comparison = compare(runs, step_size=[0.1, 1], param={"rho": [1, 2], "pace": 0.02}, rounds=3)
    assert [run["setting"] for run in comparison.runs] == [
        *("a (step_size=0.1)", "a (step_size=1)", "b (rho=1)", "b (rho=2)", "c")
    ]
    alone = netqdsg.solve(PROBLEM, "ring:4", Descent, runtime="sim", rounds=3, param={"pace": 0.02})
    assert comparison.runs[-1]["objective"] == alone.objective


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"slow": ["0=1ms", "1=1ms"]}, 1),
        ({"slow": {"grid": [["0=1ms"], []]}}, 2),
        ({"start": [1.0, 2.0, 3.0, 4.0]}, 1),
        ({"start": {"grid": [np.ones(4), np.ones((4, 4)), None]}}, 3),
        ({"varying": [[(0, 1), (2, 3)], [(1, 2), (3, 0)]]}, 1),
        ({"varying": [None, "cycle", lambda round_: [(0, 1), (1, 2), (2, 3)]]}, 3),
        ({"weights": ["metropolis", "max-degree"]}, 2),
        ({"topology": ["star:4", networkx.path_graph(4), networkx.cycle_graph(5)]}, 3),
        ({"bits": range(2, 4), "step_size": (0.1, 0.1, 0.2)}, 4),
    ],
)
def test_which_lists_are_grids(options, count):
    runs = compare({"a": {"method": "qdsg", **options}}, rounds=2).runs
    assert len({run["setting"] for run in runs if run["status"] == "finished"}) == count


def test_links_share_a_simulation_but_not_a_time():
    runs = compare({"a": {"method": "dsg", "link": ["lan", "lora"]}}, best_by="seconds").runs
    for run in runs:
        alone = netqdsg.solve(PROBLEM, "ring:4", runtime="sim", rounds=20, **run["options"])
        assert run["seconds"] == alone.seconds.predicted


@pytest.mark.parametrize(
    ("runs", "options", "cause"),
    [
        ({"b": {"step_sise": [1, 2]}}, {}, "label 'b'.*did you mean 'step_size'"),
        ({"b": {"method": Descent, "param": {"pase": [1, 2]}}}, {}, "did you mean 'pace'"),
        ({"b": {"step_size": []}}, {}, "grid of step_size is empty"),
        ({"b": {"step_size": [1, -1]}}, {}, "above 0"),
        ({"b": {"method": "admm", "step_size": [1, 2]}}, {}, "no step schedule"),
        ({"b": {"param": [{"rho": 1}]}}, {}, "param is a table"),
        ({"b": {"seed": [1, 2]}}, {}, "give seeds"),
        ({"b": {"l2": [1, 2]}}, {}, "part of the problem"),
        ({"b": {"start": [1.0]}}, {}, "label 'b'.*start"),
        ({"b": {"bits": range(1, 33), "rounds": range(1, 999)}}, {}, "31,936 settings"),
        ({"b": "qdsg"}, {}, "options by name"),
        ({3: {}}, {}, "cannot be a label"),
        ({}, {"param": {"rho": 1}}, "No label's method has the parameter 'rho'"),
        ({}, {"seeds": []}, "seeds is empty"),
        ({}, {"seeds": 5}, "give a list"),
        ({}, {"plots": ["distanse"]}, "did you mean 'distance'"),
        ({}, {"best_by": "seconds"}, "give --link"),
        ({}, {"processes": 0}, "1 or more"),
    ],
)
def test_bad_input_is_refused_before_any_run(runs, options, cause, tmp_path):
    first = {"a": {"method": "dsg", "callback": lambda *_: pytest.fail("it ran")}}
    with pytest.raises(netqdsg.InputError, match=cause):
        compare(first | runs, out=tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


CONFIG = """\
topology = "ring:4"   # step-size = 1
rounds = 15
seeds = [0, 1]
step-size = [0.01, 0.1]

[runs.paper]
Method = "QDSG"
bits = [
    2,
    "4",
]
link = {delay = "5ms"}

[runs."my admm"]
method = "admm"
bits = 4
param.relax-after = [5, 10]
"""


def test_a_config_gives_what_python_does(netqdsg_command, tmp_path, no_comparison_plots):
    (tmp_path / "c.toml").write_text(CONFIG)
    status, output, _ = netqdsg_command("compare", "--config=c.toml", "--json", "--processes=1")
    runs = {
        "paper": {"method": "qdsg", "bits": [2, 4], "link": "delay=5ms"},
        "my admm": {"method": "admm", "bits": 4, "param": {"relax_after": [5, 10]}},
    }
    common = {"rounds": 15, "seeds": [0, 1], "step_size": [0.01, 0.1]}
    expected = compare(runs, netqdsg.Problem.synthetic(), **common).to_json()
    assert (status, json.loads(output) | {"command": None}) == (0, expected)
    assert len(expected["runs"]) == 12


def test_a_labels_files_are_found_beside_the_config(netqdsg_command, tmp_path, no_comparison_plots):
    (study := tmp_path / "study").mkdir()
    (study / "net.edges").write_text("a b\nb c\n")
    (study / "t.csv").write_text("seconds,delay\n0,5ms\n1,5ms\n")
    label = 'topology = "net.edges"\nlink = [{trace = "t.csv"}, "trace=t.csv,loss=1%"]'
    (study / "c.toml").write_text(f"rounds = 2\n[runs.a]\n{label}")
    _, output, _ = netqdsg_command("compare", "--config=study/c.toml", "--json", "--processes=1")
    assert [run["status"] for run in json.loads(output)["runs"]] == ["finished"] * 2


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("bits = 4", "bit = [4, 8]", 16, "did you mean 'bits'"),
        ("bits = 4", "bits = [4, 40]", 16, "from 1 to 32"),
        ("bits = 4", "step-size = [1, 2]", 16, "no step schedule"),
        ("relax-after", "relax-aftr", 17, "did you mean 'relax_after'"),
        ("[5, 10]", "[]", 17, "is empty"),
        ('"QDSG"', '["dsg", "qdgs"]', 7, "did you mean 'qdsg'"),
        ("[0.01, 0.1]", "[0.01, 0]", 4, "above 0"),
        ("step-size = [", "step-sise = [", 4, "did you mean 'step-size'"),
    ],
)
def test_a_configs_error_names_its_line(netqdsg_command, tmp_path, old, new, line, cause):
    (tmp_path / "c.toml").write_text(CONFIG.replace(old, new))
    status, _, notes = netqdsg_command("compare", "--config=c.toml")
    assert (status, f"In c.toml, line {line}: " in notes, cause in notes) == (2, True, True), notes


def test_a_timeline_is_not_dropped_in_silence():
    (warning,) = compare({"a": {"method": "nids", "timeline": True}}, link="lan").warnings
    assert "saves no timeline" in warning
