"""Which stage comes next: it applies the events that are due, and tunes the method again."""

import logging
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.engine.orders import Compute, Describe, Orders, Survey
from netqdsg.errors import RunError
from netqdsg.graph.membership import DOWN, UP, Event
from netqdsg.methods.spec import RunSpec
from netqdsg.plan.handover import change_between, handed_over, needs_fresh_sums
from netqdsg.plan.job import Job
from netqdsg.plan.masking import cannot_mask
from netqdsg.plan.rescaling import needs_rescaling, rescaled
from netqdsg.plan.stage import LinkSet, Stage, due_events, keeps_tuning, make_stage
from netqdsg.plan.stage_graph import StageGraph
from netqdsg.plan.training import with_neighbours_weights
from netqdsg.plan.tuning import retuned
from netqdsg.problem.traits import Traits
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import History

log = logging.getLogger("netqdsg")


class Succession:
    """The stages of one epoch, the first of which starts from `start`.

    Args:
        job: The run's.
        start: A checkpoint.
        without_worker: The nodes that the epoch has no worker for.
        silent: The links that are to stay down.
    """

    def __init__(
        self, job: Job, start: Checkpoint, without_worker: Collection[int], silent: LinkSet
    ) -> None:
        self._job, self._unplanned = job, (without_worker, silent)
        self._graph, self._whole_timetable = (
            StageGraph(job, start.history.happened),
            start.timetable,
        )
        self.spec: RunSpec = start.spec
        """As a checkpoint of the latest stage is to keep it."""
        self._traits: Traits | None = None
        """Of the nodes that are present."""
        self.restarted = False
        """Whether the latest stage's messages mean something else than those before it."""

    def due(self, history: History) -> list[Event]:
        return due_events(self._job, history, *self._unplanned)

    def only_links_change(self, history: History) -> bool:
        """Whether the next stage can do without a checkpoint."""
        due = self.due(history)
        return bool(due) and history.rho_share == 1 and all(e.kind in (DOWN, UP) for e in due)

    def next_present(self, history: History) -> Ints:
        return StageGraph(self._job, history.happened + self.due(history)).present

    def next(
        self, history: History, start: Checkpoint | None
    ) -> Orders[tuple[Stage, Checkpoint | None]]:
        """The stage, and the checkpoint fitted to it. It brings `history` up to date.

        `start` is the checkpoint at the end of `history`, or None if `only_links_change`.
        """
        job, before, self.restarted = self._job, self._graph, False
        if due := self.due(history):
            history.events += map(list, due)
            history.rule, history.reached_target = history.rule.restarted(), False
            history.exchanges = 0
            self._graph = StageGraph(job, history.happened)
        if not len(self._graph.present):
            raise RunError("No node that is present has a worker left.")
        if job.settings.mask and (reason := cannot_mask(job, self._graph)):
            raise RunError(reason)
        # A new run was tuned for the whole topology.
        tuned_for = before.present if history.rounds else np.arange(job.topology.size)
        if (due or not (history.rounds or before.whole)) and not self.spec.training:
            if start and not np.array_equal(tuned_for, self._graph.present):
                start = yield from self._rescale(history, start)
            yield from self._retune(history)
        stage = make_stage(job, self.spec, history, self._graph, self._whole_timetable)
        if start and start.has_state and needs_fresh_sums(stage, start):
            stage = replace(stage, change=replace(change_between(before, stage), same_nodes=False))
            history.rule = history.rule.restarted()
        elif due and history.rounds:
            stage = replace(stage, change=change_between(before, stage))
        self.restarted |= stage.rho_share != history.rho_share
        history.rule = replace(history.rule, tolerance=stage.spec.tolerance)
        history.rho_share = stage.rho_share
        if start:
            history.forget_sizes_from(history.rounds)
            start = handed_over(start, before, stage)
            if self.spec.training and history.rounds:
                start = with_neighbours_weights(start, before.present, stage)
        return stage, start

    def _rescale(self, history: History, start: Checkpoint) -> Orders[Checkpoint]:
        present, self._traits = self._graph.present, None
        moments = yield Survey(present)
        if not (moments and (formulation := needs_rescaling(self.spec.formulation, moments))):
            return start
        log.info(
            "From round %d the columns differ widely in size, so the fit starts again.", start.round
        )
        self.spec, self.restarted = replace(self.spec, formulation=formulation), True
        history.rho_share = 1.0
        return rescaled(start, formulation, present)

    def _retune(self, history: History) -> Orders[None]:
        job, graph, spec = self._job, self._graph, self.spec
        if keeps_tuning(job.extensions.method_class(spec)) and not self.restarted:
            return
        if self._traits is None:
            absent = job.topology.size - len(graph.present)
            self._traits = yield Describe(replace(spec.formulation, absent=absent), graph.present)
        traits = self._traits
        assert traits
        self.spec = yield Compute(lambda: retuned(job, graph, spec, traits))
        if self.restarted:
            self.spec = replace(self.spec, first_value=float(traits.value.sum()))
            history.rule = replace(history.rule, first_value=self.spec.first_value)
