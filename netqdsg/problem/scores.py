"""R² and accuracy, from sums that each node can make by itself."""

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError
from netqdsg.problem.design import predictions
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows

SUMS = ("rows", "weight", "misfit", "deviation", "squared_deviation", "pearson")
"""The misfit is the weight of wrong labels, or the sum of squared residuals. A deviation is the
target's from a centre that all nodes share. Under the Poisson loss, the last is Pearson's χ²."""


def predicted_classes(model: Model, scores: Floats) -> Ints:
    """Each row's class by number, from `predictions`."""
    if model.classes:
        return np.asarray(scores.reshape(-1, model.classes).argmax(axis=1))
    return (scores > 0).astype(int)


def predicted_values(model: Model, scores: Floats) -> Floats:
    return np.exp(scores) if model.loss == "poisson" else scores


@np.errstate(all="ignore")
def score_sums(model: Model, rows: Rows, point: Floats, centre: float) -> Floats:
    """A row of `SUMS` for each node."""
    scores, target = predictions(model, rows.features, point[None])[0], rows.target
    if model.row_loss().classifies:
        misfit = 1.0 * (predicted_classes(model, scores) != target.clip(0))
        deviation = np.zeros(len(target))
    else:
        misfit, deviation = np.square(predicted_values(model, scores) - target), target - centre
    pearson = np.zeros(len(target))
    if model.loss == "poisson":
        pearson = np.where(misfit > 0, misfit / predicted_values(model, scores), 0.0)
    terms = np.column_stack([np.ones(len(target)), misfit, deviation, deviation**2, pearson])
    return np.column_stack([rows.counts, rows.sum_by_node(terms)])


def score(model: Model, sums: Floats) -> float | None:
    """The accuracy of a classifier, or else R², which a constant target does not have."""
    _, weight, misfit, deviation, squares, _ = sums.tolist()
    if not weight:
        return None
    if model.row_loss().classifies:
        return float(1 - misfit / weight)
    variation = squares - deviation * deviation / weight
    return float(1 - misfit / variation) if variation > 1e-12 * squares else None


def score_name(model: Model) -> str:
    return "accuracy" if model.row_loss().classifies else "r2"


def check_held_out(count: int) -> None:
    if not count:
        raise InputError("--test-fraction holds out no row, since nodes have so few: raise it.")
