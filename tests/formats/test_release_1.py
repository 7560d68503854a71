"""What release 1 saved and documented still works, and gives that release's answers."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from saved_keys import with_keys_of

from netqdsg import load
from netqdsg.results.rebuild import rebuild_report
from netqdsg.results.report.comparison_files import load_comparison

RELEASE = Path(__file__).parent / "release-1"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(RELEASE, tmp_path / "saved")


def python(folder, *words):
    done = subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_as_released(result, name):
    expected = EXPECTED[name]
    assert result.rounds == expected["rounds"]
    assert (result.bytes.links, result.bytes.payload) == (expected["links"], expected["payload"])
    np.testing.assert_allclose(result.x, expected["x"], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(result.z, expected["z"], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", ["admm", "qdsg", "choco", "plug-in", "sites"])
def test_a_run_opens_whole_and_reports(saved, name):
    written, result = json.loads((saved / name / "result.json").read_text()), load(saved / name)
    assert with_keys_of(written, result.to_json()) == written
    assert result.records["rounds"]["link_bytes"].sum() == written["bytes"]["links"]
    assert np.isnan(result.records["curve"]["distance"]).all()
    assert "was interrupted" in rebuild_report(saved / name).read_text()


@pytest.mark.parametrize("name", ["admm", "qdsg", "choco", "plug-in"])
@pytest.mark.slow
def test_a_run_resumes_to_the_released_estimates(saved, name):
    moved = ["--data", "table.csv"] if name == "admm" else []
    python(saved, "-m", "netqdsg", "resume", name, *moved)
    assert_as_released(load(saved / name), name)


def test_a_sites_run_resumes_to_the_released_estimates(saved, stage):
    leader = stage.start(f"resume {saved}/sites --listen 127.0.0.1:{stage.port}")
    workers = [
        stage.worker(f"--node {n} --data {saved}/site{n}.csv --state {saved}/site-state")
        for n in range(3)
    ]
    for command in (leader, *workers):
        command.ends(0)
    assert_as_released(load(saved / "sites"), "sites")


def test_a_comparison_opens_whole_and_reports(saved):
    written = json.loads((saved / "comparison" / "comparison.json").read_text())
    opened = load_comparison(saved / "comparison").to_json()
    for old, new in zip(written.pop("runs"), opened["runs"], strict=True):
        assert {key: new[key] for key in old} == old
    assert with_keys_of(written, opened) == written
    assert written["soonest"] in rebuild_report(saved / "comparison").read_text()


def test_a_config_file_gives_the_released_estimates(saved):
    python(saved, "-m", "netqdsg", "run", "--config", "config.toml", "--out", "new")
    assert_as_released(load(saved / "new"), "config")


@pytest.mark.slow
def test_the_released_examples_run_unchanged(saved):
    table = python(saved, "examples/fit_across_sites.py").splitlines()[2:]
    network, pooled = np.array([line.split()[1:] for line in table], dtype=float).T
    np.testing.assert_allclose(network, pooled, rtol=2e-3, atol=2e-3)
    assert python(saved, "examples/meeting_point.py").startswith("Meet at 54.198 36.555")


@pytest.mark.slow
def test_the_released_manual_and_readme_run_unchanged():
    names = {}
    exec((RELEASE / "manual.py").read_text(), names)
    assert names["model"].score(names["X"], names["y"]) > 0.9
    assert names["result"].relative_gap < 1e-3
    table = {"X": names["X"], "y": names["y"] > 0}
    assert runpy.run_path(str(RELEASE / "readme.py"), table)["result"].relative_gap < 1e-5
