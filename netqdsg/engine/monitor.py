"""Judges one stage: keeps the run's history, and says when the stage is over."""

import logging
import math

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.orders import Report
from netqdsg.engine.outcome import Progress
from netqdsg.errors import RunError, explain
from netqdsg.plan.job import Job
from netqdsg.plan.stage import Stage
from netqdsg.problem.evaluator import CURVE_BUDGET, FINAL_BUDGET, outliers
from netqdsg.problem.training import training_progress
from netqdsg.store.history import History

log = logging.getLogger("netqdsg")

# That is 10 times nearer in the coefficients. Where it is not enough, the result says so.
_MOST_BEYOND_THE_TARGET = 100


def call_back(stage: Stage, round_: int, x: Floats | None) -> bool:
    """Whether the user's callback, if there is one, asks to stop. `x` is of the nodes present."""
    if not (callback := stage.job.settings.callback):
        return False
    whole = None
    if x is not None:
        whole = np.full((stage.job.topology.size, x.shape[1]), np.nan)
        whole[stage.present] = x
    try:
        answer = callback(round_, whole)
    except Exception as error:
        raise RunError(f"The callback raised {explain(error)}") from error
    # Only True, since a callback that plots or appends may return anything.
    return answer is True or answer is np.True_


class Monitor:
    """Adds reports to `history`.

    Args:
        stage: The one that they are from.
        judged: The job among the nodes that are present.
        history: Up to the start of the stage.
        earlier_control: The control bytes of the run before it was resumed.
    """

    def __init__(self, stage: Stage, judged: Job, history: History, earlier_control: int) -> None:
        self.stage, self.judged, self.history = stage, judged, history
        self._earlier_control, self._events_to_come = earlier_control, stage.events_to_come
        self._earlier_simulated = (history.simulated or [[0, 0.0, 0.0]])[-1][1:]
        self._stopped = False

    def take(self, report: Report) -> None:
        history = self.history
        if len(report.timings):
            history.add_rounds(report.timings, report.exchanges)
        if report.remainder is not None and history.rounds:
            history.rows[-1] += report.remainder
        history.size_changes += report.size_changes
        if report.simulated:
            history.add_simulated(*np.add(self._earlier_simulated, report.simulated).tolist())
        control_bytes = self._earlier_control + report.control_bytes
        if report.residuals is not None:
            self._check(report.residuals, control_bytes)
        if report.outputs is not None and self.judged.evaluator:
            self._sample(report.outputs, control_bytes)

    def _check(self, residuals: Floats, control_bytes: int) -> None:
        stage, history, graph = self.stage, self.history, self.stage.graph
        broken = np.flatnonzero(np.isnan(residuals[:, 0]))
        if len(broken) and not history.rule.diverged:
            where = stage.job.name_nodes(stage.present[broken])
            log.warning("By round %d the objective is NaN at %s.", history.rounds, where)
        # Parts never agree, so the run ends once the largest has settled.
        largest = residuals[np.isin(graph.present, graph.parts[0])] if graph.split else residuals
        history.rule = history.rule.observe(history.rounds, largest, stage.spec.biased)
        if self._events_to_come:
            history.rule = history.rule.restarted()
        if stage.spec.training:
            history.add_training(training_progress(residuals), control_bytes)
            self._call_back(None)
        elif self.judged.evaluator is None or (stage.long_vectors and not stage.schedule.samples):
            # With no outputs to judge, the curve adds up what each node says.
            total = float(residuals[:, 0].sum()) * stage.spec.formulation.objective_unit
            # Under masks the root says nothing until it has its first total.
            if total or not stage.spec.tuning.masked:
                history.add_point(math.nan, total, control_bytes)
                self._call_back(None)

    def _sample(self, sampled: Floats, control_bytes: int) -> None:
        history, evaluator = self.history, self.judged.evaluator
        assert evaluator
        formulation = self.stage.spec.formulation
        outputs, x = sampled[:, : formulation.dimension], sampled[:, -formulation.dimension :]
        unsettled = self.stage.graph.split or self._events_to_come
        target = None if unsettled else self.judged.settings.target_gap
        values = self._objectives(outputs, CURVE_BUDGET)
        if target and self._within(values, target) and len(values) < len(outputs):
            values = self._objectives(outputs, FINAL_BUDGET)
        mean = float(values.mean()) if len(values) == len(outputs) else math.nan
        history.add_point(float(values.max()), mean, control_bytes)
        last = values if np.array_equal(outputs, x) else self._objectives(x, CURVE_BUDGET)
        x = formulation.scaling.coefficients(x)
        history.add_iterates(x, float(last.max()), evaluator.known_optimum)
        self._call_back(x)
        history.reached_target = bool(target and self._within(values, target))
        if target and history.reached_target and self._awaits_coefficients(values, target):
            point = formulation.scaling.coefficients(outputs).mean(axis=0)
            history.reached_target = not evaluator.coefficient_error(point, target)

    def _call_back(self, x: Floats | None) -> None:
        if not self._stopped:
            self._stopped = call_back(self.stage, self.history.rounds, x)

    def _objectives(self, outputs: Floats, budget: float) -> Floats:
        evaluator, scaling = self.judged.evaluator, self.stage.spec.formulation.scaling
        assert evaluator
        return evaluator.objectives(
            scaling.coefficients(outliers(outputs, evaluator.affordable(budget)))
        )

    def _awaits_coefficients(self, values: Floats, target: float) -> bool:
        job = self.judged
        # Beside the loss of fitting nothing, even a poor fit has a tiny gap.
        if job.evaluator and job.evaluator.exact_fit:
            return True
        lag = self.stage.method.coefficients_lag and not job.stops_at_the_gap
        return lag and not self._within(values, target / _MOST_BEYOND_THE_TARGET)

    def _within(self, values: Floats, target: float) -> bool:
        evaluator = self.judged.evaluator
        gap = evaluator.gap(float(values.max())) if evaluator else None
        return gap is not None and gap <= target

    def progress(self, limit: int) -> Progress:
        history, detail = self.history, ""
        if history.training:
            loss, (_, accuracy, disagreement, *_) = history.curve[-1][2], history.training[-1]
            held_out = "" if math.isnan(accuracy) else f", held-out accuracy {accuracy:.1%}"
            detail = f", training loss {loss:.3g}{held_out}, disagreement {disagreement:.1e}"
        return Progress(history.rounds, limit, history.rule.residual, detail)

    @property
    def _stops_early(self) -> bool:
        return bool(self.history.rule.tolerance or self.judged.settings.target_gap)

    @property
    def status(self) -> str | None:
        """Why the stage should stop, or None while it should go on."""
        history, stage = self.history, self.stage
        if history.rule.diverged:
            return "diverged"
        if history.reached_target:
            return "target"
        if history.rule.met:
            return "split" if stage.graph.split else "converged"
        if self._stopped:
            return "stopped"
        if history.rule.stalled and self._stops_early:
            return "stalled"
        over = history.rounds >= stage.spec.rounds or history.exchanges >= stage.exchanges
        return "finished" if over else None

    @property
    def allowed(self) -> int:
        """The first round at which the stage could stop."""
        stage, rule = self.stage, self.history.rule
        rounds = stage.spec.rounds
        if stage.job.settings.callback:
            rounds = min(rounds, stage.schedule.next_report(self.history.rounds))
        # A method that reports its error stays at its answer, so peers spare the leave to go on.
        if self._events_to_come or (rule.reported and stage.job.among_peers):
            return rounds
        if rule.tolerance or (rule.reported and self._stops_early):
            rounds = min(rounds, rule.earliest_stop())
        if self.judged.settings.target_gap:
            rounds = min(rounds, stage.schedule.next_sample(self.history.rounds))
        return rounds
