"""Comparisons on several real processes."""

import json
import os
import signal
import subprocess
import sys
import threading

import psutil
import pytest
from compare_cases import Descent, compare
from hosts_stage import wait_for

# No guard, a class in `__main__`, and objectives with closures. Each run logs its start.
SCRIPT = """
import json, multiprocessing, os, time, types
import numpy as np, netqdsg, threadpoolctl
from scipy.special import expit

class Mine(netqdsg.Method):
    @classmethod
    def tune(cls, facts, tuning):
        return {"pace": 1}
    def start(self):
        return {"x": np.zeros(self.local.shape)}
    def update(self, state, round_, sent, disagreement):
        pace = self.parameters["pace"]
        if round_ == 0:
            print("noise", expit(0))
            threads = max(each["num_threads"] for each in threadpoolctl.threadpool_info())
            with open("log", "a") as log:
                log.write(json.dumps([pace, os.getpid(), threads]) + "\\n")
        while pace > 0.035 and os.path.exists("hold"):
            time.sleep(0.01)
        return {"x": state["x"] - disagreement - pace * self.local.subgradient(state["x"])}

def bowl(centre):
    return types.SimpleNamespace(
        value=lambda x: float(((x - centre) ** 2).sum()), subgradient=lambda x: 2 * (x - centre)
    )

problem = netqdsg.Problem.from_objectives([*map(bowl, range(4))], box=(-9, 9), solution=[1.5])
runs = {"mine": {"method": Mine, "param": {"pace": [0.01, 0.02, 0.03, 0.04, 0.05]}}}
comparison = netqdsg.compare(problem, runs=runs, rounds=20, out="out", processes=2)
os.rename("log", "log of compare")
for run in comparison.runs:
    alone = netqdsg.solve(problem, runtime="sim", rounds=20, **run["options"])
    assert alone.relative_gap == run["relative_gap"]
"""


def logged(file):
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_script_leaves_no_process_and_goes_on(tmp_path, stop):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "hold").touch()
    command, journal = [sys.executable, "script.py"], tmp_path / "out" / "finished-runs.msgpack"
    script = psutil.Popen(command, cwd=tmp_path, start_new_session=True)
    try:
        wait_for(lambda: len(logged(tmp_path / "log")) == 5, "both processes to be held")
        wait_for(lambda: journal.read_bytes().count(b"figures") == 3, "three runs to be kept")
        children = script.children()
        assert {(pid, threads) for _, pid, threads in logged(tmp_path / "log")} == {
            (child.pid, 1) for child in children
        }
        os.killpg(script.pid, getattr(signal, stop))
        assert script.wait(60) == -getattr(signal, stop)
        wait_for(lambda: not any(map(is_alive, children)), "its processes to end")
    finally:
        (tmp_path / "hold").unlink()
        script.wait(60)
    assert (tmp_path / "out" / "runs.csv").exists() == (stop == "SIGINT")
    (tmp_path / "log").unlink()
    subprocess.run(command, cwd=tmp_path, check=True, timeout=120)
    assert sorted(pace for pace, *_ in logged(tmp_path / "log of compare")) == [0.04, 0.05]


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_crash_fails_one_run_and_a_measured_run_is_alone():
    class Crash(Descent):
        def update(self, *arguments):
            os._exit(7)

    before, others = set(psutil.Process().children()), []

    class Watched(Descent):
        def update(self, *arguments):
            others.append(set(psutil.Process().children()) - before)
            return super().update(*arguments)

    rounds = []
    runs = {
        "measured": {"method": Watched, "runtime": "actors", "rounds": 2},
        "crash": {"method": Crash, "bits": [2, 3]},
        "fine": {"method": "dsg", "step_size": [0.1, 0.2]},
        "called": {"method": "dsg", "callback": lambda at, x: rounds.append(at) or at >= 3},
    }
    comparison = compare(runs, processes=2)
    assert [run["status"] for run in comparison.runs] == [
        *("finished", "failed", "failed", "finished", "finished", "stopped")
    ]
    assert "status 7" in comparison.runs[1]["note"]
    assert (others, rounds) == ([set()] * 8, [1, 2, 3])


def test_a_module_that_was_changed_in_memory_runs_as_it_is(monkeypatch):
    monkeypatch.setattr(Descent, "output", lambda self, state: state["x"] / 2)
    runs = {"a": {"method": Descent, "bits": [4, 8]}}
    assert compare(runs, processes=2).runs == compare(runs, processes=1).runs


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize("held", [threading.Lock(), Unloadable()], ids=["packing", "loading"])
def test_code_that_cannot_be_copied_runs_here(caplog, held):
    class Locked(Descent):
        lock = held

    runs = compare({"a": {"method": Locked, "bits": [4, 8]}}, processes=2).runs
    assert [run["status"] for run in runs] == ["finished"] * 2
    assert "one by one" in caplog.text
