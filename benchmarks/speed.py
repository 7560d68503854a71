"""Rounds a second, start-up and memory, beside the floors and the peers."""

import shlex
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.common import NETQDSG, in_private_network, print_table, rate, run, watch
from benchmarks.floors import numpy_floor, socket_floor
from netqdsg.graph.weights import mixing_matrix
from netqdsg.inputs.topologies import load_topology
from netqdsg.problem.rows import synthetic_rows
from netqdsg.system import allow_open_files

PEERS = Path(__file__).parents[1] / ".venv-peers" / "bin"
SCRIPTS = Path(__file__).parent / "peers"
GRAPHS = {16: "geometric:n=16,radius=0.5", 100: "geometric:n=100,radius=0.4"}
REPEATS = 7
MPI_OPTIONS = (
    "--allow-run-as-root --oversubscribe --bind-to none --mca btl self,sm "
    "--mca mpi_yield_when_idle 1"
)


def _interpreter_start() -> float:
    """What passes before the command's own clock starts."""
    began = time.perf_counter()
    subprocess.run([*NETQDSG, "run", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


def _measure(nodes: int, folder: Path) -> dict[str, float]:
    topology, rows = load_topology(GRAPHS[nodes]), synthetic_rows(nodes, 10, 1, 0, False)
    mixing, problem = mixing_matrix(topology).toarray(), folder / "problem.npz"
    np.savez(problem, mixing=mixing, features=rows.features, target=rows.target)
    allow_open_files(2 * len(topology.edges))
    rounds = 2000 if nodes == 16 else 150
    ours = f"--topology {GRAPHS[nodes]} --method qdsg --bits 8 --workers 2"
    found = {"socket floor": socket_floor(topology.edges, nodes, rounds)}
    tcp = run(f"{ours} --rounds {rounds}")
    found["tcp"] = rate(tcp.printed)
    found["tcp --multiplex"] = rate(run(f"{ours} --rounds {max(rounds, 1000)} --multiplex").printed)
    found["numpy loop"] = numpy_floor(mixing, rows.features, rows.target, 40_000)
    found["sim"] = rate(run(f"{ours} --rounds 20000 --runtime sim").printed)
    tvopt = [str(PEERS / "python"), str(SCRIPTS / "run_tvopt.py"), str(problem), str(rounds)]
    found["tvopt"] = watch(tvopt).printed["rate"]
    if nodes == 16:
        rank = shlex.join(map(str, [PEERS / "python", SCRIPTS / "run_disropt.py", problem, 500]))
        mpirun = f"{shlex.quote(str(PEERS / 'mpirun'))} {MPI_OPTIONS} -n {nodes}"
        disropt = watch(in_private_network(f"{mpirun} {rank}"))
        found["DISROPT"] = disropt.printed["rate"]
        found["DISROPT seconds"] = disropt.printed["first_round_at"] - disropt.started_at
        found["DISROPT MB"] = max(disropt.memory) / 1e6
        found["tcp seconds"] = tcp.printed["seconds"]["startup"] + _interpreter_start()
        found["tcp MB"] = max(tcp.memory) / 1e6
    return found


COMPARISONS = (
    (16, "tcp", "socket floor"),
    (16, "tcp", "DISROPT"),
    (16, "tcp --multiplex", "socket floor"),
    (100, "tcp", "socket floor"),
    (100, "tcp --multiplex", "socket floor"),
    (100, "sim", "numpy loop"),
    (100, "sim", "tvopt"),
    (16, "tcp seconds", "DISROPT seconds"),
    (16, "tcp MB", "DISROPT MB"),
)


def main() -> None:
    trials = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(REPEATS):
            for nodes in GRAPHS:
                trials[nodes].append(_measure(nodes, Path(folder)))
    rows = []
    for nodes, ours, baseline in COMPARISONS:
        ratios = [each[ours] / each[baseline] for each in trials[nodes]]
        own, other = (median(each[name] for each in trials[nodes]) for name in (ours, baseline))
        spread = f"{median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})"
        rows.append((nodes, f"{ours}: {own:,.5g}", f"{baseline}: {other:,.5g}", spread))
    print(
        ", ".join(f"{len(load_topology(spec).edges)} links at n={n}" for n, spec in GRAPHS.items())
    )
    print_table(("Nodes", "Ours (rounds a second)", "Baseline", "Ratio: median (range)"), rows)
