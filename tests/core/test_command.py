"""The command as a user meets it."""

import json
import os
import resource
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from netqdsg.cli.main import _status

COMMAND = [sys.executable, "-m", "netqdsg"]
QUICK = "run --runtime sim --rounds 20"


@pytest.fixture
def netqdsg(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("height,width,cost\n1,2,3\n2,1,5\n4,4,6\n3,7,1\n5,1,9\n")

    def call(line):
        monkeypatch.setattr(sys, "argv", ["netqdsg", *shlex.split(line)])
        return _status(), *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--bits 0", "from 1 to 32"),
        ("--bits 33", "from 1 to 32"),
        ("--bitz 3", "--bits"),
        ("--topology parts.edges", "--largest-component"),
        ("--data t.csv --target cots", "'cost'"),
        ("--data t.csv --loss hinge", "two classes"),
        ("--data infinite.csv", "Line 3"),
        ("--target cost", "--data"),
        ("--method adm", "'admm'"),
        ("--method admm --range paper", "qdsg"),
        ("--method admm --bits 2 --quantizer adaptive", "3 bits"),
        ("--method choco --bits 1 --quantizer qsgd", "top-k"),
        ("--method mirror-descent", "--simplex"),
        ("--param roh=1", "'rho'"),
        ("--box 1 -1", "-1 1"),
        ("--box 0 1 --ball 2", "one constraint set"),
        ("--step-size nan", "above 0"),
        ("--l2 -1", "0 or more"),
        ("--topology heavy.csv --weights given", "doubly stochastic"),
        ("--problem nowhere:factory", "Cannot import"),
        ("--slow 99=1ms", "no node '99'"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(netqdsg, tmp_path, options, words):
    (tmp_path / "parts.edges").write_text("a b\nc d\nd e\n")
    (tmp_path / "heavy.csv").write_text("source,target,weight\na,b,0.7\nb,c,0.7\n")
    (tmp_path / "infinite.csv").write_text("a,b\n1,2\ninf,3\n4,5\n")
    status, out, err = netqdsg(f"{QUICK} --out saved {options}")
    assert (status, out) == (2, "")
    assert words in err.splitlines()[-1]
    assert not (tmp_path / "saved").exists()


def test_a_saved_run_is_kept_and_its_command_repeats_it(netqdsg, tmp_path):
    options = "--data t.csv --topology ring:3 --box -inf 2 --no-intercept --param rho=2 --link lte"
    status, out, _ = netqdsg(f"{QUICK} {options} --out first --json")
    printed = json.loads(out)
    assert status == 0
    assert printed == json.loads((tmp_path / "first/result.json").read_text())
    assert list(printed["coefficients"]) == ["height", "width"]
    with np.load(tmp_path / "first/estimates.npz") as estimates:
        assert estimates["node"].tolist() == ["0", "1", "2"]
        assert estimates["z"].mean(axis=0).tolist() == list(printed["coefficients"].values())

    status, _, err = netqdsg(f"{QUICK} --out first")
    assert (status, "--overwrite" in err) == (2, True)
    assert printed == json.loads((tmp_path / "first/result.json").read_text())
    again = json.loads(netqdsg(printed["command"].removeprefix("netqdsg") + " --json --no-save")[1])
    assert again["coefficients"] == printed["coefficients"]


def test_a_config_file_holds_the_same_names_and_loses_to_the_command_line(netqdsg, tmp_path):
    lines = [
        "data = 't.csv'",
        "Features = ['width']",
        "no-intercept = true",
        "box = [-1, 0.5]",
        "bits\xa0= 3",
        "method = 'QDSG'",
    ]
    (tmp_path / "c.toml").write_text(
        "\r\n".join([*lines, "rounds = 7", "[link]", "delay = '1s'"]), "utf-16"
    )
    result = json.loads(netqdsg("run --config c.toml --runtime sim --bits 5 --json --no-save")[1])
    assert (result["bits"], result["rounds"], result["seconds"]["predicted"]) == (5, 7, 7)
    assert list(result["coefficients"]) == ["width"]
    for line, words in (
        ("round = 3", "'rounds'"),
        ("bits = 4.5", "integer"),
        ("version = 9", "upgrade"),
    ):
        (tmp_path / "c.toml").write_text(line)
        status, _, err = netqdsg("run --config c.toml")
        assert (status, words in err) == (2, True)


def test_a_run_that_diverges_says_so(netqdsg, caplog):
    status, out, _ = netqdsg(
        "run --runtime actors --data t.csv --param consensus_step=50 --json --no-save"
    )
    assert (status, json.loads(out)["status"], json.loads(out)["converged"]) == (
        1,
        "diverged",
        False,
    )
    assert "diverged" in caplog.text


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = subprocess.run(
        [*COMMAND, "demo", "--json"], cwd=tmp_path, capture_output=True, check=True
    )
    shown = json.loads(done.stdout)
    plain, quantized, auto = shown["runs"]
    assert (plain["runtime"], plain["nodes"]) == ("tcp", 16)
    assert plain["bytes"]["links"] > 13 * quantized["bytes"]["links"]
    assert quantized["relative_gap"] < 0.01
    assert auto["shipping"]["counted"]
    assert auto["shipping"]["bytes"] > 10 * auto["bytes"]["links"]
    assert shown["killed"]["recoveries"] == 1
    assert shown["killed"]["coefficients"] == quantized["coefficients"]
    assert auto["relative_gap"] < 1e-6 < quantized["relative_gap"] < 1.05 * plain["relative_gap"]
    assert (tmp_path / shown["plot"]).read_bytes().startswith(b"\x89PNG")


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "demo" in done.stdout
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "networkx", "matplotlib"}


@pytest.mark.parametrize(("hard", "status"), [(4096, 0), (100, 2)])
def test_the_limit_on_open_files_is_raised_or_explained(hard, status):
    done = subprocess.run(
        [
            *COMMAND,
            "run",
            "--topology",
            "complete:16",
            "--rounds",
            "2",
            "--workers",
            "2",
            "--no-save",
        ],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, hard)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert ("ulimit -n" in done.stderr) == bool(status)


@pytest.mark.slow
def test_the_counted_bytes_are_what_the_loopback_device_carried():
    private = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    if (
        not (shutil.which("unshare") and shutil.which("ip"))
        or subprocess.run([*private, "true"]).returncode
    ):
        pytest.skip("no private network namespace is to be had")
    run = shlex.join(
        [
            *COMMAND,
            "run",
            "--method",
            "qdsg",
            "--bits",
            "4",
            "--rounds",
            "400",
            "--json",
            "--no-save",
        ]
    )
    script = f"ip link set lo up && {run} && grep lo: /proc/net/dev"
    *printed, device = subprocess.check_output(
        [*private, "sh", "-c", script], text=True
    ).splitlines()
    counted = json.loads("\n".join(printed))["bytes"]
    carried, packets = map(int, device.split(":")[1].split()[:2])
    # IPv4 takes 20 bytes, and TCP with timestamps 32.
    assert counted["links"] + counted["control"] == pytest.approx(carried - 52 * packets, rel=0.03)
    assert counted["links"] + counted["control"] == pytest.approx(counted["kernel"], rel=0.03)


def test_an_option_that_is_given_twice_gets_a_note_if_the_values_differ(netqdsg):
    line = f"{QUICK} --no-save --json --seed 1 --seed 2 --box 0 1 --box 0 2 --bits 3 --bits 3"
    _, out, err = netqdsg(line)
    assert (json.loads(out)["seed"], json.loads(out)["settings"]["box"]) == (2, [0, 2])
    assert "--seed is given 2 times, and the last counts: 2" in err
    assert "the last counts: 0 2" in err
    assert "--bits" not in err
