"""The step of push-pull, from the network's links and the nodes' curvatures.

From gradients to iterates, the method is a linear system with the transfer function -αG(z), where

    G(z) = (z - R)⁻¹ R (z - C)⁻¹ (z - 1).

The nodes' gradients close the loop, with slopes between 0 and L_i. By the circle criterion the loop
is stable, whatever those slopes are, if I + α L^½ G(z) L^½ has a positive definite Hermitian part
all round the unit circle.
"""

import math

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.noise import Noise, Purpose

# Up to here the criterion takes about a second, and its cost grows as the cube.
LARGEST_DENSE = 200
# Where R and C turn at the same rate, as round a ring, they resonate. A slower C avoids that: on a
# ring of 64, a quarter of the speed allows 30 times the step.
PUSH_SPEEDS = (1.0, 0.25)
# For quantization, and peaks between the angles tried. Of 500 random small problems at 1 to 5 bits,
# one diverged at 0.9, and none at this.
_MARGIN = 0.75
# Disagreement dies at the rate gap²/αL, and the flattest direction at αL/κ. These meet at
# αL = gap·√κ, and κ is unknown, so a longer step than suits κ = 100 is not taken.
_MOST_GAPS = 10
# On twelve kinds of graph with 130 nodes, the rule was 0.5 to 2.2 times the criterion's limit.
_ESTIMATE_MARGIN = 0.25
_SPREAD_ANGLES, _SHARPEST_POLES = 20, 4
# Entries of R times rounds, and rounds: about a second.
_MOST_WORK, _MOST_ROUNDS = 5 * 10**7, 2**14


def averaging(nodes: int, arcs: Ints, speed: float) -> Matrix:
    """Row-stochastic: each node moves this share of the way to the mean of itself and its senders.

    Given the arcs reversed, it is the transpose of the column-stochastic matrix.
    """
    senders, receivers = arcs.T
    heard = np.bincount(receivers, minlength=nodes)
    each = speed / (heard + 1)
    others = sparse.csr_array((each[receivers], (receivers, senders)), shape=(nodes, nodes))
    return sparse.csr_array(others + sparse.diags_array(1 - each * heard))


def overshoot(bits: int) -> float:
    """How many times too large a value can arrive that changes its sign in every round.

    Its change is twice its size, and is off by up to half a step of the grid. Below 3 bits the
    quantizer damps itself.
    """
    error = 1 / (2.0 ** max(bits, 3) - 1)
    return (1 + error) / (1 - error)


def default_step(pull: Matrix, push: Matrix, curvatures: Floats, excess: float = 1.0) -> float:
    """For a row-stochastic `pull`, a column-stochastic `push`, each L_i, and the `overshoot`."""
    if len(curvatures) == 1:
        return float(1 / curvatures[0])
    if len(curvatures) > LARGEST_DENSE:
        return estimated_step(pull, push, curvatures)
    rows, columns = pull.toarray(), push.toarray()
    poles = np.concatenate([_other_eigenvalues(rows), _other_eigenvalues(columns)])
    gap = max(float(np.abs(1 - poles).min()), 1e-12)
    limit = _stability_limit(rows, columns, curvatures, _angles(poles))
    # At z = -1, quantizing acts as mixing that is that much too strong.
    rows, columns = (excess * each - (excess - 1) * np.eye(len(each)) for each in (rows, columns))
    limit = min(limit, _stability_limit(rows, columns, curvatures, np.array([np.pi])))
    return min(_MARGIN * limit, _MOST_GAPS * gap / float(curvatures.mean()))


def _other_eigenvalues(stochastic: Floats) -> Floats:
    """All but the 1."""
    values = np.linalg.eigvals(stochastic)
    return np.delete(values, np.abs(values - 1).argmin())


def _angles(poles: Floats) -> Floats:
    """Where to look on the circle: everywhere, and closely beside the poles that are near it."""
    widths, angles = np.maximum(1 - np.abs(poles), 1e-9), np.angle(poles)
    spread = np.geomspace(widths.min() / 10, np.pi, _SPREAD_ANGLES)
    sharp = np.flatnonzero(widths < angles)
    sharp = sharp[np.argsort(widths[sharp])[:_SHARPEST_POLES]]
    return np.append(spread, angles[sharp, None] + widths[sharp, None] * np.array([-0.6, 0, 0.6]))


def _stability_limit(rows: Floats, columns: Floats, curvatures: Floats, angles: Floats) -> float:
    roots, identity = np.sqrt(curvatures), np.eye(len(curvatures))
    worst = float(curvatures.mean()) / 2  # As for gradient descent on the sum.
    for z in np.exp(1j * angles):
        tracked = np.linalg.solve(z * identity - columns, (z - 1) * np.diag(roots))
        response = roots[:, None] * np.linalg.solve(z * identity - rows, rows @ tracked)
        worst = max(worst, -float(np.linalg.eigvalsh(response + response.conj().T)[0]) / 2)
    return 1 / worst


def estimated_step(pull: Matrix, push: Matrix, curvatures: Floats) -> float:
    """A rule in place of the criterion, at a cost that is linear in the links.

    It is the spectral gap over the stiffest curvature, and less where the tracked gradient gathers
    at the nodes that the others follow. It needs `push` at its slower speed.
    """
    nodes = len(curvatures)
    pull_gap, influence = _mixing(sparse.csr_array(pull.T))
    push_gap, holding = _mixing(sparse.csr_array(push))
    crowding = nodes * max(float(influence @ holding), 1 / nodes)
    gap = min(pull_gap, push_gap / PUSH_SPEEDS[-1])
    return _ESTIMATE_MARGIN * gap / (crowding * float(curvatures.max()))


def _mixing(columns: Matrix) -> tuple[float, Floats]:
    """The spectral gap and the Perron vector of a column-stochastic matrix, by power iteration."""
    nodes = columns.shape[0]
    probes = Noise(0, Purpose.POWER_START, np.arange(nodes)).uniform(0, 3)
    vectors = np.column_stack([np.full(nodes, 1 / nodes), probes - probes.mean(axis=0)])
    first = size = float(np.abs(vectors[:, 1:]).sum())
    rounds, gap = 0, 1.0
    while size > 1e-5 * first:
        if rounds >= max(min(_MOST_WORK // columns.nnz, _MOST_ROUNDS), 8):
            return min(gap, _gap_of_a_ring(columns)), vectors[:, 0]
        more = rounds // 2 + 1
        for _ in range(more):
            vectors = columns @ vectors
        earlier, size = size, max(float(np.abs(vectors[:, 1:]).sum()), 1e-300)
        rounds, gap = rounds + more, max(-math.expm1(math.log(size / earlier) / more), 1e-12)
    return gap, vectors[:, 0]


def _gap_of_a_ring(columns: Matrix) -> float:
    """For a graph that mixes too slowly to watch: as if it were a ring of the same length."""
    from scipy.sparse.csgraph import dijkstra

    length = sum(dijkstra(way, indices=0, unweighted=True).max() for way in (columns, columns.T))
    return float(1 - columns.diagonal().max()) * (2 * math.pi / float(length)) ** 2
