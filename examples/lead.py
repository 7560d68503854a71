"""On rows that are sorted by class, DGD with a constant step stops short, and LEAD converges.

The finding of Liu, Li, Wang, Tang and Yan (2021), on their ring of 8 nodes at 2 bits, with
scikit-learn's digits. Run it as `python lead.py`, or with `--short` for a small version.
"""

import sys

import numpy as np
from sklearn.datasets import load_digits

import netqdsg


class Lead(netqdsg.Method):
    """The quantizer's reference is LEAD's H, and `disagreement` is its Ŷ - WŶ."""

    bounded = False

    @classmethod
    def tune(cls, facts, tuning):
        return {"step_size": 1 / facts.traits.gain.max(), "gamma": 1.0}

    def start(self):
        return self.planned(self.local.start(), np.zeros(self.local.shape))

    def planned(self, x, dual):
        step = self.parameters["step_size"] * (self.local.subgradient(x) + dual)
        return {"x": x, "dual": dual, "y": x - step}

    def message(self, state):
        return state["y"]

    def update(self, state, round_, sent, disagreement):
        pull = self.parameters["gamma"] / 2 * disagreement
        return self.planned(state["y"] - pull, state["dual"] + pull / self.parameters["step_size"])


pixels, digits = load_digits(return_X_y=True)
problem = netqdsg.Problem.from_arrays(pixels / 16, digits >= 5, loss="logistic", l2=20.0)
steps, seeds = ([2e-3], [0]) if "--short" in sys.argv else (8e-3 / 2 ** np.arange(9), [0, 1])
runs = {
    "DGD, float64": {"method": "dsg", "step": "constant", "step_size": steps},
    "NIDS, float64": {"method": Lead, "quantizer": "none", "step_size": steps},
    "LEAD, 2 bits": {"method": Lead, "quantizer": "damped", "bits": 2, "step_size": steps},
}
common = {"partition": "sorted", "weights": "metropolis", "rounds": 2000, "target_gap": 1e-10}
comparison = netqdsg.compare(
    problem, "ring:8", runs=runs, seeds=seeds, plots=["distance"], out="runs/lead", **common
)
for label, best in comparison.best.items():
    print(f"{label:14} gap {best['relative_gap']:.1e} after {best['link_bytes']:,.0f} bytes")
print("The plots are in runs/lead")
