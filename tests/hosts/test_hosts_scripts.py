"""Code from a user's own script reaches the worker processes."""

import subprocess
import sys

import pytest

SCRIPT = """
import functools
import numpy as np
import netqdsg

@functools.cache
def centre(node):
    return np.zeros(1) if node == 0 else centre(node - 1) + 2

class Distance:
    def __init__(self, node):
        self.node = node

    def value(self, x):
        return float(((x - centre(self.node)) ** 2).sum())

    def subgradient(self, x):
        return 2 * (x - centre(self.node))

problem = netqdsg.Problem.from_objectives([Distance(node) for node in range(3)], dimension=1)
print(netqdsg.solve(problem, "ring:3", method="tree", runtime="tcp", workers=2).x[0, 0])
"""


@pytest.mark.slow
def test_a_cached_function_is_copied_with_the_objective_that_calls_it(tmp_path):
    (tmp_path / "fit.py").write_text(SCRIPT)
    printed = subprocess.check_output([sys.executable, "fit.py"], cwd=tmp_path, text=True)
    assert float(printed) == pytest.approx(2, abs=1e-3)
