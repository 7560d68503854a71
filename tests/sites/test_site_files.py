"""State and checkpoints are for their owner alone."""

import os
from pathlib import Path

import numpy as np
import pytest

import netqdsg
from netqdsg.drivers.worker.audit import AuditLog
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.results import model_file
from netqdsg.results.model_file import read_model, save_beside_earlier
from netqdsg.store.node_files import NodeFiles

pytestmark = pytest.mark.usefixtures("no_plots")
STATE = NodeArrays.of_one_node({"x": np.ones((1, 2)), "row_u": np.ones(3)})


def _mode(path):
    return path.stat().st_mode & 0o777


def _solve(out, **more):
    rows = np.random.default_rng(0).normal(size=(12, 3))
    problem = netqdsg.Problem.from_arrays(rows[:, :2], rows[:, 2])
    return netqdsg.solve(problem, "path:2", method="admm", tol=0, runtime="sim", out=out, **more)


@pytest.fixture
def umask():
    usual = os.umask(0)
    yield os.umask
    os.umask(usual)


@pytest.fixture
def draft_modes(monkeypatch):
    """The mode of each file that is renamed, by its new name."""
    modes, replace = {}, Path.replace

    def noting(draft, path):
        modes[path.name] = _mode(draft)
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", noting)
    return modes


@pytest.mark.parametrize("mask", [0, 0o277])
def test_new_files_and_their_folders_whatever_the_umask(tmp_path, umask, mask, draft_modes):
    umask(mask)
    files = NodeFiles(tmp_path / "new/state", "run")
    files.withhold(0, 1, STATE)
    files.write(0, 1, STATE, NodeArrays())
    AuditLog(tmp_path / "logs/audit.jsonl").close()
    modes = sorted(map(_mode, tmp_path.rglob("*")))
    assert modes == [0o600] * 3 + [0o700] * 3
    assert list(draft_modes.values()) == [0o600] * 2


def test_an_older_file_or_draft_passes_on_no_access_and_a_shared_folder_stays_so(tmp_path, umask):
    tmp_path.chmod(0o755)
    files = NodeFiles(tmp_path, "run")
    files.withhold(0, 1, STATE)
    (file,) = tmp_path.iterdir()
    file.chmod(0o666)
    with open(file.with_suffix(".part"), "wb+") as held_by_another:
        files.withhold(0, 1, STATE)
        assert held_by_another.read() == b""
    assert (_mode(file), _mode(tmp_path)) == (0o600, 0o755)


def test_a_checkpoint_is_private_also_after_resuming_an_older_one(tmp_path, umask, draft_modes):
    _solve(tmp_path, rounds=3)
    assert (draft_modes["checkpoint.msgpack"], _mode(tmp_path / "result.json")) == (0o600, 0o666)
    (tmp_path / "checkpoint.msgpack").chmod(0o644)
    (tmp_path / ".part-checkpoint.msgpack").touch(0o666)
    assert _solve(tmp_path, rounds=6, resume=True).resumed_from == 3
    assert _mode(tmp_path / "checkpoint.msgpack") == 0o600

    save_beside_earlier(read_model(tmp_path / "model.json"), tmp_path / "state")
    assert _mode(tmp_path / "state") == 0o700, "the model may come before any state"


def test_a_checkpoint_that_cannot_be_read_is_explained(tmp_path):
    _solve(tmp_path, rounds=3)
    # Root may read any file, but not a folder.
    (tmp_path / "checkpoint.msgpack").unlink()
    (tmp_path / "checkpoint.msgpack").mkdir()
    with pytest.raises(netqdsg.InputError, match="resume as that user"):
        _solve(tmp_path, rounds=6, resume=True)


def test_sites_that_share_a_folder_can_save_at_the_same_moment(tmp_path, monkeypatch):
    fitted, dump = _solve(None, rounds=3)._model, model_file.dump_json

    def while_another_saves(*arguments):
        dump(*arguments)
        monkeypatch.undo()
        save_beside_earlier(fitted, tmp_path)

    monkeypatch.setattr(model_file, "dump_json", while_another_saves)
    save_beside_earlier(fitted, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]
