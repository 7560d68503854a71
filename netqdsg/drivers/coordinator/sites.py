"""The coordinator's side of a run whose sites keep their rows."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.drivers.coordinator.site_statistics import MaskedStatistics, SiteStatistics
from netqdsg.engine.outcome import SiteEvaluation
from netqdsg.errors import InputError, listing
from netqdsg.inputs.schema.agreement import Agreement
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import Contents, Summary
from netqdsg.inputs.tabular.features import ids_refusal, notes_under
from netqdsg.inputs.wording import counted
from netqdsg.methods.spec import RunSpec
from netqdsg.plan.choice import needs_totals_only
from netqdsg.plan.job import Job
from netqdsg.plan.tuning import spec_from
from netqdsg.problem.cells import column_means
from netqdsg.problem.evaluator import outliers
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.gradient_check import bytes_needed
from netqdsg.problem.labels import agree_on_classes, with_classes
from netqdsg.problem.pooled import penalty
from netqdsg.problem.scores import check_held_out
from netqdsg.protocol import messages as m
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.fingerprint import digest

log = logging.getLogger("netqdsg")

# Each site is sent every output that is evaluated, so this caps that message at 256·8d bytes.
_MOST_EVALUATED = 256
_OTHER_COLUMNS = (
    "Its columns, categories or classes differ from those that the run began with: give the "
    "coordinator a --schema that covers every site."
)
T = TypeVar("T")


def _node(worker: WorkerHandle) -> int:
    return int(worker.nodes[0])


def _columns(schema: Schema) -> tuple[object, ...]:
    return list(schema.feature_names), schema.categories, schema.classes


class Sites:
    """Questions for the sites. Call it once the pool has an active worker for each that is there.

    A site is surveyed once for each connection. The others' answers are remembered meanwhile.
    """

    def __init__(self, job: Job, pool: WorkerPool) -> None:
        assert job.sites
        self._job, self._pool, self._common = job, pool, job.sites
        self._schema, self._model, self._sizes = job.schema, job.model, job.site_sizes
        self.hashes = [""] * job.topology.size
        """A fingerprint of each site's rows in use, if it has ever come."""
        self._noted: set[str] = set()
        self._infos: dict[int, m.SiteInfo] = {}
        """By node, in the order in which the sites were first surveyed."""
        self._answers: dict[tuple[int, type], Any] = {}
        self._surveyed: set[WorkerHandle] = set()
        self._asked: list[WorkerHandle] = []
        self.statistics = (MaskedStatistics if job.settings.mask else SiteStatistics)(pool)

    @property
    def fingerprint(self) -> str:
        """Of the tables as their sites read them alone."""
        return digest(np.array([info.fingerprint for info in self._infos.values()]))

    @property
    def job(self) -> Job:
        """With what the sites have agreed on."""
        return replace(self._job, schema=self._schema, model=self._model, site_sizes=self._sizes)

    def _title(self, node: int) -> str:
        file = self._infos[node].file
        return self._job.name_nodes([node]) + f" ({file})" * bool(file)

    async def _ask(self, question: Callable[[int], Any], kind: type[T]) -> list[T]:
        """An answer for each node of `_infos`. `question` takes the node."""
        answers = await self._pool.ask(lambda each: question(_node(each)), kind, self._asked)
        for worker, answer in zip(self._asked, answers, strict=True):
            self._answers[_node(worker), kind] = answer
        if any((node, kind) not in self._answers for node in self._infos):
            raise InputError(_OTHER_COLUMNS)
        return [self._answers[node, kind] for node in self._infos]

    def _by_node(self, values: Any, nodes: Iterable[int] | None = None) -> Any:
        """Rows for these nodes, or those of `_infos`, with zeros for all others."""
        whole = np.zeros((self._job.topology.size, *values.shape[1:]), values.dtype)
        whole[list(self._infos if nodes is None else nodes)] = values
        return whole

    def _note(self, text: str) -> None:
        """Once, however often a site joins."""
        if text not in self._noted:
            self._noted.add(text)
            log.info("%s", text)

    async def survey(self, earlier: Checkpoint | None) -> bool:
        """Brings the sites to one schema, and collects the sums for standardizing.

        Their rows must be those that an `earlier` checkpoint was made from. Under `--on-loss
        continue` a latecomer that does not fit is turned away, and this returns False.
        """
        new = [worker for worker in self._pool.active if worker not in self._surveyed]
        if not self._surveyed or self._job.settings.on_loss == "wait":
            await self._survey_or_forget(new, earlier)
            return True
        for worker in new:
            try:
                await self._survey_or_forget([worker], earlier)
            except InputError as error:
                log.warning(
                    "Refused the site for %s: %s", self._job.name_nodes(worker.nodes), error
                )
                self._pool.dismiss(worker, str(error))
                return False
        return True

    async def _survey_or_forget(self, new: list[WorkerHandle], earlier: Checkpoint | None) -> None:
        """A survey that fails leaves everything as it was."""
        if not new:
            return
        before = dict(vars(self))
        self._asked, self._answers = new, dict(self._answers)
        self._infos = self._infos | {_node(each): each.join.site for each in new if each.join.site}
        try:
            await self._survey(earlier)
        except BaseException:
            vars(self).update(before)
            raise
        self._surveyed.update(new)

    async def _survey(self, earlier: Checkpoint | None) -> None:
        job, agreed = self._job, self._schema if self._surveyed else None
        contents = await self._agree_on_columns(earlier)
        await self._agree_on_classes(contents)
        if agreed and _columns(self._schema) != _columns(agreed):
            raise InputError(_OTHER_COLUMNS)
        rows = dict(zip(self._infos, (each.rows for each in contents), strict=True))
        self.statistics = self.statistics.with_sites(self._model, rows)
        new = [_node(each) for each in self._asked]
        await self._prepare_rows(contents, new)
        if agreed:
            self._schema = replace(self._schema, means=self._schema.means | agreed.means)
        request = m.Survey(self._schema.means, self._schema.unfitted)
        self._moments, sizes, all_gzipped = await self.statistics.surveyed(request, new)
        known = len(sizes) == job.topology.size
        self._sizes = (self._by_node(sizes), all_gzipped) if known else None
        self._note_constants(sum(each.rows for each in contents))
        dimension = self._model.dimension(len(self._schema.feature_names))
        if earlier and earlier.spec.formulation.dimension != dimension:
            if earlier.site_hashes:
                raise InputError(
                    "The sites that are here have other columns or categories than those that the "
                    "run began with: start the same sites."
                )
            raise InputError(
                "When this run was saved, each site encoded its text by itself, and they did not "
                "agree. Its answer is wrong: start a new run."
            )

    async def _agree_on_columns(self, earlier: Checkpoint | None) -> list[Contents]:
        job, nodes = self._job, list(self._infos)
        saved = (earlier and earlier.site_hashes) or self.hashes
        inspect = partial(m.Inspect, self._common.options, job.settings.mask)
        summaries = await self._ask(lambda node: inspect(saved[node]), Summary)
        titles = [job.name_nodes([node]) for node in nodes]
        agreement, hashes = Agreement(summaries, titles, self._common.schema), []
        if doubtful := agreement.in_doubt():
            hashes = await self._ask(lambda _: m.AskHashes(doubtful), m.Hashes)
        selections = agreement.select([each.by_column for each in hashes])
        parts = await self._ask(lambda node: selections[nodes.index(node)], m.Selected)
        contents = [each.contents for each in parts]
        hashed = dict(zip(nodes, (each.fingerprint for each in parts), strict=True))
        self._schema, self._model, self._sizes = job.schema, job.model, job.site_sizes
        self.hashes = [hashed.get(node, each) for node, each in enumerate(saved)]
        if earlier and earlier.site_hashes:
            self._refuse_changes(earlier.site_hashes)
        self._rows_read, self._warnings = np.array([each.rows for each in summaries]), []
        for node, read, found in zip(nodes, self._rows_read.tolist(), contents, strict=True):
            title = self._title(node)
            self._note(
                " ".join(
                    [f"At {title}: {found.rows:,} of {counted(read, 'row')} in use.", *found.notes]
                )
            )
            if 2 * found.rows < read:
                self._warnings.append(
                    f"Only {found.rows:,} of the {counted(read, 'row')} of {title} were used: for "
                    "missing features, add --impute mean, or --drop their columns."
                )
        missing = self._common.options.get("missing", [])
        # A site that is new to the run could bring the one category that makes up the difference.
        known = earlier and (not earlier.site_hashes or all(saved[node] for node in nodes))
        resumed = earlier.spec.formulation if earlier and known else None
        schema = replace(agreement.schema(contents), missing=missing)
        self._schema = schema.for_model(job.model, resumed)
        for note in notes_under(self._schema, agreement.notes):
            self._note(note)
        return contents

    def _refuse_changes(self, saved: list[str]) -> None:
        moved = [node for node, each in enumerate(saved) if each and each != self.hashes[node]]
        if not moved:
            return
        # Sites that claim no node may have moved to make way for the one that changed.
        changed = [node for node in moved if self.hashes[node] not in saved]
        raise InputError(
            f"The data of {', '.join(map(self._title, changed or moved))} has changed since the "
            "checkpoint: put the original back with its options and its --node, or start a new run."
        )

    async def _agree_on_classes(self, contents: list[Contents]) -> None:
        classifies = self._model.row_loss().classifies
        categories = list(self._schema.categories.values())
        request = m.Encode(
            categories, classifies and not self._schema.classes, self._schema.without_base
        )
        labels = [each.labels for each in await self._ask(lambda _: request, m.Encoded)]
        classes = None
        if classifies:
            classes = self._schema.classes or agree_on_classes(list(filter(None, labels)))
            for node, found, named in zip(self._infos, contents, labels, strict=True):
                # Rows with no label are those of a site that keeps its values to itself.
                if len(classes) < 2 and found.rows and named and not named.others + named.positive:
                    cause = ids_refusal(self._schema.target, is_target=True)
                    raise InputError(f"At {self._job.name_nodes([node])}: {cause}")
            self._model = with_classes(self._model, classes)
        positive = self._common.options.get("positive") or self._schema.positive
        self._schema = replace(self._schema, classes=classes, positive=positive)

    async def _prepare_rows(self, contents: list[Contents], new: list[int]) -> None:
        job, fraction = self._job, self._job.settings.test_fraction
        schema, gaps, hidden = self._schema, None, self._common.schema is not None
        if any(each.imputes for each in contents):
            gaps = sorted({schema.columns[place] for each in contents for place in each.gaps})

        def request(node: int) -> m.Prepare:
            hold_out = (fraction, job.settings.seed, node) if fraction else None
            return m.Prepare(self._model, schema.classes, schema.positive, hold_out, gaps, hidden)

        parts = await self.statistics.prepared(request, new)
        self._held_out = sum(part.held_out for part in parts)
        if fraction:
            check_held_out(self._held_out)
        if sums := [part.sums for part in parts if part.sums is not None]:
            means = column_means(np.concatenate(sums), list(schema.number_places))
            schema = replace(schema, means=means)
        self._schema = schema.fitted_on(*(part.categories for part in parts))

    def _note_constants(self, rows: int) -> None:
        mean, variance = (each[:-1] for each in self._moments.pooled())
        constant = np.flatnonzero(variance <= np.square(1e-13 * mean))
        # A site of one or two rows sends no sums, and its rows may differ.
        if len(constant) and self._moments.counts.sum() + self._held_out == rows:
            names = [self._schema.feature_names[place] for place in constant.tolist()]
            self._note(f"Constant in every row: {listing(names)}.")

    async def make_spec(self) -> RunSpec:
        """Chooses the method's parameters from each site's `Traits`. Call `survey` first."""
        job = self._job
        formulation = Formulation.from_moments(self._model, self._moments, job.method.bounded)
        formulation = replace(formulation, nodes=job.topology.size)
        if job.among_peers and needs_totals_only(job) and self._model.standardize:
            formulation = replace(formulation, scaling=formulation.scaling.shortened())
        traits = await self.statistics.traits(formulation, np.array(list(self._infos)))
        # Those that have come stand in for any that have not. The first stage then tunes again.
        whole = traits.take(np.resize(np.arange(len(traits.rows)), job.topology.size))
        return replace(
            spec_from(self.job, formulation, whole), first_value=float(traits.value.sum())
        )

    async def evaluate(self, last: Checkpoint, status: str, present: Ints) -> SiteEvaluation:
        """Has each site evaluate the outputs, and the answer made of them, on its own rows.

        Only the sites and outputs of the nodes that are `present` count.
        """
        formulation, outputs = last.spec.formulation, last.outputs[present]
        points = formulation.consensus(outputs, status == "converged")[None]
        # Nodes that agree exactly, as under `tree`, need only one point between them.
        if not (same := bool((outputs == outputs[0]).all())):
            chosen = formulation.scaling.coefficients(outliers(outputs, _MOST_EVALUATED))
            points = np.vstack([chosen, points])
        checked = status == "converged" and formulation.loss.curvature
        size = bytes_needed(self._moments) if checked else 0
        request = m.Evaluate(points, float(self._moments.pooled()[0][-1]), size)
        parts = await self.statistics.evaluated(request, present, self._held_out > 0)
        self._answer, self._evaluators = points[-1], present
        self._schema = self._schema.fitted_on(*await self.statistics.categories(present))
        objectives = sum(part.losses for part in parts) + penalty(formulation.model, points)
        sides = [part.class_sides for part in parts if part.class_sides is not None]
        scores = np.array([part.scores for part in parts])
        if not self._job.settings.mask:
            scores = self._by_node(scores, present)
        return SiteEvaluation(
            objectives=np.repeat(objectives, len(outputs)) if same else objectives[:-1],
            fitted=scores[:, 0],
            held_out=scores[:, 1] if self._held_out else None,
            rows_read=self._by_node(self._rows_read),
            warnings=self._warnings,
            class_sides=np.bitwise_or.reduce(sides) if sides else None,
            gradient=np.array([part.gradient for part in parts], float).sum(0) if size else None,
            moments=self._moments,
        )

    async def deliver(self, converged: bool) -> None:
        """Has each site keep the model. Call `evaluate` first."""

        def request(worker: WorkerHandle) -> m.Deliver:
            # A site that has left by `--events` still gets the model.
            answer = None if _node(worker) in self._evaluators else self._answer
            return m.Deliver(converged, self._schema.unfitted, answer)

        await self._pool.ask(request, m.Ready)
