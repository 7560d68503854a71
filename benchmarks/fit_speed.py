"""Default logistic fits on a ring of 8 in `sim`, beside scikit-learn's at the same accuracy.

Times are the least CPU time of a few tries on one thread, from the arrays to the coefficients.
"""

import resource
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.common import print_table
from benchmarks.tables import LOGISTIC, RING, Table, readme_tables
from netqdsg import Result, solve

# liblinear penalizes the intercept, so its answer is another. sag and saga take far longer.
SOLVERS = ("newton-cholesky", "newton-cg", "lbfgs")


def many_classes(classes: int) -> Table:
    """20,000 rows of 20 dense columns, with labels drawn from a softmax model."""
    random = np.random.default_rng(classes)
    features = random.standard_normal((20_000, 20))
    scores = features @ random.standard_normal((20, classes)) / 2
    labels = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
    return Table(f"{classes} classes", features, labels, LOGISTIC)


def tables() -> Iterator[Table]:
    yield from (table for table in readme_tables() if table.model)
    yield from map(many_classes, (3, 10, 30))


def _least_seconds(action: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < 2 or (sum(times) < 1 and len(times) < 10):
        began = time.process_time()
        action()
        times.append(time.process_time() - began)
    return min(times)


def _ours(table: Table) -> Result:
    return solve(table.problem(), RING, runtime="sim")


def _theirs(table: Table, solver: str, tolerance: float) -> np.ndarray:
    fit = LogisticRegression(solver=solver, tol=tolerance, max_iter=2000)
    with warnings.catch_warnings(action="ignore"):
        fit.fit(table.features, table.target)
    intercepts = fit.intercept_[1:] - fit.intercept_[0] if len(fit.coef_) > 1 else fit.intercept_
    return np.append(fit.coef_, intercepts)


def _quickest(table: Table, best: np.ndarray, allowed: float) -> tuple[float, str]:
    """Each solver gets the loosest tolerance at which it is as near to the optimum as we are."""
    found = []
    for solver in SOLVERS:
        for tolerance in 10 ** -np.arange(2, 12, 0.5):
            began = time.process_time()
            if np.linalg.norm(_theirs(table, solver, tolerance) - best) <= allowed:
                found.append((_least_seconds(partial(_theirs, table, solver, tolerance)), solver))
                break
            if found and time.process_time() - began > 2 * min(found)[0]:
                break
    return min(found)


def _peak_megabytes(table: Table) -> float:
    _ours(table)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def _row(table: Table) -> list[object]:
    result, best = _ours(table), _theirs(table, "newton-cholesky", 1e-12)
    assert result.converged
    miss = float(np.linalg.norm(list(result.coefficients.values()) - best))
    (theirs, solver), ours = _quickest(table, best, miss), _least_seconds(partial(_ours, table))
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        memory = pool.submit(_peak_megabytes, table).result()
    figures = f"{ours:.3f}", solver, f"{theirs:.3g}", f"{ours / theirs:.1f}", f"{memory:.0f}"
    return [table.name, result.dimension, f"{miss / np.linalg.norm(best):.0e}", *figures]


def main() -> None:
    headers = "Table", "d", "Error", "Seconds", "Their quickest", "Seconds", "Ratio", "Our MB"
    print_table(headers, [_row(table) for table in tables()])
