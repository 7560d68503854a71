"""An emulated round over real sockets, against arithmetic and against the model's prediction."""

from itertools import product

from benchmarks.common import print_table, rate, run

DELAY, BITS_A_SECOND = 0.030, 1e6
# The preset's duty cycle would make each run last minutes.
RADIOS = ("lora,duty=25%", "lora,duty=25%,broadcast", "lora,duty=100%")


def main() -> None:
    rows = []
    for method in ("dsg", "qdsg --bits 4"):
        result = run(
            f"--topology ring:6 --dimension 1000 --barrier local --method {method} --rounds 100 "
            "--tol 0 --link delay=30ms,rate=1Mbit"
        ).printed
        size = result["bytes"]["links"] / (2 * result["edges"] * result["rounds"])
        ideal, seconds = DELAY + 8 * size / BITS_A_SECOND, result["seconds"]
        ratios = 1 / rate(result) / ideal, seconds["rounds"] / seconds["predicted"]
        rows.append(
            (method, f"{size:.0f}", f"{1e3 / rate(result):.2f}", *(f"{r:.3f}" for r in ratios))
        )
    print_table(
        ("Method", "Bytes a message", "ms a round", "÷ (delay + size/rate)", "÷ predicted"), rows
    )
    print_table(("Link", "Barrier", "Seconds", "÷ predicted"), radio_rows())


def radio_rows() -> list[tuple[str, ...]]:
    rows = []
    for link, barrier in product(RADIOS, ("global", "local")):
        seconds = run(
            f"--topology ring:6 --barrier {barrier} --method qdsg --bits 4 --rounds 30 --tol 0 "
            f"--link {link}"
        ).printed["seconds"]
        ratio = seconds["rounds"] / seconds["predicted"]
        rows.append((link, barrier, f"{seconds['rounds']:.1f}", f"{ratio:.3f}"))
    return rows
