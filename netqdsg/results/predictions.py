"""A fitted model, applied to new rows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, listing
from netqdsg.inputs.new_rows import MissingColumns, NewRows, rows_of_array
from netqdsg.inputs.notes import Notes
from netqdsg.problem import design, scores
from netqdsg.problem.labels import class_numbers
from netqdsg.problem.multinomial import softmax
from netqdsg.problem.rows import Rows
from netqdsg.results.model_file import FittedModel


@dataclass(frozen=True, eq=False)
class Predictions:
    """A row that the model cannot judge has NaN, or None among labels that are text."""

    values: NDArray[Any]
    chances: Floats | None
    """Under the logistic loss: a column for each class."""


def require_model(fitted: FittedModel | None) -> FittedModel:
    if fitted is None:
        raise InputError("This run holds no model of rows, so it cannot predict.")
    if not np.isfinite(fitted.coefficients).all():
        raise InputError("The run diverged, so its model has no coefficients: fit it again.")
    return fitted


def predict_array(fitted: FittedModel | None, table: Any) -> Predictions:
    """For `Result`, whose caller gets the notes as warnings."""
    predictor = Predictor(require_model(fitted))
    with predictor.explaining():
        found = predictor.apply(rows_of_array(table, predictor.fitted.schema, predictor.notes))
    for note in predictor.notes.texts():
        if note.startswith(("No prediction", "The coefficient")):
            warnings.warn(note, stacklevel=3)
    return found


class Predictor:
    """Takes rows in any number of pieces, and keeps the counts, the score and the notes of all."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted, self.notes = fitted, Notes()
        self.rows = self.made = self.scored = 0
        self._sums = np.zeros(len(scores.SUMS))
        self._centre: float | None = None

    @property
    def score(self) -> float | None:
        """R² or the accuracy, on the rows that have a target."""
        return scores.score(self.fitted.model, self._sums)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Gives the true cause where a run of release 1 lacks a column."""
        try:
            yield
        except MissingColumns as error:
            encoded = [name for name in error.names if "=" in name]
            if self.fitted.whole or not encoded:
                raise
            raise InputError(
                f"This run was saved without its base categories, so {listing(encoded, 3)} cannot "
                "be worked out for new rows. `netqdsg resume` on its folder adds a model.json "
                "that can."
            ) from None

    @np.errstate(over="ignore")
    def apply(self, rows: NewRows) -> Predictions:
        fitted, chances = self.fitted, None
        model, classes = fitted.model, fitted.schema.classes
        found = design.predictions(model, rows.features, fitted.coefficients[None])[0]
        if model.row_loss().classifies:
            values = _labels(classes or ["-1", "1"])[scores.predicted_classes(model, found)]
        else:
            values = scores.predicted_values(model, found)
        if model.loss == "logistic":
            by_class = (
                found.reshape(-1, model.classes) if model.classes else np.outer(found, [0, 1])
            )
            chances = _spread(softmax(by_class), rows.usable)
        self.rows, self.made = self.rows + len(rows.usable), self.made + len(values)
        self._add_score(rows)
        self._note_zeros(rows)
        return Predictions(_spread(values, rows.usable), chances)

    def _add_score(self, rows: NewRows) -> None:
        model, schema, target = self.fitted.model, self.fitted.schema, rows.target
        if target is None or rows.scored is None or not len(target):
            return
        features = rows.features[np.flatnonzero(rows.scored[rows.usable])]
        if model.row_loss().classifies:
            numbers = class_numbers(target, schema.classes or ["-1", "1"], schema.positive)
            strangers = sorted(set(target[numbers < 0].tolist()))
            words = "The fit never saw the class {}, so it counts as wrong."
            self.notes.tally(
                "classes", len(strangers), lambda _, seen: words.format(listing(seen, 4)), strangers
            )
            # A number that no class has, so that no prediction equals it.
            target = np.where(numbers < 0, np.inf, numbers)
        elif self._centre is None:
            self._centre = float(target.mean())
        whole = Rows(features, target, np.array([len(target)]))
        self._sums += scores.score_sums(model, whole, self.fitted.coefficients, self._centre or 0)[
            0
        ]
        self.scored += len(target)

    def _note_zeros(self, rows: NewRows) -> None:
        """Sites under a schema keep their categories to themselves. One that none had stays 0."""
        model, schema = self.fitted.model, self.fitted.schema
        slopes = np.abs(design.by_class(model, self.fitted.coefficients)[0])
        zero = (slopes.max(axis=0) <= 1e-12 * slopes.max()) & (not model.l1)
        places = (at for x in schema.category_places.values() for at in range(x.start, x.stop))
        used = [
            schema.feature_names[at] for at in places if zero[at] and rows.features[:, [at]].sum()
        ]
        words = "The coefficient of {} is 0, as it would be if no fitted row had it."
        self.notes.tally("zeros", len(used), lambda _, names: words.format(listing(names)), used)


def _labels(classes: list[str]) -> NDArray[Any]:
    """As numbers, where they are spelled as numbers are."""
    for kind in (int, float):
        try:
            numbers = np.array([kind(label) for label in classes])
        except ValueError:
            continue
        if numbers.dtype != object and [f"{each:.15g}" for each in numbers] == classes:
            return numbers
    return np.array(classes, object)


def _spread(values: NDArray[Any], usable: NDArray[np.bool_]) -> NDArray[Any]:
    if usable.all():
        return values
    blank = None if values.dtype == object else np.nan
    whole = np.full((len(usable), *values.shape[1:]), blank)
    whole[usable] = values
    return whole
