"""A worker's own table, and its answers to the coordinator. Only counts and sums leave it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.worker.site_fingerprints import (
    as_it_was,
    fingerprint_alone,
    fingerprint_in_use,
)
from netqdsg.errors import InputError, RunError, explain, message_of, outside, refusal
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import Selection, Summary
from netqdsg.inputs.site.part import OUT_OF_ORDER
from netqdsg.inputs.site.policy import Policy
from netqdsg.inputs.site.table import SiteTable
from netqdsg.problem.cells import column_sums, imputed, refuse_extremes
from netqdsg.problem.gradient_check import gradient_sums
from netqdsg.problem.labels import numeric_target
from netqdsg.problem.local import LocalRows
from netqdsg.problem.model import Model
from netqdsg.problem.pooled import PooledRows
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments
from netqdsg.problem.scores import score_sums
from netqdsg.problem.separation import can_be_separated, class_sides
from netqdsg.problem.shipping import gzipped_sizes
from netqdsg.problem.traits import Traits
from netqdsg.protocol import messages as m

if TYPE_CHECKING:
    from netqdsg.drivers.worker.masked_answers import MaskedAnswers

log = logging.getLogger("netqdsg")

# One or two rows could be worked out from their mean and spread.
_FEWEST_TO_SUMMARIZE = 3
ModelKeeper = Callable[[Model, Schema, Floats, bool], None]


class Site:
    """Reads its table at once, so that it is ready when the coordinator asks.

    Args:
        file: The table.
        options: The site's own table options.
        state_folder: For its private part of checkpoints.
        keep_model: Is given the model, the schema, the coefficients and whether they converged.
        policy: Its limits, if it has any.
    """

    def __init__(
        self,
        file: Path,
        options: Mapping[str, Any],
        state_folder: Path,
        keep_model: ModelKeeper,
        policy: Policy | None = None,
    ) -> None:
        self._keep_model, self._noted = keep_model, set[str]()
        self.state_folder = state_folder
        self.requires_mask = bool(policy and policy.require_mask)
        self._rows: Rows | None = None
        self._file = SiteTable(file, options, policy)
        if self._file.trouble and policy:
            # None of the coordinator's options could help it.
            raise self._file.trouble
        self._file.refuse_unused_options()
        self.trouble = self._file.trouble and message_of(self._file.trouble)
        """Why its own options cannot read its table, in full."""
        shared = outside(self.trouble) if self.trouble else None
        self.info = m.SiteInfo(file.name, fingerprint_alone(self._file), shared)

    @property
    def rows(self) -> Rows:
        """Those to fit, once they have passed the site's checks."""
        if self._rows is None:
            raise RunError(OUT_OF_ORDER)
        return self._rows

    def answer(self, question: Any) -> Any:
        """Its errors hold nothing of its file. The site's own terminal gets those in full."""
        try:
            if isinstance(question, m.AskKey | m.AskSum):
                return self._masked.answer(question)
            if isinstance(question, m.Inspect):
                self._check_mask(question.masked)
            elif isinstance(question, m.Prepare | m.Survey | m.Describe | m.Evaluate):
                self._check_mask(False)
            return self._plain_answer(question)
        except RunError:
            raise  # No reader of tables raises one.
        except InputError as error:
            self._note(str(error))
            raise InputError(outside(message_of(error))) from None
        except Exception as error:
            self._note(explain(error))
            raise RunError(f"It failed with {type(error).__name__}. {outside('')}") from None

    def _check_mask(self, masked: bool) -> None:
        if self.requires_mask and not masked:
            raise refusal("require-mask", "its sums leave only under masks. Add --mask.")

    def _plain_answer(self, question: Any, fewest: int = _FEWEST_TO_SUMMARIZE) -> Any:
        """The coordinator asks in the order of these cases, and starts again after a fault.

        Sums over fewer than the `fewest` cells are withheld, where the fit can do without them.
        """
        if isinstance(question, m.Inspect | Selection | m.Encode | m.Prepare):
            # A refusal must not leave the rows of an earlier survey in force.
            self._rows = None
        match question:
            case m.Inspect():
                return self._inspect(question)
            case m.AskHashes(columns):
                return m.Hashes(self._part.hashes(columns))
            case Selection():
                return self._select(question)
            case m.Encode():
                return self._encode(question)
            case m.Prepare():
                return self._prepare(question, fewest)
            case m.Survey():
                return self._survey(question, fewest)
            case m.Describe(formulation):
                return Traits.of(LocalRows(formulation, np.zeros(1, int), self.rows))
            case m.Evaluate():
                return self._evaluate(question)
            case m.Deliver(converged, unfitted, answer):
                schema = replace(self._schema, unfitted=unfitted)
                answer = self._answer if answer is None else answer
                self._keep_model(self._model, schema, answer, converged)
                return m.Ready()

    @cached_property
    def _masked(self) -> "MaskedAnswers":
        from netqdsg.drivers.worker.masked_answers import MaskedAnswers

        # Were tiny sites left out of a total, it could be one other site's own sum.
        return MaskedAnswers(partial(self._plain_answer, fewest=0))

    def _note(self, *texts: str) -> None:
        for text in texts:
            if text not in self._noted:
                self._noted.add(text)
                log.info("%s", text)

    def _inspect(self, request: m.Inspect) -> Summary:
        self._earlier = request.fingerprint
        earlier = as_it_was(self._file, request.options, self._earlier)
        self._part = earlier or self._file.read(request.options)
        if earlier and self._file.alone and self._file.alone.last_line > earlier.last_line:
            self._note(
                f"Rows below line {earlier.last_line} came after the run began, and are left out."
            )
        summary = self._part.summary()
        self._note(*self._part.notes)
        return summary

    def _select(self, selection: Selection) -> m.Selected:
        contents = self._part.select(selection)
        self._note(*self._part.notes)
        return m.Selected(contents, fingerprint_in_use(self._part, self._earlier))

    def _encode(self, request: m.Encode) -> m.Encoded:
        table = self._part.encode(request.categories, request.without_base)
        self._schema = table.own_schema()
        self._note(f"Read {table.description()}.")
        return m.Encoded(self._part.labels() if request.wants_labels else None)

    def _prepare(self, request: m.Prepare, fewest: int) -> m.Prepared:
        part, table, self._model = self._part, self._part.table, request.model
        positive = self._schema.positive or request.positive
        schema = self._schema = replace(self._schema, classes=request.classes, positive=positive)
        if schema.classes:
            part.check_classes(schema.classes, positive)
        target = numeric_target(self._model, table.target, schema.target, schema.classes, positive)
        rows = Rows.dealt(table.features, target, 1, None, table.weights)
        refuse_extremes(rows, schema.feature_names, schema.target)
        self._held_out: Rows | None = None
        if request.hold_out:
            fraction, seed, node = request.hold_out
            rows, self._held_out = rows.split(fraction, seed, np.array([node]))
        held_out = len(target) - len(rows.target)
        part.check_fitted(rows, held_out, self._model.dimension(len(schema.feature_names)))
        self._rows, sums = rows, None
        if request.gaps is not None:
            sums = column_sums(rows, list(schema.number_places.values()))
            # A sum of so few cells gives them away, so it leaves only where the fit needs it.
            needed = np.isin(list(schema.number_places), request.gaps)
            sums = np.where(needed | (sums[:, 1:] >= fewest), sums, 0.0)
        hides = request.hide_categories or not part.lists_categories
        self._hidden = np.full(len(schema.feature_names), hides)
        self._hidden[list(schema.number_places.values())] = False
        used = [each or int(hides) for each in schema.categories_in(rows.features)]
        return m.Prepared(held_out, sums, used)

    def _survey(self, request: m.Survey, fewest: int) -> m.Surveyed:
        schema = self._schema = replace(
            self._schema, means=request.means, unfitted=request.unfitted
        )
        if self._part.table.imputes:
            places = schema.number_places
            self._rows = imputed(self.rows, places, schema.means)
            self._held_out = self._held_out and imputed(self._held_out, places, schema.means)
        sizes, all_gzipped = gzipped_sizes(self.rows) if len(self.rows.target) else ([0], True)
        return m.Surveyed(self._moments(fewest), int(sizes[0]), all_gzipped)

    def _moments(self, fewest: int) -> Moments:
        """Those that are withheld affect only the scaling, and never the answer."""
        loss = self._model.row_loss()
        few = len(self.rows.target) < fewest
        rows = self.rows.take(np.zeros(0, int), np.zeros(1, int)) if few else self.rows
        moments = Moments.of(rows, loss.ignores_outliers)
        # An indicator's mean is its category's share of the rows, so each passes for a half.
        hidden = np.append(self._hidden, loss.classifies)
        return replace(
            moments,
            means=np.where(hidden, 0.5, moments.means),
            squares=np.where(hidden, moments.totals / 4, moments.squares),
        )

    def _evaluate(self, request: m.Evaluate) -> m.Evaluated:
        model, self._answer = self._model, request.points[-1]
        parts = [rows for rows in (self.rows, self._held_out) if rows]
        scores = np.vstack(
            [score_sums(model, rows, self._answer, request.centre) for rows in parts]
        )
        sides = None
        if can_be_separated(model):
            # All bits set say that the column separates nothing.
            sides = np.where(self._hidden, 255, class_sides(model, self.rows))
        gradient = None
        if size := request.gradient_bytes:
            gradient = gradient_sums(model, self.rows, self._answer).astype(f"f{size}")
        losses = PooledRows(model, self.rows).loss(request.points)
        return m.Evaluated(losses, scores, sides, gradient)
