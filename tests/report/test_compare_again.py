"""A comparison in a folder that holds one: what is reused, and what is never replaced."""

import functools
import threading

import networkx
import numpy as np
import pytest
from compare_cases import FEATURES, PROBLEM, TARGET, Descent, compare

import netqdsg
from netqdsg.experiments.compare import runner

pytestmark = pytest.mark.usefixtures("no_comparison_plots")
GRID = {"a": {"method": "dsg", "step_size": [0.1, 0.2]}}


@pytest.fixture
def made(monkeypatch, tmp_path):
    """Compares into one folder, and gives the number of runs that it had to make."""
    calls, measure = [], runner.measure
    monkeypatch.setattr(runner, "measure", lambda *each: calls.append(1) or measure(*each))

    def count(runs, *more, **options):
        calls.clear()
        compare(runs, *more, **{"out": tmp_path / "out", "rounds": 3} | options)
        return len(calls)

    return count


def test_a_widened_grid_makes_only_the_new_runs(made, tmp_path, caplog):
    wider = {"b": {"method": "dsg", "step_size": [0.05, 0.2, 0.1]}}
    assert [made(GRID), made(GRID), made(wider), made(wider, seeds=[1, 0])] == [2, 0, 1, 3]
    assert "replaced" not in caplog.text
    made(wider, seeds=[1, 0], out=tmp_path / "fresh")
    for name in ("runs.csv", "curves.csv", "comparison.json"):
        assert (tmp_path / "out" / name).read_text() == (tmp_path / "fresh" / name).read_text()
    assert made(GRID) == 0
    assert "now replaced" in caplog.text
    assert made(GRID, overwrite=True) == 2


def test_a_failed_run_is_tried_again_and_a_diverged_one_is_not(made):
    runs = {"a": {"method": Descent, "param": {"pace": [13, 50]}, "rounds": 40}}
    assert [made(runs), made(runs)] == [2, 1]


SCRIPT = """
import functools, numpy as np, netqdsg
SCALE = np.array([1.0])
@functools.cache
def shrink(round_, power=0.5):
    return (round_ + 1) ** -power
class Base(netqdsg.Method):
    rate = 0.01
    def start(self):
        return {"x": np.zeros(self.local.shape)}
class Mine(Base):
    @property
    def sign(self):
        return -1
    def update(self, state, round_, sent, disagreement):
        step = [self.rate * SCALE * shrink(round_) for _ in "x"][0]
        return {"x": state["x"] - disagreement + self.sign * step * self.local.subgradient(sent)}
class Bowl:
    def __init__(self, centre):
        self.value = lambda x: float(((x - centre) ** 2).sum())
        self.subgradient = lambda x: 2 * (x - centre)
problem = netqdsg.Problem.from_objectives([Bowl(n * 3) for n in range(4)], 2, box=(-9, 9))
"""


def test_the_users_code_is_known_by_what_it_does(made):
    def script(text):
        names = {"__name__": "__main__"}
        exec(text, names)
        return made({"a": {"method": names["Mine"]}}, names["problem"])

    assert [script(SCRIPT), script("\n# Moved down.\nunused = 1" + SCRIPT)] == [1, 0]
    edits = {"[1.0]": "[2.0]", "0.5": "0.6", "0.01": "0.02", "-1": "-2", "(sent)": "(sent * 1)"}
    for old, new in (edits | {"n * 3": "n * 2", "2 * (x": "3 * (x", "-9": "-8"}).items():
        assert script(SCRIPT.replace(old, new)) == 1, old


def test_changed_rows_options_and_files_are_noticed(made, tmp_path):
    one = {"a": {"method": "dsg"}}
    result = functools.partial(netqdsg.solve, PROBLEM, "ring:4", "dsg", runtime="sim")
    (edges := tmp_path / "net.edges").write_text("0 1\n1 2\n2 3\n1 3\n")
    (events := tmp_path / "e.csv").write_text("round,event,node,peer\n1,down,0,1\n")
    (trace := tmp_path / "t.csv").write_text("seconds,delay\n0,5ms\n1,9ms\n")
    cases = [
        lambda: {"problem": netqdsg.Problem.from_arrays(FEATURES, TARGET)},
        lambda: {"problem": netqdsg.Problem.from_arrays(FEATURES, TARGET + 1e-9)},
        lambda: {"problem": netqdsg.Problem.from_arrays(FEATURES, TARGET, l2=1)},
        lambda: {"topology": networkx.path_graph(4)},
        lambda: {"topology": networkx.star_graph(3)},
        lambda: {"start": result(rounds=1)},
        lambda: {"start": result(rounds=2)},
        lambda: {"start": np.ones(4)},
        lambda: {"partition": "sorted"},
        lambda: {"link": f"trace={trace}"},
        lambda: {"topology": edges},
        lambda: {"events": events},
    ]
    assert [(made(one, **case()), made(one, **case())) for case in cases] == [(1, 0)] * len(cases)
    edges.write_text("0 1\n1 2\n2 3\n3 0\n")
    trace.write_text("seconds,delay\n0,6ms\n1,9ms\n")
    events.write_text("round,event,node,peer\n2,down,0,1\n")
    assert [made(one, **case()) for case in cases[-3:]] == [1, 1, 1]


def test_what_cannot_be_recognized_is_run_again(made, caplog):
    class Opaque(Descent):
        lock, stream = threading.Lock(), (n for n in range(3))

    assert [made({"a": {"method": Opaque}}) for _ in range(2)] == [1, 1]
    assert "would be repeated" in caplog.text
    del Opaque.stream
    assert [made({"a": {"method": Opaque}}) for _ in range(2)] == [1, 0]


def test_a_damaged_record_costs_only_the_runs_from_there_on(made, tmp_path):
    made(GRID)
    journal = tmp_path / "out" / "finished-runs.msgpack"
    whole = journal.read_bytes()
    second = whole.rindex(b"figures")
    for damaged in (whole[:second], whole[: second + 200] + b"?" + whole[second + 201 :]):
        for file in journal.parent.iterdir():
            file.unlink()
        journal.write_bytes(damaged)
        assert [made(GRID), made(GRID)] == [1, 0]
    for content, cause in {b"mine": "is damaged", b"\x81\xa6format\x02": "later netqdsg"}.items():
        journal.write_bytes(content)
        with pytest.raises(netqdsg.InputError, match=cause):
            made(GRID)


def test_the_users_files_are_not_replaced(made, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "notes.txt").write_text("mine")
    with pytest.raises(netqdsg.InputError, match="already holds files"):
        made(GRID)
    assert [made(GRID, overwrite=True), made(GRID)] == [2, 0]
    for name in ("runs.csv", "gap-rounds.pdf"):
        (out / name).write_text("mine")
        with pytest.raises(netqdsg.InputError, match=f"{name} is not as a comparison left it"):
            made(GRID)
        assert (out / name).read_text() == (out / "notes.txt").read_text() == "mine"
        (out / name).unlink()
