"""`edge-admm` at 4 bits with no barrier: under loss, against a barrier, and over real UDP.

Red wine is read from the folder that NETQDSG_PUBLIC_DATA names, and left out without it.
"""

import json
import os
import shlex
import statistics
import subprocess
from pathlib import Path
from typing import Any

from sklearn import datasets

from benchmarks.common import NETQDSG, first_within, in_private_network, print_table
from netqdsg import Problem, Result, solve

SEEDS, GAP, LOSSES = 5, 1e-6, (0, 10, 30, 50)
LTE = "lte,loss=10%"
DROP = """table ip lossy { chain input { type filter hook input priority 0;
    meta l4proto udp counter; meta l4proto udp numgen random mod 100 < 20 drop; }; }"""
IP_AND_UDP_HEADERS = 28


def median(problem: Problem, topology: Any, **options: Any) -> dict[str, float]:
    options = {"method": "edge-admm", "barrier": "none", "target_gap": GAP} | options
    runs: list[Result] = [
        solve(problem, topology, bits=4, runtime="sim", seed=seed, **options)
        for seed in range(SEEDS)
    ]
    assert all(each.status in ("target", "converged") for each in runs)
    if not options["target_gap"]:
        points = [
            {name: column[-1] for name, column in each.records["curve"].items()} for each in runs
        ]
    else:
        points = [first_within(each, GAP) for each in runs]
    return {
        "steps": statistics.median(each["round"] for each in points),
        "bytes": statistics.median(each["link_bytes"] for each in points),
        "seconds": statistics.median(each["predicted_seconds"] for each in points),
        "gap": max(each.relative_gap or 0 for each in runs),
    }


def steps_under_loss(cases: dict[str, tuple[Problem, Any]]) -> None:
    rows = []
    for name, case in cases.items():
        for link in ("lte", "delay=0ms"):
            steps = [median(*case, link=f"{link},loss={loss}%")["steps"] for loss in LOSSES]
            rows.append([name, link, *(f"{each} ({each / steps[0]:.2f})" for each in steps)])
    print_table(["Steps to 1e-6", "Link", *(f"{loss}% lost" for loss in LOSSES)], rows)


def against_a_barrier(cases: dict[str, tuple[Problem, Any]]) -> None:
    rivals = [{}, {"barrier": "local"}, {"barrier": "local", "method": "auto"}]
    rows = [
        [name, *(f"{each['seconds']:.1f} s, {each['bytes'] / 1e3:.0f} kB" for each in runs)]
        for name, case in cases.items()
        for runs in [[median(*case, link=LTE, **rival) for rival in rivals]]
    ]
    print_table([f"To 1e-6 on {LTE}", "No barrier", "Local barrier", "Local, with auto"], rows)


def other_losses(wine: Path, geant: Path) -> None:
    rows = []
    for model in ({"loss": "logistic", "positive": ">5"}, {"loss": "absolute"}):
        found = median(
            Problem.from_table(wine, **model), geant, link="lte,loss=30%", target_gap=None
        )
        rows.append([model["loss"], found["steps"], f"{found['gap']:.0e}"])
    print_table(["Stopping by itself at 30% loss", "Steps", "Largest gap"], rows)


def over_real_udp(wine: Path, geant: Path) -> None:
    rows, common = [], {"method": "edge-admm", "bits": 4}
    sim = solve(Problem.from_table(wine), geant, runtime="sim", **common)
    for barrier in ("none", "global", "local"):
        options = common | {"data": wine, "topology": geant, "runtime": "udp", "barrier": barrier}
        flags = [f"--{name}={value}" for name, value in options.items()]
        run = shlex.join([*NETQDSG, "run", "--json", "--no-save", *flags])
        script = (
            f"nft {shlex.quote(DROP)}\n{run}"
            "\necho @; nft --json list ruleset; echo @; ip -json -stats link show lo"
        )
        printed = subprocess.run(in_private_network(script), capture_output=True, check=True).stdout
        result, rules, device = map(json.loads, printed.split(b"\n@\n"))
        parts = [
            part for each in rules["nftables"] for part in each.get("rule", {}).get("expr", [])
        ]
        seen = next(part["counter"] for part in parts if "counter" in part)
        datagrams = seen["bytes"] - IP_AND_UDP_HEADERS * seen["packets"]
        sent, delivery, lo = result["bytes"], result["delivery"], device[0]["stats64"]["tx"]
        # TCP's header with timestamps, and IP's, on the control connections.
        headers = 52 * (lo["packets"] - seen["packets"]) + IP_AND_UDP_HEADERS * seen["packets"]
        rows.append(
            [
                barrier,
                result["status"],
                result["rounds"],
                f"{result['seconds']['rounds']:.1f}",
                f"{delivery['lost'] / delivery['sent']:.1%}",
                f"{sent['links'] / 1e3:,.0f}",
                f"{sent['links'] / datagrams:.4f}",
                f"{(sent['links'] + sent['control']) / (lo['bytes'] - headers):.4f}",
                result["coefficients"] == sim.coefficients,
            ]
        )
    headers = [
        "Barrier",
        "Status",
        "Rounds",
        "Seconds",
        "Lost",
        "kB",
        "Links / UDP",
        "All / device",
    ]
    print_table([*headers, "sim's bits"], rows)


def main() -> None:
    diabetes = Problem.from_arrays(*datasets.load_diabetes(return_X_y=True, scaled=False))
    cases: dict[str, tuple[Problem, Any]] = {"diabetes on Abilene": (diabetes, "zoo:Abilene")}
    folder = Path(os.environ.get("NETQDSG_PUBLIC_DATA", ""))
    wine, geant = folder / "tables/winequality-red.csv", folder / "topologies/Geant2012.gml"
    if wine.exists():
        red = Problem.from_table(wine)
        cases |= {"wine on Geant2012": (red, geant), "wine on ring:8": (red, "ring:8")}
    steps_under_loss(cases)
    against_a_barrier(cases)
    if wine.exists():
        other_losses(wine, geant)
        over_real_udp(wine, geant)
