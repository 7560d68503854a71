"""Reasons not to believe a run that has met its stopping rule."""

import math

import numpy as np

from netqdsg.arrays import Floats, norm
from netqdsg.engine.outcome import Outcome
from netqdsg.errors import listing
from netqdsg.plan.job import Job
from netqdsg.plan.stage import Stage
from netqdsg.problem.descent_check import descend
from netqdsg.problem.evaluator import FINAL_BUDGET, LEAST_ERROR_TO_REPORT
from netqdsg.problem.gradient_check import gradient_sums, improvement
from netqdsg.problem.scaling import Moments
from netqdsg.problem.separation import can_be_separated, class_sides, separating_columns
from netqdsg.results.result import Result

# The residual is an estimate, so only a gap well beyond the tolerance overrules it.
_OVERRULE = 2.0
# As in the stopping rule: an objective near 0 counts as this share of its first value.
_EXACT_FIT = 1e-6
_ANOTHER_TRY = "give a smaller --tol, or try another --method"


def separation(job: Job, outcome: Outcome) -> str | None:
    """A warning that names any column for which there is no optimum, whatever the run did."""
    if not can_be_separated(job.model):
        return None
    sides = outcome.sites.class_sides if outcome.sites else None
    if job.rows:
        sides = class_sides(job.model, job.rows)
    if sides is None or not len(columns := separating_columns(job.model, sides)):
        return None
    names = listing([job.feature_names[column] for column in columns])
    what = "a count of 0" if job.model.loss == "poisson" else "the class"
    if job.model.classes:
        what = "a class, or its absence,"
    return (
        f"There is no optimum: wherever it applies, {'each of ' * (len(columns) > 1)}{names} "
        f"predicts {what} perfectly, so its coefficient grows without end. Drop it, or add --l2."
    )


def checked_cause(job: Job, result: Result) -> str | None:
    """Why the fit is hard, and the remedy, if the rows show a reason."""
    from netqdsg.problem.reference.causes import is_badly_conditioned, is_separated

    model, rows = job.model, job.rows
    if can_be_separated(model) and (result.accuracy == 1 or (rows and is_separated(model, rows))):
        what = "the classes can be separated"
        if model.loss == "poisson":
            what = "some counts of 0 can be predicted perfectly"
        return f"{what}, so that there is no optimum: add --l2"
    if rows and is_badly_conditioned(model, rows):
        return "the table is badly conditioned, so drop a nearly repeated column, or add --l2"
    return None


def doubt(job: Job, stage: Stage, outcome: Outcome, result: Result) -> str | None:
    """A warning, if the pooled problem or the true gradient shows that the answer is wrong."""
    evaluator, mean = job.evaluator, result.z[stage.present].mean(axis=0)
    if outcome.sites:
        return _slope_left(job, stage, outcome, result)
    if not evaluator or result.objective is None:
        return None
    gap = job.settings.target_gap if result.status == "target" else stage.spec.tolerance
    assert gap
    if evaluator.solution is not None and result.status == "target":
        return None
    if not (evaluator.reference and job.rows):
        return _slope_left(job, stage, outcome, result) or _better_point(job, stage, result, gap)
    true_gap = evaluator.typical_gap(result.objective)
    if true_gap > _OVERRULE * gap:
        if true_gap > _OVERRULE * (result.relative_gap or 0):
            return (
                f"Outliers make up most of the objective, and without them the gap is "
                f"{true_gap:.2g}: give a smaller --tol or --target-gap."
            )
        return (
            f"The residuals were small, but the central solve shows a gap of {true_gap:.2g}: "
            f"{checked_cause(job, result) or _ANOTHER_TRY}."
        )
    if error := evaluator.coefficient_error(mean, gap):
        remedy = "use --method tree or a smaller --tol"
        if stage.method.reports_error:
            remedy = checked_cause(job, result) or _ANOTHER_TRY
        elif job.no_barrier or job.one_way or job.varying:
            remedy = "use a smaller --tol"
        if result.status == "target":
            remedy = "a gap says little about them, so use --tol instead"
        return f"The objective is close, but the coefficients are {error:,.0%} off: {remedy}."
    return None


def _slope_left(job: Job, stage: Stage, outcome: Outcome, result: Result) -> str | None:
    model, spec, answer = job.model, stage.spec, np.array([*result.coefficients.values()])
    if (sites := outcome.sites) and sites.gradient is not None:
        moments, sums, weight = sites.moments, sites.gradient, sites.fitted[:, 1].sum()
    elif job.rows and model.row_loss().curvature:
        moments, sums = Moments.of(job.rows), gradient_sums(model, job.rows, answer)
        weight = moments.totals.sum()
    else:
        return None
    # Sites of one or two rows keep their columns' spreads, without which a gradient has no scale.
    if not moments.counts.any():
        return None
    first = spec.first_value * spec.formulation.objective_unit
    found = improvement(model, moments, float(weight), answer, sums, first)
    gap = found.gain / (max(result.objective or 0.0, _EXACT_FIT * first) or math.inf)
    if found.distance > max(10 * math.sqrt(spec.tolerance), LEAST_ERROR_TO_REPORT):
        effect = f"move the coefficients by about {found.distance:,.0%}"
    elif gap > _OVERRULE * spec.tolerance:
        effect = f"lower the objective by a share of {gap:.2g} or more"
    else:
        return None
    return (
        f"The residuals were small, but the true gradient is not: a step along it would {effect}, "
        f"with the largest change in {[*result.coefficients][found.place]!r}: {_ANOTHER_TRY}."
    )


def _better_point(job: Job, stage: Stage, result: Result, tolerance: float) -> str | None:
    evaluator, model, x = job.evaluator, job.model, result.z[stage.present].mean(axis=0)
    assert evaluator
    own = job.rows is None
    # Each pass takes a few gradients for each variable.
    if 10 * len(x) * evaluator.pooled.cost > FINAL_BUDGET / 10 or len(x) > 1000:
        return None
    if not own and (not can_be_separated(model) or stage.method.reports_error):
        return None

    def value(point: Floats) -> float:
        return float(evaluator.objectives(point[None])[0])

    def project(point: Floats) -> Floats:
        return np.ravel(stage.spec.formulation.constraint.project(point[None])) if own else point

    def gradient(point: Floats) -> Floats:
        return evaluator.pooled.gradient(point) + model.l2 * point + model.l1 * np.sign(point)

    better = descend(value, gradient, project, x)
    distance = float(norm(better - x) / max(norm(better), 1e-300))
    # Along an almost flat edge of a non-smooth objective, a far point may be better by a trifle.
    trifle = tolerance * abs(stage.spec.first_value - value(x)) if own else 0.0
    if distance <= max(10 * math.sqrt(tolerance), LEAST_ERROR_TO_REPORT):
        return None
    if value(x) - value(better) <= trifle:
        return None
    remedy = checked_cause(job, result) or "add --l2, or use --method tree"
    if own:
        remedy = "give the variables similar scales or, for smooth objectives, use --method tree"
    return (
        f"The residuals were small, but a point {distance:.0%} away has a lower objective "
        f"({value(better):.10g} against {value(x):.10g}): {remedy}."
    )
