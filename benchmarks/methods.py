"""Total bytes to reach a gap, for every method, on the paper's problem with squares.

Each rival's parameters are searched in `sim`, for each gap apart and with hindsight, and it is
judged by the better of its output and its last iterate. The winner is then run over TCP for just
the rounds it needs, and its bytes are counted there.
"""

import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from operator import add
from typing import Any

import numpy as np

from benchmarks.common import print_table
from netqdsg import Problem, solve
from netqdsg.api.prepare import prepare
from netqdsg.arrays import Floats
from netqdsg.drivers.sim.batched import BroadcastNetwork
from netqdsg.methods.registry import METHODS
from netqdsg.plan.job import Job
from netqdsg.plan.stage import stage_at
from netqdsg.plan.start_point import StartPoint
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.plan.tuning import first_spec
from netqdsg.problem.evaluator import Evaluator
from netqdsg.protocol.framing import framed_size
from netqdsg.results.words import size
from netqdsg.settings import Settings

TOPOLOGY = "geometric:n=16,radius=0.5"
GAPS = (0.05, 1e-3, 1e-6)
MOST_ROUNDS = 30_000
ROWS_PER_NODE = 8
FACTORS = {"step_size": 2.0, "consensus_step": 1.5}
"""Between neighbouring points of the grid."""
FIRST_STEPS = range(-2, 5)
"""The step sizes that every search tries, as powers of their factor."""
DEFAULTS_ONLY = ("admm", "primal-dual")


@dataclass(frozen=True)
class Setting:
    method: str
    bits: int = 4
    options: dict[str, Any] = field(default_factory=dict)
    simplex: bool = False

    @property
    def problem(self) -> Problem:
        return Problem.synthetic(10, ROWS_PER_NODE, simplex=self.simplex)

    def job(self) -> Job:
        settings = Settings(method=self.method, bits=self.bits, **self.options)
        return prepare(self.problem, TOPOLOGY, settings)


@dataclass(frozen=True)
class Trial:
    setting: Setting
    bytes: list[int]
    """On one link, for each gap that was met."""
    rounds: list[int]
    least_gap: float

    def rank(self, place: int) -> tuple[float, float]:
        """Less is better. A miss ranks by how near it came, which leads the search on."""
        if place < len(self.bytes):
            return self.bytes[place], 0
        return np.inf, float(f"{self.least_gap:.2g}")


def _starts(base: Setting) -> list[Setting]:
    """The choices that are not numbers on a scale: the step's schedule, and a baseline's bits."""
    schedules = (
        [{}] if not METHODS[base.method].takes_step else [{"step": "sqrt"}, {"step": "harmonic"}]
    )
    if base.method == "dual-averaging":
        schedules = schedules[:1]
    widths = {"random": (4, 8, 16), "growing": (1, 2, 4, 8)}.get(base.method, (base.bits,))
    return [
        replace(base, bits=bits, options=base.options | schedule)
        for schedule, bits in itertools.product(schedules, widths)
    ]


def _search(start: Setting, spacing: float = 1) -> list[Trial]:
    """Every setting tried. For each gap, the grid grows until the best has no untried neighbour."""
    usual = first_spec(start.job()).tuning.parameters
    names = [name for name in FACTORS if name in usual and start.method not in DEFAULTS_ONLY]
    origin = (0,) * len(names)
    points, tried = {origin}, {}
    if names and spacing == 1:
        points = {(power, *origin[1:]) for power in FIRST_STEPS}
    while points:
        for point in points:
            powers = zip(names, point, strict=True)
            param = {name: usual[name] * FACTORS[name] ** (spacing * n) for name, n in powers}
            tried[point] = _trial(replace(start, options=start.options | {"param": param}))
        best = {
            min(tried, key=lambda point: (tried[point].rank(place), np.abs(point).sum()))
            for place in range(len(GAPS))
        }
        moves = list(itertools.product((-1, 0, 1), repeat=len(names)))
        points = {tuple(map(add, point, move)) for point in best for move in moves} - tried.keys()
    return list(tried.values())


