"""The model of TCP under loss against the kernel's, between two network namespaces. Needs root."""

import shlex
import sys
import tempfile
from itertools import product
from typing import Any

from benchmarks.common import NETQDSG, in_private_network, print_table, run, watch

# Pair 0 carries control traffic, and pair 1 is the link under test. Its packets are of at most
# 1,500 bytes, and are dropped on arrival, since a sender would be told of a drop on its way out.
SCRIPT = """
unshare --net sleep 900 > /dev/null 2>&1 & far=$!
trap 'kill $far $line' EXIT
while [ "$(readlink /proc/$far/ns/net)" = "$(readlink /proc/self/ns/net)" ]; do sleep 0.05; done
here() {{ "$@"; }}
there() {{ nsenter --target $far --net "$@"; }}
ip link add near0 type veth peer name far0
if [ {delay_ms} = 0 ]; then
    ip link add near1 type veth peer name far1
else
    {python} -m benchmarks.delay_line {delay_ms}e-3 near1 far1 > /dev/null & line=$!
    until ip link show far1 > /dev/null 2>&1; do kill -0 $line; sleep 0.05; done
fi
set_up() {{
    for pair in 0 1; do
        $1 ip address add 10.77.$pair.$3/24 dev $2$pair
        $1 ip link set $2$pair up gso_max_segs 1 txqueuelen 10000
    done
    $1 ip route add 10.77.1.$4 dev ${{2}}1 congctl {congestion}
    $1 nft "add table ip lossy; add chain ip lossy in {{ type filter hook input priority 0; }}"
    [ {percent} = 0 ] || $1 nft add rule ip lossy in iifname ${{2}}1 \\
        numgen random mod 100 lt {percent} drop
}}
ip link set far0 netns $far
ip link set far1 netns $far
there ip link set lo up
set_up here near 1 2
set_up there far 2 1
cd {folder}
worker="{netqdsg} worker --coordinator 10.77.0.1 --secret-file secret --join-timeout 60"
$worker --node 0 --listen 10.77.1.1 &
there $worker --node 1 --listen 10.77.1.2 &
{netqdsg} coordinator --listen 10.77.0.1 --secret-file secret --join-timeout 60 --json {options}
"""
# For each dimension, the rounds with no delay and with one.
ROUNDS = {1: (8000, 2000), 125: (8000, 2000), 5000: (4000, 600), 50_000: (1500, 100)}


def options_for(dimension: int, barrier: str, rounds: int) -> str:
    return (
        f"--topology path:2 --dimension {dimension} --samples 0 --method dsg --barrier {barrier} "
        f"--rounds {rounds} --tol 0"
    )


def kernel_run(options: str, delay_ms: int, percent: int, congestion: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        script = SCRIPT.format(
            folder=shlex.quote(folder),
            python=sys.executable,
            netqdsg=" ".join(NETQDSG),
            options=options,
            delay_ms=delay_ms,
            percent=percent,
            congestion=congestion,
        )
        return watch(in_private_network(script)).printed


def milliseconds(result: dict[str, Any], key: str = "rounds") -> float:
    return 1e3 * result["seconds"][key] / result["rounds"]


def row(dimension: int, barrier: str, delay_ms: int, congestion: str, work: float) -> list[str]:
    """`work` is a round's milliseconds with no delay and no loss, which the model leaves out."""
    rounds = ROUNDS[dimension][delay_ms > 0]
    options = options_for(dimension, barrier, rounds)
    kernel = milliseconds(kernel_run(options, delay_ms, 1, congestion))
    link = f"delay={delay_ms}ms,loss=1%,cubic={int(congestion == 'cubic')}"
    result = run(f"{options} --runtime sim --link {link}").printed
    predicted, size = milliseconds(result, "predicted"), result["bytes"]["links"] / (2 * rounds)
    figures = work, kernel, predicted, (predicted + work) / kernel
    return [f"{size:,.0f}", barrier, f"{delay_ms} ms", congestion, *(f"{f:.2f}" for f in figures)]


def main() -> None:
    with open("/proc/sys/net/ipv4/tcp_available_congestion_control") as file:
        kinds = [kind for kind in file.read().split() if kind in ("bbr", "cubic")]
    rows = []
    for dimension, barrier in product(ROUNDS, ("global", "local")):
        # One packet at a time never fills a window.
        for congestion in kinds if 8 * dimension > 1448 else kinds[:1]:
            options = options_for(dimension, barrier, ROUNDS[dimension][0] // 4)
            work = milliseconds(kernel_run(options, 0, 0, congestion))
            rows += [row(dimension, barrier, delay, congestion, work) for delay in (0, 10)]
    settings = ("Bytes", "Barrier", "Delay", "Control")
    print_table((*settings, "Work", "Kernel", "Predicted", "(Predicted + work) ÷ kernel"), rows)
