"""What release 2 saved opens whole, and resumes to that release's answers."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from saved_keys import with_keys_of

from netqdsg import load
from netqdsg.results.rebuild import rebuild_report

RELEASE = Path(__file__).parent / "release-2"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(RELEASE, tmp_path / "saved"))
    return folder


@pytest.mark.parametrize("name", ["tree", "events"])
def test_a_run_opens_whole_and_reports(saved, name):
    written, result = json.loads((saved / name / "result.json").read_text()), load(saved / name)
    assert with_keys_of(written, result.to_json()) == written
    assert "was interrupted" in rebuild_report(saved / name).read_text()


@pytest.mark.parametrize(
    ("name", "runtime"), [*((x, "sim") for x in EXPECTED), ("events", "actors")]
)
def test_a_run_resumes_to_the_released_estimates(saved, name, runtime, no_plots):
    result = runpy.run_path("cases.py")["run"](name, resume=True, runtime=runtime)
    expected = EXPECTED[name]
    assert (result.method, result.resumed_from, result.rounds) == (expected["method"], 16, 80)
    assert (result.bytes.links, result.bytes.payload) == (expected["links"], expected["payload"])
    np.testing.assert_allclose(result.x, expected["x"], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(result.z, expected["z"], rtol=1e-9, atol=1e-9)
