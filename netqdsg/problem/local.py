"""The local objectives of some nodes: all of them in `sim`, and one in an actor.

Each is f_i(x) = loss(D_i x) + a share of the penalty. Every operation here gives a node the same
bits whichever nodes stand beside it. That rules out BLAS, whose sums depend on shapes and on
the processor; a block-diagonal sparse matrix adds in one fixed order.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints
from netqdsg.long_step import working_on
from netqdsg.noise import Noise, Purpose
from netqdsg.problem.design import ClassDesign
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import capped
from netqdsg.sparse_product import compressed, product_with

# Unless the top two eigenvalues are close, when either will do, this leaves under 5% of error.
_POWER_STEPS = 30


class Local(ABC):
    """Points have shape (nodes, dimension). Predictions and duals have one entry for each row."""

    def __init__(self, formulation: Formulation, nodes: Ints, row_counts: Ints) -> None:
        self.formulation = formulation
        self.nodes = nodes
        self.row_counts = row_counts
        self.shape = (len(nodes), formulation.dimension)
        self.owners = np.repeat(np.arange(len(nodes)), row_counts)
        self.carried: Floats | None = None
        """Each node's x from the last stage, or NaN for a node that has yet to run."""

    @abstractmethod
    def predict(self, points: Floats) -> Floats:
        """D_i x_i"""

    @abstractmethod
    def pull_back(self, duals: Floats) -> Floats:
        """D_iᵀ u_i"""

    @abstractmethod
    def loss(self, predictions: Floats) -> Floats:
        """By node."""

    @abstractmethod
    def slope(self, predictions: Floats) -> Floats: ...

    @abstractmethod
    def dual_prox(self, duals: Floats, steps: Floats) -> Floats: ...

    def value(self, points: Floats) -> Floats:
        return self.loss(self.predict(points)) + self.formulation.penalty(points)

    def typical_value(self, points: Floats) -> Floats:
        """`value`, without the part that outliers add and no fit can lower."""
        return self.value(points)

    def subgradient(self, points: Floats) -> Floats:
        return self._penalized(self.pull_back(self.slope(self.predict(points))), points)

    def batch_subgradient(self, points: Floats, draws: Floats) -> Floats:
        """An unbiased estimate of `subgradient`. Each draw, from [0, 1), picks a node's row."""
        return self._penalized(self._batch_gradient(points, draws), points)

    def step_subgradient(self, points: Floats, step: int, size: int | None, seed: int) -> Floats:
        """On the minibatch of this step of the run. With no `size`, on all rows."""
        if not size:
            return self.subgradient(points)
        draws = Noise(seed, Purpose.BATCH, self.nodes).uniform(step, size)
        return self.batch_subgradient(points, draws)

    @abstractmethod
    def _batch_gradient(self, points: Floats, draws: Floats) -> Floats: ...

    def _penalized(self, result: Floats, points: Floats) -> Floats:
        formulation = self.formulation
        if formulation.model.l1:
            result = result + formulation.l1 * np.sign(points)
        if formulation.model.l2:
            result = result + formulation.l2 * points
        return result

    def origin(self) -> Floats:
        """For each node, the allowed point nearest to 0."""
        return self.formulation.constraint.project(np.zeros(self.shape))

    def start(self) -> Floats:
        """Where each node begins this stage."""
        first = self.first_point()
        return (
            first if self.carried is None else np.where(np.isnan(self.carried), first, self.carried)
        )

    @property
    def has_start(self) -> bool:
        """Whether `first_point` is given, so that a method must not choose its own."""
        return self.formulation.start is not None

    def first_reference(self, length: int) -> Floats:
        """The default for `Method.first_reference`."""
        return np.zeros(length)

    def first_point(self) -> Floats:
        """Where each node begins the run: the `origin`, unless the run has a `--start`."""
        if (point := self.formulation.start) is None:
            return self.origin()
        own = point[self.nodes] if point.ndim == 2 else np.tile(point, (self.shape[0], 1))
        return self.formulation.constraint.project(own)

    def common_point(self) -> Floats:
        """For each node, the mean of all nodes' `first_point`, which they all know."""
        if (point := self.formulation.start) is None or point.ndim == 1:
            return self.first_point()
        return self.formulation.constraint.project(np.tile(point.mean(axis=0), (self.shape[0], 1)))

    def sum_by_node(self, values: Floats) -> Floats:
        return np.bincount(self.owners, values, len(self.nodes)).astype(float, copy=False)

    @cached_property
    def gain(self) -> Floats:
        """‖D_i‖², by power iteration; 0 for a node with no rows."""
        start = Noise(0, Purpose.POWER_START, np.zeros(1, int)).uniform(0, self.shape[1]) - 0.4
        points = np.repeat(start, self.shape[0], axis=0)
        for _ in range(_POWER_STEPS):
            working_on("measuring the rows")
            points = self.pull_back(self.predict(points))
            length = np.sqrt(np.square(points).sum(axis=1, keepdims=True))
            points = points / np.where(length > 0, length, 1)
        return np.asarray(length[:, 0])


