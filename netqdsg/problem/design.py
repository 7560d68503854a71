"""How coefficients and features make predictions: one for each row, or one for each class."""

from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.problem.model import Model
from netqdsg.sparse_product import compressed


def with_ones(model: Model, features: Matrix) -> Matrix:
    """The features, and then a column for any intercept."""
    ones = np.ones((features.shape[0], int(model.intercept)))
    if sparse.issparse(features):
        return sparse.hstack([features, sparse.csr_array(ones)], format="csr")
    return np.hstack([features, ones])


class ClassDesign:
    """The matrix that takes coefficients to predictions, in which a row's classes are adjacent.

    It holds each row of the `table` once, where the matrix would hold it once for each class.
    """

    # So that numpy leaves `vector @ design` to this class.
    __array_ufunc__ = None

    def __init__(self, model: Model, table: Matrix) -> None:
        self.table, self.classes = table, model.classes
        features, first = table.shape[1] - model.intercept, model.classes - model.slope_sets
        of_slopes = np.arange(first, model.classes).repeat(features)
        self._class = np.append(of_slopes, np.arange(1, 1 + model.intercepts))
        of_slopes = np.tile(np.arange(features), model.slope_sets)
        self._column = np.append(of_slopes, np.full(model.intercepts, features))
        self.shape = table.shape[0] * model.classes, len(self._class)

    @cached_property
    def places(self) -> Ints:
        """Of the variables, among all columns of all classes, class by class."""
        return np.asarray(self._class * self.table.shape[1] + self._column)

    def spread(self, points: Floats) -> Floats:
        """For each point in turn, a row for each of the table's columns, with every class's."""
        grid = np.zeros((len(points), self.table.shape[1], self.classes))
        grid[:, self._column, self._class] = points
        return grid.reshape(-1, self.classes)

    def gathered(self, grid: Floats) -> Floats:
        """The points that `spread` makes this from."""
        by_point = grid.reshape(-1, self.table.shape[1] * self.classes)
        return np.asarray(by_point.take(self._column * self.classes + self._class, axis=1))

    def __matmul__(self, point: Floats) -> Floats:
        return np.ravel(self.table @ self.spread(point[None]))

    def __rmatmul__(self, slopes: Floats) -> Floats:
        return np.ravel(self.gathered(self.table.T @ slopes.reshape(-1, self.classes)))

    def row_squares(self) -> Floats:
        used = self.spread(np.ones((1, self.shape[1])))
        return np.ravel(compressed(self.table) ** 2 @ used)

    def toarray(self) -> Floats:
        table = self.table.toarray() if sparse.issparse(self.table) else self.table
        whole = np.zeros((len(table), self.classes, self.shape[1]))
        whole[:, self._class, np.arange(self.shape[1])] = table[:, self._column]
        return whole.reshape(self.shape)


def by_class(model: Model, point: Floats) -> tuple[Floats, Floats]:
    """A row of slopes and an intercept for each prediction, with zeros for those that it lacks."""
    outputs, count = model.classes or 1, len(point) - model.intercepts
    slopes, intercepts = np.zeros((outputs, count // model.slope_sets)), np.zeros(outputs)
    slopes[-model.slope_sets :] = point[:count].reshape(model.slope_sets, -1)
    intercepts[outputs - model.intercepts :] = point[count:]
    return slopes, intercepts


def predictions(model: Model, features: Matrix, points: Floats) -> Floats:
    """A row for each point, in which a row's classes are adjacent."""
    if not model.classes:
        offsets = points[:, -1:] if model.intercept else 0.0
        return np.asarray((features @ points[:, : features.shape[1]].T).T + offsets)
    parts = (by_class(model, point) for point in points)
    return np.array([(features @ slopes.T + intercepts).ravel() for slopes, intercepts in parts])
