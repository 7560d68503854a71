"""The working classes may gain fields, and saved runs neither notice nor lose anything."""

import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import netqdsg
from netqdsg.problem.model import Model
from netqdsg.results.saved import RunFolder
from netqdsg.store.checkpoint_file import encode_checkpoint
from netqdsg.store.fingerprint import input_fingerprint

RELEASE = Path(__file__).parent / "release-1"


@dataclass(frozen=True)
class LaterModel(Model):
    later: float = 0.5


def test_a_run_resumes_under_a_release_with_a_new_field_and_control_part(tmp_path):
    package = shutil.copytree(Path(netqdsg.__file__).parent, tmp_path / "netqdsg")
    for file, old, new in [
        ("problem/model.py", "    l1: float = 0.0\n", "    l1: float = 0.0\n    later: int = 3\n"),
        ("store/totals.py", '"tls")', '"tls", "later")'),
    ]:
        text = (package / file).read_text()
        assert old in text
        (package / file).write_text(text.replace(old, new))
    shutil.copytree(RELEASE / "choco", tmp_path / "run")
    command = [sys.executable, "-m", "netqdsg", "resume", "run", "--runtime", "sim"]
    subprocess.run(command, cwd=tmp_path, check=True)
    result = netqdsg.load(tmp_path / "run")
    assert (result.rounds, result.bytes.control_parts["later"]) == (60, 0)


def test_a_new_field_counts_in_the_fingerprint_once_it_is_set():
    old, unset, set_ = (
        input_fingerprint(["a"], model, np.eye(1), None)
        for model in (Model(), LaterModel(), LaterModel(later=0.9))
    )
    assert old == unset != set_


def test_a_value_that_the_format_cannot_hold_is_never_dropped_in_silence():
    saved = RunFolder(RELEASE / "choco").checkpoint()
    formulation = replace(saved.spec.formulation, model=LaterModel(later=0.9))
    with pytest.raises(TypeError, match="cannot store later"):
        encode_checkpoint(replace(saved, spec=replace(saved.spec, formulation=formulation)))
