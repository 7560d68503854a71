"""What a changing network costs: a root that leaves, links that change, and `--varying`.

NETQDSG_PUBLIC_DATA names the folder that has `tables/winequality-red.csv`.
"""

import os
import tempfile
import threading
import time
from pathlib import Path
from statistics import median
from typing import Any

import networkx as nx
import numpy as np
import psutil

from benchmarks.common import print_table
from benchmarks.tables import Table, readme_tables
from netqdsg import Problem, Result, solve
from netqdsg.api.prepare import prepare
from netqdsg.drivers.coordinator.assignment import worker_groups
from netqdsg.settings import Settings

GRID, ROOT, TORUS = "grid:3x3", 4, "torus:4x4"


def _events(folder: str, lines: list[str]) -> Path:
    path = Path(folder, "events.csv")
    path.write_text("\n".join(["round,event,node,peer", *lines]))
    return path


def _error(table: Table, result: Result) -> float:
    """Against scikit-learn's fit of the rows that are left."""
    rows = len(table.target)
    owners = np.repeat(np.arange(9), rows // 9 + (np.arange(9) < rows % 9))
    left = np.flatnonzero(owners != ROOT)
    right = Table(table.name, table.features[left], table.target[left], table.model).pooled_fit()
    found = np.array(list(result.coefficients.values()))
    return float(np.linalg.norm(found - right) / np.linalg.norm(right))


def _killed(problem: Problem, rounds: int, folder: str) -> Result:
    """A process for each node. The root's gets SIGKILL about half-way through the run."""
    options: dict[str, Any] = {"workers": 9, "on_loss": "continue", "slow": "0=30ms"}
    groups = worker_groups(prepare(problem, GRID, Settings(**options)))
    place, out = next(at for at, nodes in enumerate(groups) if ROOT in nodes), Path(folder, "run")

    def kill() -> None:
        while not (out / "checkpoint.msgpack").exists():
            time.sleep(0.005)
        time.sleep(max(0.03 * rounds / 2 - 0.5, 0))
        workers = [x for x in psutil.Process().children() if "worker.main" in x.cmdline()[-1]]
        sorted(workers, key=lambda each: each.pid)[place].kill()

    threading.Thread(target=kill, daemon=True).start()
    return solve(problem, GRID, out=out, checkpoint_seconds=0.5, **options)


def root_leaves() -> None:
    rows = []
    for table in readme_tables():
        problem = table.problem()
        whole = solve(problem, GRID, runtime="sim")
        with tempfile.TemporaryDirectory() as folder:
            lines = ([f"{whole.rounds * share // 4},leave,{ROOT}"] for share in (1, 2, 3))
            runs = [solve(problem, GRID, runtime="sim", events=_events(folder, x)) for x in lines]
            runs.append(_killed(problem, whole.rounds, folder))
        assert all(each.converged and str(ROOT) not in each.present for each in runs)
        ratios = [f"{each.bytes.links / whole.bytes.links:.2f}" for each in runs]
        worst = max(_error(table, each) for each in runs)
        methods = "/".join(dict.fromkeys(each.method for each in (whole, *runs)))
        rows.append(
            (table.name, methods, f"{whole.bytes.links / 1e3:.1f}", *ratios, f"{worst:.0e}")
        )
    print("Link bytes when the root leaves a 3 by 3 grid ÷ those of an undisturbed fit\n")
    headers = (
        "Table",
        "Method",
        "Undisturbed kB",
        "At 1/4",
        "At 1/2",
        "At 3/4",
        "kill -9",
        "Error",
    )
    print_table(headers, rows)


def link_changes(wine: Problem) -> None:
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4, periodic=True))
    lines = [
        f"{10 + 20 * number + 10 * up},{('down', 'up')[up]},{one},{other}"
        for number, (one, other) in enumerate(list(graph.edges)[:20])
        for up in (0, 1)
    ]
    cells = np.random.default_rng(0).random((160, 11))
    small = Problem.from_arrays(cells[:, :10], cells[:, 10])
    cases: list[dict[str, Any]] = [{"method": each} for each in ("qdsg", "nids", "tree", "admm")]
    cases += [{"method": "edge-admm"}, {"method": "edge-admm", "barrier": "none"}]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for options in cases:
            ratios = []
            for problem, workers in ((wine, 2), (wine, 16), (small, 2)):
                common = options | {"rounds": 420, "tol": 0, "workers": workers}
                none, forty = (
                    solve(problem, graph, events=events, **common).bytes.control
                    for events in (None, _events(folder, lines))
                )
                ratios.append(f"{forty / 1e3:.0f} ÷ {none / 1e3:.0f} = {forty / none:.2f}")
            rows.append((", ".join(options.values()), *ratios))
    print("\nControl kB of 420 rounds over TCP, with 40 link changes ÷ with none\n")
    print_table(("Method", "Wine, 2 workers", "Wine, 16 workers", "160 rows, 2 workers"), rows)


def varying(wine: Problem) -> None:
    def run(rule: str | None, **options: Any) -> Result:
        return solve(wine, TORUS, runtime="sim", varying=rule, **options)

    rows = []
    for rule in (None, "matching", "cycle", "drop=30%", "drop=70%"):
        gaps = [
            median(run(rule, seed=seed, **options).relative_gap or 0 for seed in range(5))
            for options in ({"method": "dsg"}, *({"method": "qdsg", "bits": b} for b in (4, 1)))
        ]
        ratios = []
        for _ in range(7):
            fixed, own = (run(each, method="qdsg", bits=4).seconds.rounds for each in (None, rule))
            ratios.append(own / fixed)
        exact = [run(rule, method=name, bits=4) for name in ("edge-admm", "nids")]
        cells = [f"{each.rounds:,}" if each.converged else each.status for each in exact]
        rows.append(
            (rule or "fixed", *(f"{gap:.2e}" for gap in gaps), f"{median(ratios):.2f}", *cells)
        )
    print(f"\nRed wine on {TORUS}: the gap after 2,000 rounds, at the median of 5 seeds\n")
    headers = ("--varying", "dsg", "qdsg, 4 bits", "qdsg, 1 bit", "A round ÷ fixed")
    print_table((*headers, "edge-admm's rounds", "nids' rounds"), rows)


def main() -> None:
    root_leaves()
    if not (folder := os.environ.get("NETQDSG_PUBLIC_DATA")):
        print("\nSet NETQDSG_PUBLIC_DATA for the rest.")
        return
    wine = Problem.from_table(Path(folder, "tables", "winequality-red.csv"))
    link_changes(wine)
    varying(wine)
