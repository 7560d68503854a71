"""What would leave a site, in words. It asks as a coordinator would, and reads the real answers."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.drivers.worker.site import Site
from netqdsg.errors import InputError, listing
from netqdsg.inputs.schema.agreement import Agreement
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import ColumnSummary, Selection, Summary
from netqdsg.inputs.site.policy import Policy
from netqdsg.inputs.wording import counted
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.labels import Labels, with_classes
from netqdsg.problem.model import Model
from netqdsg.protocol import messages as m

log = logging.getLogger("netqdsg")


def preview(file: Path, options: Mapping[str, Any], policy: Policy | None) -> list[str]:
    """Lines of text, for a coordinator that gives no table options."""
    masked = bool(policy and policy.require_mask)
    # Masks hide the sums, but do not change which are made.
    plain = policy and replace(policy, require_mask=False)
    site = Site(file, options, Path(), lambda *_: None, plain)
    lines = ["To the coordinator, on joining:", f"  The file's name: {site.info.file!r}"]
    if site.info.fingerprint:
        lines.append("  A hash of the whole table")
    if site.trouble:
        log.info("%s", site.trouble)
        return [*lines, f"  The error: {site.info.trouble}"]
    if masked:
        lines += ["", "It refuses any run without --mask, by its rule require-mask."]
    lines += ["", "To the coordinator, for a fit of all the columns that it offers:"]
    summary, listed = None, set[str]()
    try:
        summary = site.answer(m.Inspect({}))
        lines += _columns(summary)
        for line in _fit(site, summary, listed, "positive" in options, masked):
            lines.append(line)
    except InputError as error:
        lines += ["", f"That fit would stop here, with the error: {error}"]
    if summary and (more := _listed_on_request(site, summary, listed)):
        lines += ["", "If the coordinator asks for them as categories or classes:", *more]
    return [*lines, "", "No row leaves. This was a preview, and nothing was sent."]


def _all(names: list[str]) -> str:
    return listing(names, len(names))


def _columns(summary: Summary) -> Iterator[str]:
    yield f"  The count of its rows: {summary.rows:,}"
    yield f"  The target's name: {summary.target!r}"
    yield f"  The other columns' names: {_all(summary.columns)}"
    for name, column in summary.details.items():
        yield f"  Of {name!r}: {', '.join(_counts(column))}"
        if column.fault:
            yield f"    The error: {column.fault}"


def _counts(column: ColumnSummary) -> Iterator[str]:
    yield f"{counted(column.given, 'cell')} filled"
    if column.distinct:
        yield f"{column.words:,} with words, {counted(column.distinct, 'different value')}"
    if column.declared:
        yield "that it holds categories"
    if column.looks_like:
        yield f"that it looks like {column.looks_like}"
    if column.unit:
        yield f"that its numbers have the unit {column.unit!r}"


def _fit(
    site: Site, summary: Summary, listed: set[str], has_rule: bool, masked: bool
) -> Iterator[str]:
    """Adds to `listed` the columns whose values it shows. `has_rule` is for --positive."""
    agreement = Agreement([summary], ["this site"])
    selection = agreement.select([])[0]
    contents = site.answer(selection).contents
    yield f"  The count of rows in use, and a hash of them: {contents.rows:,}"
    yield from (f"  The note: {note}" for note in contents.notes)
    schema = agreement.schema([contents])
    for name, levels in zip(schema.categories, contents.categories, strict=True):
        listed.add(name)
        yield f"  The categories of {name!r}: {_all(levels)}"
    model, classes = Model(), None
    encode = m.Encode(list(schema.categories.values()), selection.text_target or has_rule)
    if labels := site.answer(encode).labels:
        listed.add(summary.target)
        yield f"  The labels of {summary.target!r}: {_labels(labels)}"
        classes = [*labels.others, *labels.positive] if labels.wanted is None else []
        # Other sites may have the class that this one lacks.
        classes += ["(another class)"] * (2 - len(classes))
        model = with_classes(Model(loss="logistic"), classes)
    gaps = [schema.columns[place] for place in contents.gaps] if contents.imputes else None
    prepared = site.answer(m.Prepare(model, classes, None, None, gaps, False))
    yield ""
    yield f"Sums over its rows, {'always masked' if masked else 'masked only under --mask'}:"
    yield from _sums(site, schema, model, prepared)


def _labels(labels: Labels) -> str:
    names = [*labels.others, *labels.positive, *(labels.wanted or ())]
    return _all(list(dict.fromkeys(names))) or "none, since they look like ids"


def _sums(site: Site, schema: Schema, model: Model, prepared: m.Prepared) -> Iterator[str]:
    if prepared.categories:
        yield "  Which of the categories its fitted rows have"
    if prepared.sums is not None:
        yield "  The sum and count of each column of numbers, to fill gaps with"
    means = dict.fromkeys(schema.number_places, 0.0)
    moments = site.answer(m.Survey(means, {})).moments
    if moments.counts.any():
        features = counted(moments.means.shape[1] - 1, "feature")
        yield f"  The mean and sum of squares of {features} and the target, and the gzipped size"
    formulation = Formulation.from_moments(model, moments, False)
    traits = site.answer(m.Describe(formulation))
    yield f"  {counted(len(vars(traits)), 'number')} that describe its objective"
    size = formulation.dimension
    yield f"  To neighbours: estimates, gradients or Hessians of {counted(size, 'coefficient')}"
    yield "  At each checkpoint: its estimates, dual variables and gradients"
    evaluated = site.answer(m.Evaluate(np.zeros((1, size)), 0.0))
    yield f"  At the end: its loss, and {counted(evaluated.scores.size, 'sum')} for the scores"
    if model.row_loss().curvature:
        yield "  If the fit seems to have converged: its gradient there, and one sum of curvatures"
    if evaluated.class_sides is not None:
        yield "  For each feature and class: whether any row is above or below 0, and 1"


def _listed_on_request(site: Site, summary: Summary, listed: set[str]) -> list[str]:
    """The values of the other columns, where the site would list them."""
    rest = [name for name in summary.columns if name not in listed and not summary.omits_zeros]
    target = summary.details.get(summary.target)
    is_text = bool(target and (target.text or target.declared))
    lines = []
    # The notes of these selections would only repeat those above.
    was_disabled, log.disabled = log.disabled, True
    try:
        for name in rest:
            with suppress(InputError):
                contents = site.answer(Selection([name], [0], is_text, True)).contents
                lines += [f"  The values of {name!r}: {_all(x)}" for x in contents.categories if x]
        if summary.target not in listed:
            with suppress(InputError):
                site.answer(Selection([], [], is_text, True))
                labels = site.answer(m.Encode([], True)).labels
                if labels.others or labels.positive:
                    lines.append(f"  The labels of {summary.target!r}: {_labels(labels)}")
    finally:
        log.disabled = was_disabled
    return lines
