"""Peers in network namespaces, joined by a veth pair for each link, with no forwarding.

It counts what all their devices sent, from the first process's start to the last one's exit. That
includes Ethernet's headers and ARP. It needs root, or user namespaces.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.common import NETQDSG, print_table
from benchmarks.tables import RING, Table, readme_tables
from netqdsg import Problem, solve
from netqdsg.inputs.topologies import load_topology

_REPEATS = 3
_SETTLING_SECONDS, _WAITING_SECONDS = 360, 420


def _ip(command: str) -> str:
    return subprocess.run(
        ["ip", *command.split()], check=True, capture_output=True, text=True
    ).stdout


@dataclass
class Hosts:
    """Node N has the namespace N, and the file N.csv in `folder`."""

    spec: str
    folder: Path

    def __enter__(self) -> "Hosts":
        topology = load_topology(self.spec)
        self.nodes = range(topology.size)
        self._neighbours: list[list[str]] = [[] for _ in self.nodes]
        for node in self.nodes:
            _ip(f"netns add {node}")
            _ip(f"netns exec {node} sysctl -q net.ipv6.conf.default.disable_ipv6=1")
        for link, ends in enumerate(topology.edges.tolist()):
            _ip(f"link add e{link} netns {ends[0]} type veth peer name e{link} netns {ends[1]}")
            for end, node in enumerate(ends):
                _ip(f"-n {node} address add 10.9.{link}.{end + 1}/24 dev e{link}")
                _ip(f"-n {node} link set e{link} up")
                self._neighbours[node] += ["--neighbour", f"10.9.{link}.{2 - end}"]
        return self

    def __exit__(self, *_: object) -> None:
        for node in self.nodes:
            _ip(f"netns delete {node}")

    def sent(self) -> list[int]:
        devices = (json.loads(_ip(f"-n {node} -json -stats link")) for node in self.nodes)
        return [sum(each["stats64"]["tx"]["bytes"] for each in own) for own in devices]

    def write(self, table: Table) -> None:
        dense = table.features.toarray() if sparse.issparse(table.features) else table.features
        header = ",".join([*(f"x{n}" for n in range(1, dense.shape[1] + 1)), "y"])
        parts = np.array_split(np.column_stack([dense, table.target]), len(self.nodes))
        for node, part in enumerate(parts):
            np.savetxt(self.folder / f"{node}.csv", part, "%.17g", ",", header=header, comments="")

    def start(self, node: int, options: str) -> "subprocess.Popen[bytes]":
        own = f"--node {node} --peers {len(self.nodes)} --listen 0.0.0.0 --data {node}.csv --json"
        words = ["peer", *own.split(), *self._neighbours[node], *options.split()]
        return subprocess.Popen(
            ["ip", "netns", "exec", str(node), *NETQDSG, *words, "--state", f"state{node}"],
            cwd=self.folder,
            env=os.environ | {"NETQDSG_SECRET": "a secret for this benchmark"},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )

    def fit(self, table: Table, options: str = "") -> tuple[list[dict[str, Any]], int]:
        """Each peer's result, and the devices' bytes."""
        self.write(table)
        options += "".join(f" --{name} {value}" for name, value in table.model.items())
        before = sum(self.sent())
        peers = [self.start(node, options) for node in self.nodes]
        results = [json.loads(each.communicate(timeout=900)[0]) for each in peers]
        return results, sum(self.sent()) - before


def _kilobytes(count: float) -> str:
    return f"{count / 1000:,.1f}"


def _error(results: list[dict[str, Any]], table: Table) -> str:
    expected = table.pooled_fit()
    assert all(each["converged"] for each in results)
    found = np.array([list(each["coefficients"].values()) for each in results])
    return f"{np.linalg.norm(found - expected, axis=1).max() / np.linalg.norm(expected):.0e}"


def _on_a_ring(table: Table, folder: Path) -> list[object]:
    runs = []
    for _ in range(_REPEATS):
        with Hosts(RING, folder) as hosts:
            runs.append(hosts.fit(table))
    results, device = sorted(runs, key=lambda run: run[1])[_REPEATS // 2]
    sent, most = results[0]["bytes"], max(device for _, device in runs)
    sizes = results[0]["shipping"]["wire"], sent["links"], sent["control"], sent["wire"]
    return [table.name, *map(_kilobytes, (*sizes, device, most)), _error(results, table)]


def _busiest(table: Table, spec: str, folder: Path) -> list[object]:
    with Hosts(spec, folder) as hosts:
        results, device = hosts.fit(table)
    control = [each["peer"]["control_bytes"] for each in results]
    return [spec, *map(_kilobytes, (max(control), median(control), device)), _error(results, table)]


def _same_bits(table: Table, folder: Path) -> bool:
    with Hosts(RING, folder) as hosts:
        results, _ = hosts.fit(table, "--method qdsg --bits 4 --rounds 500")
    problem = Problem.from_table([folder / f"{node}.csv" for node in hosts.nodes], **table.model)
    simulated = solve(problem, RING, "qdsg", 4, "sim", rounds=500)
    return all(each["coefficients"] == simulated.coefficients for each in results)


def _waiting(table: Table, folder: Path) -> float:
    """A day's bytes at the busiest of 8 peers on a grid, when one of them has not come."""
    with Hosts("grid:2x4", folder) as hosts:
        hosts.write(table)
        peers = [hosts.start(node, "--join-timeout 86400") for node in hosts.nodes[1:]]
        try:
            time.sleep(_SETTLING_SECONDS)
            before = hosts.sent()
            time.sleep(_WAITING_SECONDS)
            assert all(each.poll() is None for each in peers)
            return float(np.subtract(hosts.sent(), before)[1:].max() * 86400 / _WAITING_SECONDS)
        finally:
            for each in peers:
                each.kill()
                each.communicate()


def _measure(parts: list[str]) -> None:
    tables = {table.name: table for table in readme_tables()}
    cancer = tables["breast cancer"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "tables" in parts:
            headers = ["Table", "Rows on the wire", "Links", "Control", "bytes.wire", "Devices"]
            rows = [_on_a_ring(table, folder) for table in tables.values()]
            print_table([*headers, "At most", "Error"], rows)
            print(f"qdsg at 4 bits has the bits of sim: {_same_bits(cancer, folder)}\n")
        if "busiest" in parts:
            rows = [_busiest(cancer, spec, folder) for spec in (RING, "grid:2x4", "grid:5x10")]
            print_table(["Graph", "Busiest peer", "Median peer", "Devices", "Error"], rows)
        if "waiting" in parts:
            print(f"A waiting peer sends {_kilobytes(_waiting(cancer, folder))} kB a day.")


def main(parts: str = "tables busiest waiting") -> None:
    """With a /run of its own, so that the namespaces' names are seen by nothing else."""
    user = ["--map-root-user"] if os.geteuid() else []
    script = f'mount -t tmpfs none /run && exec "$0" -m {__spec__.name} {parts}'
    subprocess.run(
        ["unshare", "--net", "--mount", *user, "sh", "-c", script, sys.executable], check=True
    )


if __name__ == "__main__":
    _measure(sys.argv[1:])
