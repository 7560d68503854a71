"""Seeded simulations with loss, duplicates, reordering, sleep, joins and departures.

NETQDSG_FAULT_TRIALS=1000 runs that many on red wine and Geant2012, and `-s` shows each outcome.
"""

import os
from random import Random

import networkx as nx
import numpy as np
import pytest
from unreliable_problems import LeastSquares, write_events

from netqdsg import solve
from netqdsg.drivers.sim import virtual_time
from netqdsg.drivers.sim.virtual_time import VirtualTimeNetwork
from netqdsg.inputs.topologies import load_topology

TRIALS = int(os.environ.get("NETQDSG_FAULT_TRIALS", 0))


def faulty_network(random, counts):
    """A sleeping node hears nothing, and so takes no step. Half of the nodes sleep at times."""
    twice, asleep = random.uniform(0.02, 0.2), random.uniform(0.1, 0.5)

    class Faulty(VirtualTimeNetwork):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self._cycles = [
                (random.uniform(0.2, 1.5), random.random()) if random.random() < 0.5 else None
                for _ in self.nodes.cores
            ]

        def _sleeps(self, place, moment):
            cycle = self._cycles[place]
            return bool(cycle) and (moment / cycle[0] + cycle[1]) % 1 < asleep

        def _send(self, place, link, frame):
            if not self._sleeps(place, self.now):
                super()._send(place, link, frame)

        def deliver(self, moment, place, link, frame):
            copies = [moment]
            if random.random() < twice:
                copies.append(moment + random.expovariate(2))
                counts["duplicates"] += 1
            for each in copies:
                if self._sleeps(place, each):
                    counts["slept"] += 1
                else:
                    super().deliver(each, place, link, frame)

    return Faulty


def random_events(random, graph):
    """The network may be in parts on the way, but is in one piece at the end."""
    while True:
        nodes = random.sample(list(graph), max(len(graph) // 5, 3))
        late, returning, gone = nodes[0::3], nodes[1::3], nodes[2::3]
        repaired, cut = random.sample(list(graph.edges), 2)
        final = nx.restricted_view(graph, gone, [cut])
        if nx.is_connected(final):
            break

    def rounds(count):
        return sorted(random.sample(range(1, 100), count))

    events = [f"{rounds(1)[0]},join,{node}" for node in late]
    events += [f"{rounds(1)[0]},leave,{node}" for node in gone]
    for node in returning:
        events += map(f"{{}},{{}},{node}".format, rounds(2), ("leave", "join"))
    events += map(f"{{}},{{}},{','.join(repaired)}".format, rounds(2), ("down", "up"))
    return [*events, f"{rounds(1)[0]},down,{','.join(cut)}"], set(final)


def trial(task, seed, folder, monkeypatch, tol=None):
    random, counts = Random(seed), {"duplicates": 0, "slept": 0}
    monkeypatch.setattr(virtual_time, "VirtualTimeNetwork", faulty_network(random, counts))
    events, present = random_events(random, task.graph)
    link = f"delay=30ms,jitter={random.uniform(15, 30)}ms,loss={random.uniform(0.05, 0.5)}"
    options = {"barrier": "none", "link": link, "events": write_events(folder, *events), "tol": tol}
    result = solve(task.problem, task.graph, bits=4, runtime="sim", seed=seed, samples=0, **options)
    assert set(result.present) == present
    assert len(result.events) == len(events)
    assert min(*counts.values(), result.delivery.lost) > 0
    gap = task.gap(result)
    print(f"\ntrial {seed}: {result.status} in {result.rounds} rounds, gap {gap:.1e}")
    return result, gap


@pytest.mark.parametrize("seed", range(4))
def test_a_few_trials_reach_the_optimum_of_those_present(seed, tmp_path, monkeypatch):
    task = LeastSquares.small(nx.circulant_graph(8, [1, 3]), l2=5.0 * (seed % 2))
    result, gap = trial(task, seed, tmp_path, monkeypatch)
    assert result.converged
    assert gap < 1e-5


@pytest.fixture(scope="module")
def wine_on_geant(public_data):
    table = np.genfromtxt(public_data / "tables/winequality-red.csv", delimiter=";", skip_header=1)
    topology = load_topology(public_data / "topologies/Geant2012.gml")
    graph = nx.empty_graph(topology.size)
    graph.add_edges_from(topology.edges.tolist())
    return LeastSquares(table[:, :-1], table[:, -1], graph)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(TRIALS or 2))
def test_wine_on_geant_gets_there_or_says_that_it_did_not(
    wine_on_geant, seed, tmp_path, monkeypatch
):
    # Looser than the default, which saves time and only makes the gap harder to meet.
    result, gap = trial(wine_on_geant, seed, tmp_path, monkeypatch, tol=3e-4)
    assert gap < 1e-5 if result.converged else result.warnings
