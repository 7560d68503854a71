"""A run of each format that was ever released. Add folders here, and never rewrite one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from saved_keys import with_keys_of

from netqdsg import Problem, load, solve

RUNS = sorted(Path(__file__).parent.glob("run-*"))


def netqdsg(*words):
    return json.loads(subprocess.check_output([sys.executable, "-m", "netqdsg", *words, "--json"]))


@pytest.mark.parametrize("saved", RUNS, ids=lambda path: path.name)
def test_it_opens_whole_and_goes_on(saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "run")
    written, old = json.loads((saved / "result.json").read_text()), load(folder)
    assert with_keys_of(written, old.to_json()) == written
    assert old.records["rounds"]["link_bytes"].sum() == written["bytes"]["links"]
    assert Path(netqdsg("report", folder)["report"]).is_file()

    resumed = netqdsg("resume", folder, "--rounds", "16")
    options = {"bits": 4, "runtime": "sim", "rounds": 16, "param": old.parameters}
    straight = solve(Problem.synthetic(2, 3), "ring:3", "admm", **options)
    assert resumed["bytes"]["links"] == straight.bytes.links
    assert old.bytes.wire is resumed["bytes"]["wire"] is None
    np.testing.assert_allclose(load(folder).z, straight.z, atol=1e-9)
