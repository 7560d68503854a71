"""`--partition`: which node gets each row."""

import math

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError
from netqdsg.problem.labels import MOST_CLASSES
from netqdsg.problem.rows import Rows


def partitioned(rows: Rows, rule: str, seed: int) -> Rows:
    """Deals the rows again. Only `dirichlet` changes how many each node has."""
    name, _, number = (part.strip() for part in rule.lower().partition("="))
    # The second word keeps these draws apart from those of the data and the graph.
    random = np.random.default_rng([seed, 0xDEA1])
    if (name, number) == ("shuffled", ""):
        return rows.take(random.permutation(len(rows.target)), rows.counts)
    if (name, number) == ("sorted", ""):
        return rows.take(np.argsort(rows.target, kind="stable"), rows.counts)
    try:
        concentration = float(number) if name == "dirichlet" else math.nan
    except ValueError:
        concentration = math.nan
    if not 0 < concentration < math.inf:
        raise InputError(
            f"--partition is {rule!r}: give shuffled, sorted, or dirichlet=0.3 with any number "
            "above 0."
        )
    nodes = len(rows.counts)
    owners = _dirichlet(rows.target, nodes, concentration, random)
    return Rows.dealt(rows.features, rows.target, nodes, owners, rows.weights)


def _dirichlet(
    target: Floats, nodes: int, concentration: float, random: np.random.Generator
) -> Ints:
    """Each class is split among the nodes in shares of its own."""
    classes, owners = np.unique(target), np.zeros(len(target), int)
    if len(classes) > MOST_CLASSES or (classes % 1).any():
        raise InputError(
            f"--partition dirichlet needs classes, and the target has {len(classes):,} different "
            "values: use --partition sorted."
        )
    for each in classes:
        places = random.permutation(np.flatnonzero(target == each))
        ends = np.rint(random.dirichlet(np.full(nodes, concentration)).cumsum() * len(places))
        owners[places] = np.searchsorted(ends, np.arange(len(places)), side="right")
    return owners
