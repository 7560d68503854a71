"""The paper's problem, ready to be stepped on whole arrays."""

from functools import cache, partial

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import RunError
from netqdsg.graph.generators import geometric
from netqdsg.graph.spanning_tree import spanning_tree
from netqdsg.graph.topology import Topology
from netqdsg.graph.weights import laplacian, mixing_matrix, spectrum
from netqdsg.methods.base import Facts, Method
from netqdsg.methods.bounds import Constants
from netqdsg.methods.broadcast_stepper import BroadcastStepper
from netqdsg.methods.registry import METHODS
from netqdsg.methods.spec import make_spec
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import LocalRows
from netqdsg.problem.model import Model
from netqdsg.problem.pooled import PooledRows, penalty
from netqdsg.problem.reference import solve_centrally
from netqdsg.problem.rows import Rows, synthetic_rows
from netqdsg.problem.scaling import Moments
from netqdsg.problem.traits import Traits
from netqdsg.settings import Settings

NODES, DIMENSION, RADIUS = 100, 10, 0.4


class Instance:
    """Rows on a network, taken as they are: no intercept, no standardizing, the box [-1, 1]."""

    def __init__(self, topology: Topology, rows: Rows, loss: str, l2: float = 0.0) -> None:
        self.model = Model(loss, l2=l2, box=(-1.0, 1.0), intercept=False, standardize=False)
        formulation = Formulation.from_moments(self.model, Moments.of(rows), bounded=True)
        self.local = LocalRows(formulation, np.arange(topology.size), rows)
        self.mixing = mixing_matrix(topology)
        self.messages_a_round = 2 * len(topology.edges)
        ends = spectrum(self.mixing)
        tree, links = partial(spanning_tree, self.mixing), len(topology.edges)
        self.facts = Facts(formulation, Traits.of(self.local), lambda: ends, None, tree, links)
        self.constants = Constants.of(self.facts)
        self._pooled = PooledRows(self.model, rows)
        optimum = solve_centrally(self.model, rows)
        if optimum is None:
            raise RunError("The optimum of the paper's problem could not be found.")
        self.optimum = optimum

    def stepper(self, settings: Settings) -> BroadcastStepper:
        kind = METHODS[settings.method]
        assert issubclass(kind, Method)
        method = kind(self.local, make_spec(kind, self.facts, settings).tuning)
        return BroadcastStepper(method, None, laplacian(self.mixing), self.local.nodes, slice(None))

    def gaps(self, points: Floats) -> Floats:
        """(f - f*)/f* at each node's point."""
        return (self._pooled.loss(points) + penalty(self.model, points)) / self.optimum.value - 1

    def squared_distances(self, points: Floats) -> Floats:
        return np.asarray(np.square(points - self.optimum.coefficients).sum(axis=1))


@cache
def paper_instance(loss: str, seed: int, ridge: bool) -> Instance:
    """The seed draws both the network and the rows. The ridge adds ‖x‖²/2 to each f_i."""
    rows = synthetic_rows(NODES, DIMENSION, 1, seed, labels=False)
    return Instance(geometric(NODES, RADIUS, seed=seed), rows, loss, float(NODES * ridge))
