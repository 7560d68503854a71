"""The runs that release 2 saved here."""

import numpy as np

import netqdsg

CELLS = np.sin(np.arange(480.0) ** 2).reshape(120, 4)
PROBLEM = netqdsg.Problem.from_arrays(CELLS[:, :3], CELLS.sum(axis=1), l2=1.0)
CASES = {
    "tree": {},
    "metric-admm": {"method": "admm"},
    "events": {"events": "events.csv", "param": {"relax_after": 10}},
    "no-barrier": {"events": "events.csv", "barrier": "none", "link": "lte,loss=10%"},
    "one-way": {"directed": True},
}


def run(name, **more):
    options = {"runtime": "sim", "rounds": 80, "tol": 0} | CASES[name] | more
    return netqdsg.solve(PROBLEM, "ring:5", out=name, **options)
