"""What `--mask` costs on the real tables, on a ring of 8."""

import statistics
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.common import print_table
from benchmarks.tables import RING, Table, hard_cases, readme_tables
from netqdsg import solve
from netqdsg.api.prepare import prepare
from netqdsg.experiments.plan import make_plan
from netqdsg.methods.tree.masked import MaskedTree
from netqdsg.settings import Settings


def _row(table: Table) -> Iterator[Any]:
    sizes, message = [], MaskedTree.message

    def counting(*arguments: Any) -> Any:
        if "gradient" in (sent := message(*arguments)):
            sizes.append(len(sent["gradient"]))
        return sent

    plain = solve(table.problem(), RING, "tree", runtime="sim")
    with mock.patch.object(MaskedTree, "message", counting):
        masked = solve(table.problem(), RING, runtime="sim", mask=True)
    assert masked.converged
    expected, bits = table.pooled_fit(), 8 * np.array(sizes) / masked.dimension
    miss = np.linalg.norm(list(masked.coefficients.values()) - expected) / np.linalg.norm(expected)
    forecast = make_plan(prepare(table.problem(), RING, Settings(mask=True))).forecast
    yield table.name
    yield from (
        f"{each / 1000:,.1f}" for each in (plain.bytes.links, masked.bytes.links, forecast.bytes)
    )
    yield round(masked.bytes.links / plain.bytes.links, 2)
    yield from (
        f"{bits.mean():.1f}",
        f"{bits.max():.1f}",
        plain.rounds,
        masked.rounds,
        f"{miss:.0e}",
    )


def main() -> None:
    rows = [list(_row(table)) for table in readme_tables()]
    headers = ["Table", "Unmasked kB", "Masked kB", "Forecast", "Ratio", "Gradient bits", "Most"]
    headers += ["Rounds", "Masked rounds", "Error"]
    print_table(headers, [*rows, *(list(_row(table)) for table in hard_cases())])
    ratio = statistics.geometric_mean(row[4] for row in rows)
    print(f"Geometric mean over the real tables: {ratio:.2f}")
