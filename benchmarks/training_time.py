"""Seconds to train the example's network on thin links, beside PyTorch's own ways to train it."""

import shlex
import sys
import tempfile
from functools import partial
from typing import Any

from benchmarks.common import NETQDSG, in_private_network, print_table, watch

OURS = (
    f"{shlex.join(NETQDSG)} run --topology ring:8 --workers 8 --bits 1 --json --out {{folder}}/run"
)
PEER = f"{shlex.quote(sys.executable)} -m benchmarks.peers.run_torch"
WAYS = {
    **{
        f"netqdsg every {steps} steps": f"{OURS} --rounds {750 // steps} --local-steps {steps} "
        f"--problem benchmarks.training_time:every_{steps}"
        for steps in (5, 25, 150)
    },
    "DDP": f"{PEER} ddp 0",
    "Averaging every 5 steps": f"{PEER} averaging 5",
    "Averaging every 25 steps": f"{PEER} averaging 25",
    "Averaging every 150 steps": f"{PEER} averaging 150",
    "PowerSGD, rank 2": f"{PEER} powersgd 2",
    "PowerSGD, rank 1": f"{PEER} powersgd 1",
}
# One token bucket for the whole device, with 10 Mbit for each of the 8 nodes.
SHAPING = "ip link set lo mtu 1500; tc qdisc add dev lo root tbf rate 80Mbit burst 64kb limit 8mb"


def _problem(steps: int) -> Any:
    from examples.train_digits import problem

    return problem(rounds=750 // steps)


every_5, every_25, every_150 = (partial(_problem, steps) for steps in (5, 25, 150))


def _measure(command: str, shaped: bool) -> tuple[float, float]:
    """The seconds of training, and the worst node's accuracy."""
    with tempfile.TemporaryDirectory() as folder:
        steps = [SHAPING] * shaped + [command.format(folder=folder)]
        printed = watch(in_private_network("\n".join(steps))).printed
    if "test" not in printed:
        return printed["seconds"], printed["accuracy"]
    worst = min(each["accuracy"] for each in printed["test"]["nodes"].values())
    return printed["seconds"]["rounds"], worst


def main() -> None:
    rows = []
    for name, command in WAYS.items():
        (seconds, accuracy), (slow, _) = _measure(command, False), _measure(command, True)
        rows.append((name, f"{accuracy:.1%}", f"{seconds:.1f}", f"{slow:.1f}"))
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(("Way", "Accuracy", "Seconds, unshaped", "At 10 Mbit"), rows)
