"""Default fits of 200 seeded problems: how many converge, how truly, and in how many rounds.

The central solve is turned off, so that it cannot overrule a wrong stop.
"""

from collections import defaultdict
from unittest import mock

import numpy as np

from benchmarks.common import print_table
from benchmarks.seeded_problems import LOSSES, draw
from netqdsg import solve


def fit(seed: int) -> tuple[bool, str | None, int, int]:
    """Whether it converged, what is wrong with it if so, and its rounds and bytes."""
    drawn = draw(seed)
    with mock.patch("netqdsg.problem.reference.solve_centrally", return_value=None):
        result = solve(drawn.problem(), drawn.topology, runtime="sim")
    answer = np.array([*result.coefficients.values()])
    fault = drawn.fault(answer) if result.converged else None
    if fault or not result.converged:
        print(f"Seed {seed}, {result.status} under {result.method}: {fault or result.warnings[0]}")
    return result.converged, fault, result.rounds, result.bytes.links


def main(seeds: range = range(200)) -> None:
    by_loss = defaultdict(list)
    for seed in seeds:
        by_loss[LOSSES[seed % len(LOSSES)]].append(fit(seed))
    by_loss["all"] = [each for fits in by_loss.values() for each in fits]
    rows = []
    for loss, fits in by_loss.items():
        converged, faults, rounds, sent = zip(*fits, strict=True)
        usual = (f"{each:,.0f}" for each in np.percentile(rounds, [50, 95, 100]))
        counts = len(fits), sum(converged), sum(map(bool, faults))
        rows.append([loss, *counts, *usual, f"{np.median(sent) / 1000:.1f}"])
    headers = "Loss", "Fits", "Converged", "Falsely", "Median rounds", "95%", "Most", "Median kB"
    print_table(headers, rows)
