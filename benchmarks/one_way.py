"""Rounds of push-pull to a gap of 1e-6 at the worst node, with its default parameters.

Red wine is read from the folder that NETQDSG_PUBLIC_DATA names, and left out without it.
"""

import os
import statistics
from pathlib import Path

import networkx as nx
import numpy as np
from sklearn import datasets

from benchmarks.common import first_within, print_table
from netqdsg import Problem, solve
from netqdsg.api.prepare import prepare
from netqdsg.inputs.wording import counted
from netqdsg.methods.push_pull_step import averaging
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.plan.tuning import first_spec
from netqdsg.quantize.adaptive import Damped
from netqdsg.quantize.stream import next_reference
from netqdsg.settings import Settings

GAP, MOST_ROUNDS, EVERY, SEEDS = 1e-6, 60_000, 20, 20


def ring(nodes: int, chords: int = 0, seed: int = 0) -> nx.DiGraph:
    graph, random = nx.cycle_graph(nodes, nx.DiGraph), np.random.default_rng(seed)
    while graph.number_of_edges() < nodes + chords:
        graph.add_edge(*random.choice(nodes, 2, replace=False).tolist())
    return graph


def _graphs() -> dict[str, nx.DiGraph]:
    others, two_way_path = range(1, 16), nx.path_graph(16).to_directed()
    return {
        "Ring of 16, 24 chords": ring(16, 24),
        **{f"Ring of {nodes}": ring(nodes) for nodes in (4, 8, 16, 32, 64)},
        "Ring of 16, a hub that sends to all": nx.DiGraph(
            [*ring(16).edges, *((0, node) for node in others)]
        ),
        "Path of 16, all send back to the first": nx.DiGraph(
            [*ring(16).edges, *((node, 0) for node in others)]
        ),
        "Two-way path of 16, one-way skips": nx.DiGraph(
            [*two_way_path.edges, *((node, node + 2) for node in range(14))]
        ),
    }


def rounds_as_arrays(problem: Problem, graph: nx.DiGraph, bits: int) -> str:
    """The nodes' iteration for all of them at once, which is many times quicker than `sim`."""
    job = prepare(problem, graph, Settings(directed=True, bits=bits))
    pooled, arcs = PooledStatistics(job), job.topology.arcs
    parameters = first_spec(job, pooled).tuning.parameters
    local = pooled.local(pooled.formulation, pooled.all_nodes)
    (nodes, dimension), formulation = local.shape, local.formulation
    pull = averaging(nodes, arcs, parameters["consensus_step"]).toarray() - np.eye(nodes)
    push = averaging(nodes, arcs[:, ::-1], parameters["tracking_step"]).T.toarray() - np.eye(nodes)
    quantizer = Damped(bits, dimension, np.arange(2 * nodes), 0)
    shares = parameters["tracking_step"] / (np.bincount(arcs[:, 0])[:, None] + 1)

    def at(z):
        x = formulation.prox(z, parameters["prox_step"])
        slope = local.pull_back(local.slope(local.predict(x))) + (z - x) / parameters["prox_step"]
        return x, parameters["step_size"] * slope

    z, references = local.start(), np.zeros((2 * nodes, dimension))
    y = gradient = at(z)[1]
    for round_ in range(1, MOST_ROUNDS + 1):
        messages = quantizer.encode(np.vstack([z - y, shares * y]), references, round_)[0]
        decoded = quantizer.decode(messages, references, round_)
        references = next_reference(quantizer, references, decoded)
        z = z - y + pull @ decoded[:nodes]
        x, new = at(z)
        y, gradient = y + push @ (decoded[nodes:] / shares) + new - gradient, new
        if round_ % EVERY == 0:
            objectives = job.evaluator.objectives(formulation.scaling.coefficients(x))
            if (gap := job.evaluator.gap(objectives.max())) <= GAP:
                return f"{round_:,}"
            if not gap < 1e9:
                return "diverged"
    return f"({gap:.0e})"


def main() -> None:
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    cancer = datasets.load_breast_cancer(return_X_y=True)
    columns = {
        "Diabetes": (Problem.from_arrays(features, target), 4),
        "Cancer": (Problem.from_arrays(*cancer, loss="logistic", l2=1.0), 4),
    }
    if folder := os.environ.get("NETQDSG_PUBLIC_DATA"):
        wine = Problem.from_table(Path(folder, "tables", "winequality-red.csv"))
        rows, quality = wine._source.features, np.asarray(wine._source.target, float)
        order = np.argsort(quality, kind="stable")
        columns = {
            "Wine": (wine, 4),
            **{counted(bits, "bit"): (wine, bits) for bits in (1, 2, 8)},
            "Sorted": (Problem.from_arrays(rows[order], quality[order]), 4),
            "Logistic": (Problem.from_arrays(rows, (quality > 5) * 1, loss="logistic"), 4),
        } | columns
        runs = [
            solve(wine, ring(16, 24, seed), bits=4, runtime="sim", directed=True, target_gap=GAP)
            for seed in range(SEEDS)
        ]
        counts = [first_within(run, GAP)["round"] for run in runs if run.relative_gap <= GAP]
        print(
            f"Wine on sim, {len(counts)} of {SEEDS} draws of the chords: {min(counts)} to "
            f"{max(counts)} rounds, median {statistics.median(counts):g}; the first {counts[0]}.\n",
            flush=True,
        )
    table = [
        [name, *(rounds_as_arrays(problem, graph, bits) for problem, bits in columns.values())]
        for name, graph in _graphs().items()
    ]
    print_table(["Graph", *columns], table)
