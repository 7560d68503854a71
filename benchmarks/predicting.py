"""Time and memory of `netqdsg predict` on 20 columns, against pandas on the same file.

Run: python benchmarks/predicting.py [ROWS]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

# How pandas reads each file.
READERS = {
    "commas.csv": "read_csv(file)",
    "titled.csv": "read_csv(file, sep=';', decimal=',', skiprows=1)",
    "commas.csv.gz": "read_csv(file)",
    "columns.parquet": "read_parquet(file)",
}
WRITE = """
import gzip, sys
import numpy as np, pandas as pd, netqdsg
random = np.random.default_rng(0)
frame = pd.DataFrame(random.normal(size=(int(sys.argv[1]) // 10, 20))).add_prefix("x")
frame["y"] = frame.sum(axis=1) + random.normal(size=len(frame))
few = frame[:500]
problem = netqdsg.Problem.from_arrays(few.drop(columns="y"), few.y)
netqdsg.solve(problem, "ring:2", runtime="sim", out="run")
# Writing is far slower than reading, so a tenth of the rows is written ten times.
header, body = frame.to_csv(index=False).split("\\n", 1)
text = f"{header}\\n{body * 10}"
open("commas.csv", "w").write(text)
open("titled.csv", "w").write("New rows\\n" + text.replace(",", ";").replace(".", ","))
packed = [gzip.compress(each.encode(), 1) for each in (f"{header}\\n", body)]
open("commas.csv.gz", "wb").write(packed[0] + packed[1] * 10)
pd.concat([frame] * 10, ignore_index=True).to_parquet("columns.parquet", use_dictionary=False)
"""


def measure(*arguments: str) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak MB of a fresh Python, with its imports."""
    start = perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert not status, arguments
    return perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def main(rows: int = 1_000_000) -> None:
    """pandas writes only one column, as `predict` does, which is its best case."""
    print("| File | MB | Seconds, netqdsg / pandas | CPU seconds | Peak MB |")
    print("|---|---|---|---|---|")
    began_in = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        measure("-c", WRITE, str(rows))
        for name, reader in READERS.items():
            ours = measure("-m", "netqdsg", "predict", "run", "--data", name, "--out", "out.csv")
            script = (
                f"import pandas; file = {name!r}; pandas.{reader}.y.to_csv('y.csv', index=False)"
            )
            cells = [
                f"{our:.{digits}f} / {their:.{digits}f} = {our / their:.1f}"
                for our, their, digits in zip(ours, measure("-c", script), (1, 1, 0), strict=True)
            ]
            size = Path(name).stat().st_size / 1e6
            print(f"| `{name}` | {size:.0f} | {' | '.join(cells)} |", flush=True)
        os.chdir(began_in)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
