"""A small problem, and a method of the user's."""

import numpy as np

import netqdsg

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(40, 3))
TARGET = FEATURES @ [1.0, -2.0, 0.5] + RANDOM.normal(size=40)
PROBLEM = netqdsg.Problem.from_arrays(FEATURES, TARGET)


class Descent(netqdsg.Method):
    @classmethod
    def tune(cls, facts, tuning):
        return {"pace": 0.01}

    def start(self):
        return {"x": np.zeros(self.local.shape)}

    def update(self, state, round_, sent, disagreement):
        if self.parameters["pace"] == 13:
            raise ZeroDivisionError("unlucky")
        step = self.parameters["pace"] * self.local.subgradient(state["x"])
        return {"x": state["x"] - disagreement - step}


def compare(runs, problem=PROBLEM, topology="ring:4", **options):
    return netqdsg.compare(problem, topology, runs=runs, **{"processes": 1, "rounds": 20} | options)
