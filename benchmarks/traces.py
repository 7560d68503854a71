"""Replayed traces: how much of their capacity arrives, and measured against predicted time."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, run

# Two nodes that send each other 160 kB a round, so that the link is hardly ever idle.
SATURATING = "--topology path:2 --method dsg --dimension 20000 --rounds 15 --tol 0 --barrier local"
RING = "--topology ring:4 --method dsg --dimension 1000 --rounds 50 --tol 0 --samples 0"
OUTAGES = "seconds,rate,delay\n0,2Mbit,20ms\n0.7,0,\n1,1Mbit,40ms\n1.6,0,\n1.8,4Mbit,10ms\n2\n"
RUNTIMES = ("tcp", "tcp --barrier local", "udp", "actors")


def main() -> None:
    # 4 Mbit on average, at random moments, and nothing from 400 to 700 ms of each second.
    times = np.sort(np.random.default_rng(0).integers(1, 700, 332))
    times = np.append(times + 300 * (times >= 400), 1000)
    with tempfile.TemporaryDirectory() as folder:
        mahimahi, csv = Path(folder, "mahimahi"), Path(folder, "outages.csv")
        np.savetxt(mahimahi, times, "%d")
        csv.write_text(OUTAGES)
        print_table(("Runtime", "Seconds", "Delivered ÷ capacity"), capacity_rows(mahimahi, times))
        cases = [("CSV", f"trace={csv}", each) for each in RUNTIMES]
        cases += [("Mahimahi", f"trace={mahimahi},delay=30ms", each) for each in RUNTIMES[:2]]
        print_table(("Trace", "Runtime", "Seconds", "÷ predicted"), [time_row(*x) for x in cases])


def capacity_rows(file: Path, times: np.ndarray) -> list[tuple[str, ...]]:
    rows = []
    for runtime, key in (("sim", "predicted"), ("tcp", "rounds")):
        result = run(f"{SATURATING} --samples 0 --runtime {runtime} --link trace={file}").printed
        seconds = result["seconds"][key]
        repeats, rest = divmod(1e3 * seconds, times[-1])
        capacity = 1500 * (repeats * len(times) + np.count_nonzero(times <= rest + 1e-6))
        rows.append((runtime, f"{seconds:.2f}", f"{result['bytes']['links'] / 2 / capacity:.3f}"))
    return rows


def time_row(name: str, link: str, runtime: str) -> tuple[str, ...]:
    seconds = run(f"{RING} --runtime {runtime} --link {link}").printed["seconds"]
    ratio = seconds["rounds"] / seconds["predicted"]
    return name, runtime, f"{seconds['rounds']:.2f}", f"{ratio:.3f}"
