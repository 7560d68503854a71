"""`netqdsg compose` and `--launcher ray`, as far as they go without Docker or Ray."""

import json
import os
import shlex
import sys
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner
from hosts_tables import write_sites

import netqdsg
from netqdsg.cli import compose, coordinator, worker
from netqdsg.cli.options import given

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def _services(line):
    done = CliRunner().invoke(compose.command, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return yaml.safe_load(Path("docker-compose.yml").read_bytes())["services"]


def _understood(command, words):
    """The options that a container's command would see."""
    assert not any("$" in word.replace("$$", "") for word in words)
    return given(command.make_context("", [word.replace("$$", "$") for word in words]).params)


def test_the_committed_file_is_current():
    """To renew it: netqdsg compose --topology ring:4 --overwrite"""
    context = _services("--topology ring:4")["setup"]["build"]["context"]
    assert Path(context).resolve() == ROOT
    fresh = Path("docker-compose.yml").read_text().replace(f'"{context}"', '"."')
    assert (ROOT / "docker-compose.yml").read_text() == fresh


def test_names_stay_text():
    names = ["${HOME}", "no", "1e3", "--help", "a: [b], 'c' \"d\" \\ #e", "é\u200f😀", "x y", "*z"]
    links = [{"source": names[0], "target": other} for other in names[1:]]
    Path("a: $b.json").write_text(json.dumps({"nodes": [{"id": n} for n in names], "links": links}))
    services = _services("--topology 'a: $b.json'")
    claims = [_understood(worker.command, services[f"node-{n}"]["command"]) for n in range(8)]
    assert [claim["node"] for claim in claims] == [(name,) for name in names]
    assert services["coordinator"]["volumes"][-1]["source"] == "./a: $$b.json"


def test_options_and_files_go_where_they_are_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_sites(tmp_path, [4, 4])
    Path("composed_coder.py").write_text(
        "from netqdsg.quantize.adaptive import Adaptive\nclass Mine(Adaptive): pass\n"
    )
    services = _services(
        "--topology ring:5 --workers 2 --data all.csv --drop site,age --box -1e-05 9 "
        "--no-intercept --quantizer composed_coder:Mine --join-timeout 7"
    )
    assert list(services) == ["setup", "coordinator", "worker-0", "worker-1"]
    leader, follower = services["coordinator"], services["worker-1"]
    options = _understood(coordinator.command, leader["command"])
    expected = {"workers": 2, "drop": "site,age", "box": (-1e-5, 9), "intercept": False}
    assert expected.items() <= options.items()
    mounts = {each["target"]: each["source"] for each in leader["volumes"][2:]}
    code = options["quantizer"].removesuffix(":Mine")
    assert mounts == {options["data"]: "./all.csv", code: "./composed_coder.py"}
    own = _understood(worker.command, follower["entrypoint"][2:])
    assert (own["quantizer"], own["join_timeout"]) == (options["quantizer"], 7)
    assert [each["target"] for each in follower["volumes"][1:]] == [code]


def test_the_coordinator_gets_its_events_and_its_runtime():
    Path("churn.csv").write_text("round,event,node\n5,leave,1\n")
    leader = _services("--topology ring:4 --events churn.csv --runtime udp")["coordinator"]
    text = json.dumps(leader)
    assert '"--events", "/inputs/events/churn.csv"' in text
    assert '"--runtime", "udp"' in text
    assert "./churn.csv" in text


def test_nothing_is_written_over_a_file_or_for_a_bad_run():
    with pytest.raises(netqdsg.InputError, match="There is no method"):
        _services("--method nonesuch")
    assert not list(Path().iterdir())
    _services("--topology ring:3")
    with pytest.raises(netqdsg.InputError, match="--overwrite"):
        _services("--topology ring:4")
    assert "node-3" in _services("--topology ring:4 --overwrite")


def test_the_ray_launcher_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(netqdsg.InputError, match=r"netqdsg\[ray\]"):
        netqdsg.solve(netqdsg.Problem.synthetic(), "ring:3", launcher="ray")


def test_traces_are_mounted_for_the_coordinator_alone():
    Path("net").mkdir()
    for name in ("all.down", "own.down"):
        Path(name).write_text("1\n")
    Path("net/edges.csv").write_text("source,target,trace\na,b,../own.down\nb,c,\n")
    services = _services("--topology net/edges.csv --link lte,trace=all.down")
    options = _understood(coordinator.command, services["coordinator"]["command"])
    mounts = {x["target"]: x["source"] for x in services["coordinator"]["volumes"] if "source" in x}
    assert mounts[options["link"].removeprefix("lte,trace=")] == "./all.down"
    assert mounts[os.path.normpath(f"{options['topology']}/../../own.down")] == "./own.down"
    assert [name for name, each in services.items() if ".down" in str(each)] == ["coordinator"]


@pytest.mark.parametrize("start", ["fit", "fit/model.json"])
def test_a_start_is_mounted(start):
    Path("fit").mkdir()
    fit = netqdsg.solve(netqdsg.Problem.synthetic(), "ring:3", "nids", runtime="sim", rounds=2)
    fit._model.save(Path("fit/model.json"))
    service = _services(f"--topology ring:3 --start {start}")["coordinator"]
    mounts = {x["target"]: x["source"] for x in service["volumes"] if "source" in x}
    options = _understood(coordinator.command, service["command"])
    assert mounts[options["start"]] == "./fit/model.json"
