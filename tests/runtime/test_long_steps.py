"""In `sim`, a step that takes long says what it is doing, and Ctrl-C does not wait for it."""

import itertools

import numpy as np
import pytest

from netqdsg import Problem, solve
from netqdsg.api.session import Request, run_request
from netqdsg.drivers import watcher
from netqdsg.drivers.hooks import Hooks
from netqdsg.settings import Settings

RANDOM = np.random.default_rng(0)
PROBLEM = Problem.from_arrays(
    RANDOM.standard_normal((90, 3)), RANDOM.integers(0, 3, 90), loss="logistic", l2=1.0
)


@pytest.fixture(autouse=True)
def every_step_is_long(monkeypatch):
    monkeypatch.setattr(watcher, "monotonic", itertools.count().__next__)
    monkeypatch.setattr(watcher, "_GRACE_SECONDS", 0)


def interrupted(when, out=None):
    """The result, and all progress that was shown. Ctrl-C comes at the first to pass `when`."""
    hooks, shown = Hooks(), []

    def show(progress):
        shown.append(progress)
        if when(progress):
            hooks.interrupt.set()

    hooks.progress = show
    settings = Settings.of({"runtime": "sim", "checkpoint_seconds": 1e-9})
    return run_request(Request(PROBLEM, "ring:4", settings, out), hooks), shown


def test_setting_up_can_be_stopped():
    result, shown = interrupted(lambda progress: True)
    assert (result, {each.detail for each in shown}) == (None, {", measuring the rows"})


@pytest.mark.slow
def test_a_round_is_given_up_and_the_run_resumes_to_the_same_bits(tmp_path, no_plots):
    result, shown = interrupted(lambda p: p.rounds >= 10 and "up a Hessian" in p.detail, tmp_path)
    assert (result.status, 0 < result.rounds <= shown[-1].rounds) == ("interrupted", True)
    assert ", adding up a gradient" in {each.detail for each in shown}
    resumed = solve(PROBLEM, "ring:4", runtime="sim", out=tmp_path, resume=True)
    assert resumed.z.tobytes() == solve(PROBLEM, "ring:4", runtime="sim").z.tobytes()


def test_without_the_central_solve_the_answer_stands():
    result, _ = interrupted(lambda progress: "centrally" in progress.detail)
    assert (result.converged, result.optimum) == (True, None)
