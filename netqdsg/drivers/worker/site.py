"""A worker's own table, and its answers to the coordinator. Only counts and sums leave it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.inputs.schema.agreement import Agreement
from netqdsg.inputs.schema.part import Part
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import Selection, Summary
from netqdsg.inputs.site.policy import Policy
from netqdsg.inputs.tables import combined, missing_spellings, open_part
from netqdsg.problem.cells import column_sums, imputed, refuse_extremes
from netqdsg.problem.labels import labels_of, numeric_target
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
from netqdsg.store.fingerprint import digest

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
        self._file, self._own, self._keep_model = file, options, keep_model
        self.state_folder = state_folder
        self.requires_mask = bool(policy and policy.require_mask)
        self._options, self._noted = combined({}, options), set[str]()
        self._part: Part | None = None
        self._own_text_target = False
        try:
            self._part = open_part(file, self._options)
            self.info = m.SiteInfo(file.name, self._fingerprint_alone(self._part), None)
        except InputError as error:
            self.info = m.SiteInfo(file.name, "", str(error))

    @staticmethod
    def _fingerprint_alone(part: Part) -> str:
        """It orders sites that claim no node, and is how format 1 knows a site's rows."""
        try:
            agreement = Agreement([part.summary()], ["this site"])
            table = part.encode(agreement.schema([part.select(agreement.select([])[0])]))
        except InputError:
            # The other sites' rows, or the coordinator's options, may yet make sense of it.
            return ""
        return digest(table.features, table.target)

    def answer(self, question: Any) -> Any:
        """The coordinator asks in the order of these cases, and starts again after a fault."""
        match question:
            case m.Inspect(options):
                return self._inspect(options)
            case m.AskHashes(columns) if self._part:
                return m.Hashes(self._part.hashes(columns))
            case Selection():
                return self._select(question)
            case m.Encode():
                return self._encode(question)
            case m.Prepare():
                return self._prepare(question)
            case m.Survey():
                return self._survey(question)
            case m.Describe(formulation):
                return Traits.of(LocalRows(formulation, np.zeros(1, int), self.rows))
            case m.Evaluate():
                return self._evaluate(question)
            case m.AskKey() | m.AskSum():
                return self._masked.answer(question)
            case m.Deliver(converged, unfitted, answer):
                schema = replace(self._schema, unfitted=unfitted)
                answer = self._answer if answer is None else answer
                self._keep_model(self._model, schema, answer, converged)
                return m.Ready()

    @cached_property
    def _masked(self) -> "MaskedAnswers":
        from netqdsg.drivers.worker.masked_answers import MaskedAnswers

        return MaskedAnswers(self.answer)

    def _note(self, text: str) -> None:
        if text not in self._noted:
            self._noted.add(text)
            log.info("%s", text)

    def _inspect(self, common: Mapping[str, Any]) -> Summary:
        options = combined(common, self._own)
        if options != self._options or not self._part:
            self._part, self._options = open_part(self._file, options), options
        summary = self._part.summary()
        target = summary.details.get(summary.target)
        if "positive" in self._own and target and not target.fault:
            # Its labels are then its own affair, and may be text where another's are numbers.
            in_words = not target.given and not any(map(str.isdigit, self._own["positive"]))
            self._own_text_target = target.text or target.declared or in_words
            details = {name: each for name, each in summary.details.items() if each is not target}
            return replace(summary, details=details)
        return summary

    def _select(self, selection: Selection) -> m.Selected:
        assert self._part
        if "positive" in self._own:
            selection = replace(selection, text_target=self._own_text_target)
        summary, contents = self._part.summary(), self._part.select(selection)
        self._selection = replace(selection, columns=selection.columns or summary.columns)
        for note in contents.notes:
            self._note(note)
        return m.Selected(contents, digest(*self._part.cells())[:16])

    def _encode(self, request: m.Encode) -> m.Encoded:
        columns, options = self._selection.columns, self._options
        assert self._part
        assert columns
        text = (columns[place] for place in self._selection.text)
        schema = self._schema = Schema(
            self._part.summary().target,
            columns,
            dict(zip(text, request.categories, strict=True)),
            positive=options.get("positive"),
            missing=missing_spellings(options),
        )
        table = self._table = self._part.encode(schema)
        self._note(f"Read {table.description()}.")
        wanted = request.wants_labels
        return m.Encoded(
            labels_of(table.target, schema.target, schema.positive) if wanted else None
        )

    def _prepare(self, request: m.Prepare) -> m.Prepared:
        table, self._model = self._table, request.model
        positive = self._schema.positive or request.positive
        schema = self._schema = replace(self._schema, classes=request.classes, positive=positive)
        target = numeric_target(self._model, table.target, schema.target, schema.classes, positive)
        self.rows = Rows.dealt(table.features, target, 1, None, table.weights)
        refuse_extremes(self.rows, schema.feature_names, schema.target)
        self._held_out: Rows | None = None
        if request.hold_out:
            fraction, seed, node = request.hold_out
            self.rows, self._held_out = self.rows.split(fraction, seed, np.array([node]))
        sums = None
        if request.gaps is not None:
            sums = column_sums(self.rows, list(schema.number_places.values()))
            # A sum of so few cells gives them away, so it leaves only where the fit needs it.
            needed = np.isin(list(schema.number_places), request.gaps)
            sums = np.where(needed | (sums[:, 1:] >= _FEWEST_TO_SUMMARIZE), sums, 0.0)
        self._hidden = np.full(len(schema.feature_names), request.hide_categories)
        self._hidden[list(schema.number_places.values())] = False
        used = [
            each or int(request.hide_categories)
            for each in schema.categories_in(self.rows.features)
        ]
        return m.Prepared(len(target) - len(self.rows.target), sums, used)

    def _survey(self, request: m.Survey) -> m.Surveyed:
        schema = self._schema = replace(
            self._schema, means=request.means, unfitted=request.unfitted
        )
        if self._table.imputes:
            places = schema.number_places
            self.rows = imputed(self.rows, places, schema.means)
            self._held_out = self._held_out and imputed(self._held_out, places, schema.means)
        sizes, all_gzipped = gzipped_sizes(self.rows) if len(self.rows.target) else ([0], True)
        return m.Surveyed(self._moments(), int(sizes[0]), all_gzipped)

    def _moments(self) -> Moments:
        """Those that are withheld affect only the scaling, and never the answer."""
        loss = self._model.row_loss()
        few = len(self.rows.target) < _FEWEST_TO_SUMMARIZE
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
        return m.Evaluated(PooledRows(model, self.rows).loss(request.points), scores, sides)
