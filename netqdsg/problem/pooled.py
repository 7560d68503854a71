"""The whole objective in one place. It judges answers, and takes no part in finding them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints
from netqdsg.problem.custom import Objective, call
from netqdsg.problem.design import predictions
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments, Scaling, capped

# 16 MB of predictions at a time.
_CELLS_AT_ONCE = 1 << 21


def penalty(model: Model, coefficients: Floats) -> Floats:
    """For points in the table's units, with any intercepts last."""
    slopes = coefficients[:, : coefficients.shape[1] - model.intercepts]
    return np.asarray((model.l1 * np.abs(slopes) + model.l2 / 2 * np.square(slopes)).sum(axis=1))


class PooledRows:
    def __init__(self, model: Model, rows: Rows) -> None:
        self.model, self.rows, self._loss = model, rows, model.row_loss()
        count, width = rows.features.shape
        self._compressible = (
            model.loss == "quadratic" and not sparse.issparse(rows.features) and count > 2 * width
        )
        self.cost = width * (width if self._compressible else count) * self._loss.outputs
        """Roughly the multiplications that one point takes."""

    def only(self, nodes: Ints) -> "PooledRows":
        return PooledRows(self.model, self.rows.only(nodes))

    @cached_property
    def _target(self) -> Floats:
        return self._loss.by_output(self.rows.target)

    @cached_property
    def _triangle(self) -> tuple[Scaling, Floats]:
        """R of the standardized table: squares then cost d² a point, however many the rows."""
        model = replace(self.model, standardize=True)
        formulation = Formulation.from_moments(model, Moments.of(self.rows), False)
        scaled = formulation.standardized(self.rows)[0]
        table = np.column_stack([scaled.features, scaled.target])
        return formulation.scaling, np.asarray(np.linalg.qr(table, mode="r"))

    def row_losses(self, points: Floats) -> Floats:
        losses = self._loss.value(predictions(self.model, self.rows.features, points), self._target)
        if self.model.classes:
            losses = losses.reshape(len(points), -1, self.model.classes).sum(axis=2)
        return self.rows.weighted(losses)

    def typical_loss(self, point: Floats) -> float:
        """The loss without the part that outliers add, and no fit can lower."""
        losses = self.row_losses(point[None])[0]
        return float(capped(losses, replace(self.rows, counts=np.array([len(losses)]))).sum())

    def loss(self, points: Floats) -> Floats:
        if self._compressible:
            scaling, triangle = self._triangle
            residuals = scaling.variables(points) @ triangle[:, :-1].T - triangle[:, -1]
            squares = np.square(residuals * scaling.target_scale).sum(axis=1)
            return np.asarray(scaling.mean_weight * squares)
        step = max(1, _CELLS_AT_ONCE // max(len(self._target), 1))
        parts = (points[start : start + step] for start in range(0, len(points), step))
        return np.concatenate([self.row_losses(part).sum(axis=1) for part in parts])

    def gradient(self, point: Floats) -> Floats:
        model, rows, outputs = self.model, self.rows, self._loss.outputs
        slopes = self._loss.slope(predictions(model, rows.features, point[None])[0], self._target)
        slopes = rows.weighted(slopes.reshape(-1, outputs).T)
        of_features = (slopes @ rows.features)[-model.slope_sets :]
        return np.append(of_features, slopes.sum(axis=1)[outputs - model.intercepts :])


class PooledCustom:
    def __init__(self, objectives: Sequence[Objective], nodes: Ints | None = None) -> None:
        """The sum is over `nodes`, or else over all."""
        self._objectives = objectives
        chosen = range(len(objectives)) if nodes is None else nodes.tolist()
        self._numbered = [(node, objectives[node]) for node in chosen]
        # A call into Python costs about as much as ten thousand multiplications.
        self.cost = 10_000 * len(objectives)

    def only(self, nodes: Ints) -> "PooledCustom":
        return PooledCustom(self._objectives, nodes)

    def loss(self, points: Floats) -> Floats:
        numbered = self._numbered
        return np.array([sum(call(f, node, "value", x) for node, f in numbered) for x in points])

    def gradient(self, point: Floats) -> Floats:
        each = [call(f, node, "subgradient", point) for node, f in self._numbered]
        return np.asarray(np.sum(each, axis=0))


Pooled = PooledRows | PooledCustom