def _winner(trials: list[Trial], place: int) -> Trial:
    return min(trials, key=lambda trial: trial.rank(place))


def _all_trials(base: Setting) -> list[Trial]:
    """A coarse search from each start, and then a finer one around each winner."""
    trials = [trial for start in _starts(base) for trial in _search(start)]
    for place in range(len(GAPS)):
        if (best := _winner(trials, place)).rounds[place:] and base.method not in DEFAULTS_ONLY:
            trials += _search(best.setting, spacing=0.5)
    return trials


def _gap(evaluator: Evaluator, *estimates: Floats) -> float:
    """At the worst node, for the best of the estimates."""
    return min(evaluator.gap(evaluator.objectives(each).max()) for each in estimates)


@np.errstate(all="ignore")
def _trial(setting: Setting) -> Trial:
    job = setting.job()
    pooled = PooledStatistics(job)
    start = StartPoint("trial").checkpoint(job, pooled)
    local = pooled.local(pooled.formulation, pooled.all_nodes)
    stepper = BroadcastNetwork(stage_at(job, start), start, local).stepper
    costs, rounds, sent, least = [], [], 0, np.inf
    while stepper.round < MOST_ROUNDS and len(costs) < len(GAPS):
        for _ in range(1 + stepper.round // 100):
            messages = stepper.emit()
            sent += framed_size(messages.shape[1])
            stepper.absorb(messages)
        gap = _gap(job.evaluator, stepper.output(), stepper.state["x"])
        if not gap < 1e6:
            break
        met, least = sum(gap <= aim for aim in GAPS[len(costs) :]), min(least, gap)
        costs, rounds = costs + [sent] * met, rounds + [stepper.round] * met
    return Trial(setting, costs, rounds, least)


ENTRIES = {
    "`admm`": Setting("admm"),
    "`admm`, 2 bits": Setting("admm", 2),
    "`admm`, float64": Setting("admm", options={"quantizer": "none"}),
    "`primal-dual`": Setting("primal-dual"),
    "`nids`": Setting("nids"),
    "`extra`": Setting("extra"),
    "`gradient-tracking`": Setting("gradient-tracking"),
    "`qdsg`": Setting("qdsg"),
    "`dsg`, float64": Setting("dsg"),
    "`dual-averaging`": Setting("dual-averaging"),
    "`choco`, QSGD": Setting("choco"),
    "`choco`, top-k": Setting("choco", options={"quantizer": "top-k"}),
    "`random`": Setting("random"),
    "`growing`": Setting("growing"),
    "`mirror-descent`, simplex": Setting("mirror-descent", simplex=True),
    "`admm`, simplex": Setting("admm", simplex=True),
}


def _over_tcp(trial: Trial, place: int) -> str:
    if not trial.rounds[place:]:
        return "missed"
    setting, rounds = trial.setting, trial.rounds[place]
    options = setting.options | {"rounds": rounds, "tol": 0, "samples": 0, "workers": 2}
    result = solve(setting.problem, TOPOLOGY, setting.method, setting.bits, **options)
    assert _gap(setting.job().evaluator, result.z, result.x) <= GAPS[place]
    total = result.bytes.links + result.bytes.control
    bits = f" ({setting.bits} bits)" if setting.method in ("random", "growing") else ""
    return f"{size(total)} ({size(result.bytes.control)}), {rounds:,}{bits}"


def main() -> None:
    with ProcessPoolExecutor() as pool:
        # The slow searches are listed last, and should start first.
        found = list(pool.map(_all_trials, reversed(ENTRIES.values())))[::-1]
    rows = [
        (name, len(trials), *(_over_tcp(_winner(trials, n), n) for n in range(len(GAPS))))
        for name, trials in zip(ENTRIES, found, strict=True)
    ]
    print("Total bytes (of which control), and rounds\n")
    print_table(("Method", "Settings tried", *(f"Gap {gap:g}" for gap in GAPS)), rows)
