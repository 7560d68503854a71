"""A small problem, the manual's plug-in, and the options for each kind of network."""

import re
from pathlib import Path

import networkx as nx
import numpy as np
from unreliable_problems import LeastSquares, write_events

import netqdsg

DOCS = Path(__file__).parents[2] / "docs"
# A large ridge, so that a share of it which left with a node would show.
TASK = LeastSquares.small(nx.circulant_graph(6, [1, 2]), l2=40.0)
CHANGES = (
    "0,leave,1",
    "7,join,5",
    "9,down,2,0",
    "12,leave,3",
    "20,join,1",
    "22,up,0,2",
    "25,up,4,5",
)
LEFT = ["0", "1", "2", "4", "5"]
ARCS = nx.DiGraph(
    [(str(i), str((i + 1) % 6)) for i in range(6)] + [("0", "2"), ("2", "4"), ("3", "2")]
)


def _from_the_manual():
    source = re.search(r"(?s)class Tracking.*?\n\n\n", (DOCS / "plugins.md").read_text())[0]
    names = {"netqdsg": netqdsg, "np": np, "__name__": __name__}
    exec(source, names)
    return names["Tracking"]


Tracking = _from_the_manual()


def options_for(network, folder):
    """By the option that asks for it."""
    if network == "--events":
        return {"events": write_events(folder, *CHANGES)}
    return {
        "--on-loss continue": {"on_loss": "continue"},
        "--varying": {"varying": "matching"},
        "--barrier none": {"barrier": "none", "link": "lte,loss=20%"},
        "--directed": {"directed": True, "topology": ARCS},
    }[network]


def run(method="auto", problem=TASK.problem, **options):
    return netqdsg.solve(
        problem, **{"topology": TASK.graph, "method": method, "runtime": "sim"} | options
    )


def bits_of(result):
    counts = result.rounds, result.bytes.payload, result.saturated
    return result.x.tobytes(), result.z.tobytes(), *counts
