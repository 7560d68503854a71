"""Watches a run: keeps its history, and decides when it stops."""

import logging
import math
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.outcome import Hooks, Progress
from netqdsg.methods.training import training_progress
from netqdsg.plan.job import Job
from netqdsg.problem.evaluator import CURVE_BUDGET, FINAL_BUDGET, outliers
from netqdsg.store.history import History

log = logging.getLogger("netqdsg")

# That is 10 times nearer in the coefficients. Where it is not enough, the result says so.
_MOST_BEYOND_THE_TARGET = 100


class Monitor:
    """Adds what the nodes report to `history`, and tells `hooks` of the progress."""

    def __init__(self, job: Job, history: History, hooks: Hooks) -> None:
        self._job, self.history, self._hooks = job, history, hooks

    def observe(
        self, round_: int, residuals: Floats | None, outputs: Floats | None, control_bytes: int
    ) -> None:
        """Takes the nodes' residuals and outputs after `round_` rounds, where those were due.

        The history must already hold the timings of exactly that many rounds.
        """
        job, history = self._job, self.history
        if residuals is not None:
            broken = np.flatnonzero(np.isnan(residuals[:, 0]))
            if len(broken) and not history.rule.diverged:
                where = job.name_nodes(job.present[broken])
                log.warning("By round %d the objective is NaN at %s.", round_, where)
            history.rule = history.rule.observe(round_, self._of_largest_part(residuals))
            if job.stage and job.stage.events_to_come:
                history.rule = replace(history.rule, passes=0)
            if job.spec.training:
                loss, *others = training_progress(residuals)
                history.add_point(math.nan, loss, control_bytes)
                rounds = {point[0] for point in history.curve}
                history.training = [
                    *(x for x in history.training if x[0] in rounds),
                    [round_, *others],
                ]
            elif job.sums_own_objectives:
                total = float(residuals[:, 0].sum()) * job.spec.formulation.objective_unit
                history.add_point(math.nan, total, control_bytes)
        if outputs is not None and job.evaluator:
            target = None if self._unsettled else job.settings.target_gap
            values = self._objectives(outputs, CURVE_BUDGET)
            if target and self._within(values, target) and len(values) < len(outputs):
                values = self._objectives(outputs, FINAL_BUDGET)
            mean = float(values.mean()) if len(values) == len(outputs) else math.nan
            history.add_point(float(values.max()), mean, control_bytes)
            history.reached_target = bool(target and self._within(values, target))
            if target and history.reached_target and self._awaits_coefficients(values, target):
                point = job.spec.formulation.scaling.coefficients(outputs).mean(axis=0)
                history.reached_target = not job.evaluator.coefficient_error(point, target)
        self.show_progress(round_)

    @property
    def _split(self) -> bool:
        return bool(self._job.stage and self._job.stage.parts[1:])

    @property
    def _unsettled(self) -> bool:
        """Whether the network is in parts, or has yet to change."""
        return self._split or bool(self._job.stage and self._job.stage.events_to_come)

    def _of_largest_part(self, rows: Floats) -> Floats:
        """Parts never agree, so the run ends once the largest has settled."""
        stage = self._job.stage
        return rows[np.isin(stage.present, stage.parts[0])] if stage and self._split else rows

    def _objectives(self, outputs: Floats, budget: float) -> Floats:
        evaluator, scaling = self._job.evaluator, self._job.spec.formulation.scaling
        assert evaluator
        return evaluator.objectives(
            scaling.coefficients(outliers(outputs, evaluator.affordable(budget)))
        )

    def _awaits_coefficients(self, values: Floats, target: float) -> bool:
        job = self._job
        # Beside the loss of fitting nothing, even a poor fit has a tiny gap.
        if job.evaluator and job.evaluator.exact_fit:
            return True
        lag = job.running_method.coefficients_lag and not job.stops_at_the_gap
        return lag and not self._within(values, target / _MOST_BEYOND_THE_TARGET)

    def _within(self, values: Floats, target: float) -> bool:
        gap = self._job.evaluator.gap(float(values.max())) if self._job.evaluator else None
        return gap is not None and gap <= target

    def show_progress(self, rounds: int) -> None:
        history, detail = self.history, ""
        if history.training:
            loss, (_, accuracy, disagreement) = history.curve[-1][2], history.training[-1]
            held_out = "" if math.isnan(accuracy) else f", held-out accuracy {accuracy:.1%}"
            detail = f", training loss {loss:.3g}{held_out}, disagreement {disagreement:.1e}"
        limit = self._job.stage.limit if self._job.stage else self._job.spec.rounds
        self._hooks.progress(Progress(rounds, limit, history.rule.residual, detail))

    @property
    def _stops_early(self) -> bool:
        return bool(self.history.rule.tolerance or self._job.settings.target_gap)

    @property
    def status(self) -> str | None:
        """Why the run should stop, or None while it should go on."""
        history = self.history
        if history.rule.diverged:
            return "diverged"
        if history.reached_target:
            return "target"
        if history.rule.met:
            return "split" if self._split else "converged"
        if history.rule.stalled and self._stops_early:
            return "stalled"
        return "finished" if history.rounds >= self._job.spec.rounds else None

    def allowed(self, observed: int) -> int:
        """The first round at which the run could stop, having been `observed` this far."""
        job, rule = self._job, self.history.rule
        rounds = job.spec.rounds
        if rule.tolerance or (rule.reported and self._stops_early):
            rounds = min(rounds, rule.earliest_stop())
        if job.settings.target_gap:
            rounds = min(rounds, job.schedule.next_sample(observed))
        return rounds
