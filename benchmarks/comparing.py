"""A tuned comparison, with its plots and files, against the same runs one by one."""

import tempfile
from itertools import product
from time import perf_counter

import numpy as np

import netqdsg
from benchmarks.common import print_table
from netqdsg.system import usable_cores

METHODS = ("qdsg", "dsg", "choco", "random", "dual-averaging")
STEPS, SEEDS = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3], range(5)
CASES = {
    "2,000 rounds": {"rounds": 2000, "tol": 0},
    "To a gap of 1%, in at most 2,000 rounds": {"rounds": 2000, "target_gap": 0.01},
}


def _problem() -> netqdsg.Problem:
    random = np.random.default_rng(0)
    features = random.normal(size=(800, 20))
    target = features @ random.normal(size=20) + random.normal(size=800)
    return netqdsg.Problem.from_arrays(features, target)


def _row(name: str, options: dict[str, float]) -> list[object]:
    problem = _problem()
    runs = {method: {"method": method, "step_size": STEPS} for method in METHODS}
    # First, so that it pays for the imports.
    with tempfile.TemporaryDirectory() as out:
        began = perf_counter()
        comparison = netqdsg.compare(problem, "ring:8", runs=runs, seeds=SEEDS, out=out, **options)
        together = perf_counter() - began
    began = perf_counter()
    results = [
        netqdsg.solve(problem, "ring:8", method, None, "sim", step_size=step, seed=seed, **options)
        for seed, method, step in product(SEEDS, METHODS, STEPS)
    ]
    alone = perf_counter() - began
    assert [run["objective"] for run in comparison.runs] == [each.objective for each in results]
    return [name, f"{alone:.1f} s", f"{together:.1f} s", f"{together / alone:.2f}"]


def main() -> None:
    print(
        f"{len(METHODS)} methods, {len(STEPS)} steps, {len(SEEDS)} seeds, {usable_cores()} cores\n"
    )
    print_table(["Runs", "One by one", "compare", "Ratio"], [_row(*case) for case in CASES.items()])
