"""Averaging under compression: plain gossip stalls, and CHOCO-Gossip converges linearly.

The finding of Koloskova, Stich and Jaggi (2019), on their ring of 25 nodes, with made-up vectors.
Run it as `python choco_gossip.py`, or with `--short` for a small version.
"""

import sys

import numpy as np

import netqdsg

NODES, LENGTH, ROUNDS = (8, 200, 300) if "--short" in sys.argv else (25, 2000, 1200)
vectors = 1 + np.random.default_rng(0).standard_normal((NODES, LENGTH))


class Distance:
    """Over all nodes, these add up to a function that is least at the mean."""

    def __init__(self, vector):
        self.vector = vector

    def value(self, x):
        return np.square(x - self.vector).sum()

    def subgradient(self, x):
        return 2 * (x - self.vector)


class Gossip(netqdsg.Method):
    @classmethod
    def tune(cls, facts, tuning):
        return {"step_size": 1.0}

    def start(self):
        return {"x": self.local.start()}

    def update(self, state, round_, sent, disagreement):
        return {"x": state["x"] - self.parameters["step_size"] * disagreement}


class Memoryless(netqdsg.get_quantizer("qsgd")):
    follow = 0.0  # Quantizes the vector itself. CHOCO quantizes its change since the last message.


runs = {
    "Exact gossip": {"quantizer": "none"},
    "Plain, QSGD": {"quantizer": Memoryless},
    "CHOCO, QSGD": {"quantizer": "qsgd"},
    "CHOCO, top 10%": {"quantizer": "top-k", "param": {"keep": 0.1}, "step_size": 0.3},
}
problem = netqdsg.Problem.from_objectives(map(Distance, vectors), solution=vectors.mean(axis=0))
common = {"method": Gossip, "bits": 8, "start": vectors, "weights": "metropolis", "rounds": ROUNDS}
comparison = netqdsg.compare(
    problem, f"ring:{NODES}", runs=runs, plots=["distance"], out="runs/gossip", samples=16, **common
)
for run, curve in zip(comparison.runs, comparison.curves, strict=True):
    halfway, end = np.interp([ROUNDS / 2, ROUNDS], curve["round"], curve["distance"])
    print(f"{run['label']:15} distance {halfway:.1e} halfway, {end:.1e} at the end")
print("The plots are in runs/gossip")
