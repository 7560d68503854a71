"""Default fits of real tables on a ring of 8, beside shipping the rows or their Gram matrices.

mushrooms and a9a are read from the folder that NETQDSG_PUBLIC_DATA names, and left out without it.
"""

import json
import math
import os
import shlex
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import datasets, linear_model
from statsmodels.datasets import star98

from benchmarks.common import NETQDSG, in_private_network, print_table
from netqdsg import Problem, Result, solve
from netqdsg.api.prepare import prepare
from netqdsg.experiments.demo import summed_gram_bytes
from netqdsg.experiments.plan import make_plan
from netqdsg.problem.shipping import Shipping, gzipped_sizes
from netqdsg.settings import Settings

RING, LOGISTIC = "ring:8", {"loss": "logistic", "l2": 1.0}


@dataclass
class Table:
    name: str
    features: Any
    target: Any
    model: dict[str, Any]

    def problem(self, by_target: bool = False, **more: Any) -> Problem:
        order = np.argsort(self.target, kind="stable") if by_target else slice(None)
        return Problem.from_arrays(self.features[order], self.target[order], **self.model | more)

    def pooled_fit(self) -> Any:
        estimator = linear_model.LinearRegression()
        if self.model.get("l1"):
            estimator = linear_model.Lasso(self.model["l1"] / (2 * len(self.target)), tol=1e-12)
        elif self.model:
            estimator = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)
        estimator.fit(self.features, self.target)
        return np.append(estimator.coef_, estimator.intercept_)

    def shipped(self) -> Shipping:
        """With every row gzipped, however many."""
        job = prepare(self.problem(), RING, Settings())
        counted = gzipped_sizes(job.rows, most_cells=10**9)
        return replace(job, rows=None, site_sizes=counted).shipping


def readme_tables() -> Iterator[Table]:
    yield Table("diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False), {})
    schools = star98.load_pandas()
    share = schools.endog.NABOVE / schools.endog.sum(axis=1)
    yield Table("star98", schools.exog.to_numpy(), share.to_numpy(), {})
    yield Table("breast cancer", *datasets.load_breast_cancer(return_X_y=True), LOGISTIC)
    pixels, digit = datasets.load_digits(return_X_y=True)
    yield Table("digits", pixels, (digit == 0) * 1, LOGISTIC)
    if folder := os.environ.get("NETQDSG_PUBLIC_DATA"):
        for name in ("mushrooms", "a9a"):
            features, target = datasets.load_svmlight_file(Path(folder, "tables", name))
            yield Table(name, sparse.csr_array(features), target, LOGISTIC)


def hard_cases() -> Iterator[Table]:
    random = np.random.default_rng(0)
    wide = random.standard_normal((80, 500)).round(1)
    target = wide[:, :5] @ [3, -2, 2, 1.5, -1] + 0.3 * random.standard_normal(80)
    yield Table("lasso, 80 made-up rows", wide, target, {"l1": 20.0})
    exercise = datasets.load_linnerud()
    yield Table("linnerud, 20 rows", exercise.data, exercise.target[:, 0], {})


def _kilobytes(count: float) -> str:
    return f"{count / 1000:,.1f}"


def _default_fit(table: Table) -> tuple[list[object], float]:
    began = time.perf_counter()
    result = solve(table.problem(), RING, runtime="sim")
    seconds, expected = time.perf_counter() - began, table.pooled_fit()
    assert result.converged
    miss = np.linalg.norm(list(result.coefficients.values()) - expected) / np.linalg.norm(expected)
    uneven, shipped = solve(table.problem(True), RING, runtime="sim"), table.shipped().bytes
    forecast, d = make_plan(prepare(table.problem(), RING, Settings())).forecast, result.dimension
    gram = "" if table.model else _kilobytes(summed_gram_bytes(result))
    sizes = map(_kilobytes, (shipped, result.bytes.links, uneven.bytes.links, forecast.bytes))
    ratio = shipped / result.bytes.links
    quality = f"{max(result.relative_gap or 0, 0):.0e}", f"{miss:.0e}", f"{seconds:.1f}"
    return [
        table.name,
        d,
        result.method,
        gram,
        *sizes,
        f"{ratio:.2f}",
        result.rounds,
        *quality,
    ], ratio


def _admm(table: Table, gap: float, **model: Any) -> list[object]:
    def run(**options: Any) -> Result:
        options |= {"target_gap": gap, "rounds": 12_000}
        return solve(table.problem(**model), RING, "admm", 4, "sim", **options)

    def cell(result: Result) -> str:
        found = f"{result.rounds:,} rounds, {_kilobytes(result.bytes.links)} kB"
        return found if result.status == "target" else "missed"

    loss = (table.model | model).get("loss", "quadratic")
    return [table.name, loss, gap, cell(run()), cell(run(param={"inner_steps": 4}))]


def _at_sites(table: Table, folder: Path) -> list[object]:
    """Eight site processes and a coordinator, with nothing else on their loopback device."""
    dense = table.features.toarray() if sparse.issparse(table.features) else table.features
    header = ",".join([*(f"x{n}" for n in range(1, dense.shape[1] + 1)), "y"])
    for node, part in enumerate(np.array_split(np.column_stack([dense, table.target]), 8)):
        np.savetxt(folder / f"{node}.csv", part, "%.10g", ",", header=header, comments="")
    command, model = shlex.join(NETQDSG), " ".join(f"--{k} {v}" for k, v in table.model.items())
    script = f"""
        export NETQDSG_SECRET='a secret for this benchmark'
        {command} coordinator --sites --topology {RING} {model} \\
            --out run --overwrite >&2 &
        for n in 0 1 2 3 4 5 6 7; do {command} worker --node $n --data $n.csv & done
        wait
        ip -json -stats link show lo"""
    done = subprocess.run(in_private_network(script), cwd=folder, capture_output=True, check=True)
    device = json.loads(done.stdout)[0]["stats64"]["tx"]
    sent = json.loads((folder / "run" / "result.json").read_text())["bytes"]
    predicted = make_plan(prepare(table.problem(), RING, Settings())).wire
    sizes = (sent["links"], sent["control"], sent["wire"], device["bytes"], predicted)
    return [table.name, *map(_kilobytes, (*sizes, table.shipped().wire or 0))]


def main() -> None:
    tables = {table.name: table for table in readme_tables()}
    rows, ratios = zip(*map(_default_fit, tables.values()), strict=True)
    headers = ["Table", "d", "Method", "Gram kB", "Rows kB", "Ours kB", "Sorted", "Forecast"]
    headers += ["Rows ÷ ours", "Rounds", "Gap", "Error", "Seconds"]
    print_table(headers, [*rows, *(_default_fit(table)[0] for table in hard_cases())])
    print(f"Geometric mean over the real tables: {math.prod(ratios) ** (1 / len(ratios)):.2f}\n")

    rows = [_admm(table, 1e-6) for name, table in tables.items() if name != "a9a"]
    rows.append(_admm(tables["diabetes"], 1e-4, loss="absolute"))
    rows.append(_admm(tables["breast cancer"], 1e-4, loss="hinge"))
    print_table(("Table", "Loss", "Gap", "With a metric", "Plain"), rows)

    with tempfile.TemporaryDirectory() as folder:
        rows = [_at_sites(table, Path(folder)) for table in tables.values()]
    print_table(
        ("Table", "Links", "Control", "Wire", "Device", "Predicted", "Rows on the wire"), rows
    )