class LocalRows(Local):
    def __init__(self, formulation: Formulation, nodes: Ints, rows: Rows) -> None:
        self.rows, self.row_loss = formulation.standardized(rows)
        super().__init__(formulation, nodes, self.rows.counts)
        table = self.rows.features
        self._classes = table if isinstance(table, ClassDesign) else None
        table = self._classes.table if self._classes else table
        flat, width = compressed(table), table.shape[1]
        columns = flat.indices
        if len(nodes) > 1:
            columns = columns + np.repeat(rows.owners * width, np.diff(flat.indptr))
        self._design = sparse.csr_array(
            (flat.data, columns, flat.indptr), shape=(table.shape[0], len(nodes) * width)
        )
        self._forward, self._backward = map(product_with, (self._design, self._design.T))

    def _spread(self, points: Floats) -> Floats:
        return self._classes.spread(points) if self._classes else points.ravel()

    def _gathered(self, sums: Floats) -> Floats:
        return self._classes.gathered(sums) if self._classes else sums.reshape(self.shape)

    def predict(self, points: Floats) -> Floats:
        if self._classes:
            return self._forward(self._classes.spread(points)).ravel()
        return self._forward(points.ravel())

    def pull_back(self, duals: Floats) -> Floats:
        if self._classes:
            return self._classes.gathered(self._backward(duals.reshape(-1, self._classes.classes)))
        return self._backward(duals).reshape(self.shape)

    @cached_property
    def row_squares(self) -> Floats:
        """The sum of squares of each row of D_i."""
        if self._classes:
            return self._classes.row_squares()
        design = self._design
        squares = np.square(design.data), design.indices, design.indptr
        return np.asarray(sparse.csr_array(squares, shape=design.shape).sum(axis=1))

    def _batch_gradient(self, points: Floats, draws: Floats) -> Floats:
        outputs, size = self.formulation.loss.outputs, draws.shape[1]
        counts = (self.row_counts // outputs)[:, None]
        # A node with no more rows than a batch takes each of them once.
        rows = np.where(counts > size, (draws * counts).astype(int), np.arange(size))
        rows = (np.cumsum(counts)[:, None] - counts + rows)[rows < counts]
        places = (outputs * rows[:, None] + np.arange(outputs)).ravel()
        design, loss = self._design[rows], self.row_loss.of_rows(places)
        found = design @ self._spread(points)
        slopes = loss.slope(found.ravel(), self.rows.target[places]).reshape(found.shape)
        return np.asarray(self._gathered(design.T @ slopes) * np.maximum(counts / size, 1))

    def loss(self, predictions: Floats) -> Floats:
        return self.sum_by_node(self.row_loss.value(predictions, self.rows.target))

    def typical_value(self, points: Floats) -> Floats:
        if not self.formulation.loss.ignores_outliers:
            return self.value(points)
        losses = self.row_loss.value(self.predict(points), self.rows.target)
        return self.sum_by_node(capped(losses, self.rows)) + self.formulation.penalty(points)

    def slope(self, predictions: Floats) -> Floats:
        return self.row_loss.slope(predictions, self.rows.target)

    def dual_prox(self, duals: Floats, steps: Floats) -> Floats:
        return self.row_loss.dual_prox(duals, steps, self.rows.target)
