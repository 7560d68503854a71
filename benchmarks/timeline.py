"""`--timeline`: what it adds to a round, and how well it shows an emulated delay."""

import numpy as np

import netqdsg
from benchmarks.common import print_table

FIXED = {"method": "qdsg", "tol": 0, "samples": 0}
CASES = (
    ("ring:8", 1500, {"runtime": "tcp"}),
    ("grid:8x8", 200, {"runtime": "tcp"}),
    ("grid:8x8", 500, {"runtime": "tcp", "multiplex": True}),
    ("ring:8", 600, {"runtime": "udp"}),
    ("ring:8", 300, {"runtime": "tcp", "barrier": "none"}),
    ("grid:8x8", 500, {"runtime": "actors"}),
    ("ring:8", 4000, {"runtime": "sim"}),
)
REPEATS = 3
DELAY_MS = 20


def main() -> None:
    print_table(
        ("Network", "Options", "A round, µs", "With ÷ without", "Control bytes a message"),
        [cost_row(*case) for case in CASES],
    )
    print_table(
        ("Runtime", f"Median beyond {DELAY_MS} ms", "p99", "Named, with node 3 slowed by 5 ms"),
        [delay_row(each) for each in ("tcp", "udp", "actors", "sim")],
    )


def solve(topology: str, **options: object) -> netqdsg.Result:
    return netqdsg.solve(netqdsg.Problem.synthetic(), topology, **FIXED, **options)


def cost_row(topology: str, rounds: int, options: dict[str, object]) -> tuple[str, ...]:
    """The best of a few runs of each kind, in turn. The time includes sending the records."""
    seconds = {False: np.inf, True: np.inf}
    for timeline in [False, True] * REPEATS:
        result = solve(topology, rounds=rounds, timeline=timeline, **options)
        seconds[timeline] = min(seconds[timeline], result.seconds.rounds / result.rounds)
    assert result.timeline
    assert not result.timeline.left_out
    return (
        topology,
        ", ".join(name if value is True else f"{name} {value}" for name, value in options.items()),
        f"{1e6 * seconds[False]:,.0f}",
        f"{seconds[True] / seconds[False]:.2f}",
        f"{result.bytes.control_parts['timeline'] / result.timeline.messages:.1f}",
    )


def delay_row(runtime: str) -> tuple[str, ...]:
    slowed = {"link": f"delay={DELAY_MS}ms", "slow": ["3=5ms"]}
    result = solve("ring:8", rounds=60, runtime=runtime, timeline=True, **slowed)
    messages = result.records["messages"]
    beyond = 1e3 * (messages["received"] - messages["sent"]) - DELAY_MS
    assert result.timeline
    held = result.timeline.held_up_by or {}
    named = f"node {held['node']}" if held.get("node") else f"link {held.get('link')}"
    return runtime, *(f"{abs(x):.2f} ms" for x in np.quantile(beyond, [0.5, 0.99])), named
