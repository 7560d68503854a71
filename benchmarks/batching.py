"""What sharing one array operation gains, against the size of a node's arithmetic."""

from statistics import median
from unittest import mock

from benchmarks.common import print_table
from netqdsg import Problem, solve


def _seconds(dimension: int, isolate: bool) -> float:
    options = {"runtime": "actors", "rounds": 100, "tol": 0, "samples": 0, "isolate": isolate}
    return solve(Problem.synthetic(dimension), "ring:16", "qdsg", **options).seconds.rounds


def main() -> None:
    rows = []
    with mock.patch("netqdsg.plan.node_setup._MOST_CELLS_TO_BATCH", 10**9):
        for dimension in (10, 100, 500, 1250, 2500, 5000, 20_000):
            gain = median(_seconds(dimension, True) / _seconds(dimension, False) for _ in range(5))
            # A node holds one row, and hears three vectors.
            rows.append((f"{4 * dimension:,}", f"{gain:.2f}"))
    print_table(("Cells for each node", "Isolated time ÷ batched"), rows)
