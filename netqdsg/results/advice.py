"""Says in words what is wrong with a result, and what to try."""

import math

from netqdsg.arrays import Ints
from netqdsg.engine.outcome import Outcome
from netqdsg.errors import listing
from netqdsg.inputs.wording import counted
from netqdsg.plan.choice import caveats
from netqdsg.plan.job import Job
from netqdsg.plan.stage import Stage
from netqdsg.results.changes import loss_warning, silence_warning, split_warning
from netqdsg.results.doubts import checked_cause, doubt, separation
from netqdsg.results.result import Result
from netqdsg.results.training import where_it_diverged

# Set by judgement: a range that is wide enough clamps nothing, or only in the first rounds.
_HEAVY_SATURATION = 0.05
_BELOW_ROUNDING = 1e-9


def advice(
    job: Job, stage: Stage, outcome: Outcome, result: Result, parts: list[Ints], judged: int
) -> tuple[bool, list[str]]:
    """Whether the run counts as converged, and its warnings. A failure's reason comes first.

    `job` is the run's among the nodes that are present in its last `stage`, which left them in
    these `parts`.
    """
    spec, last = outcome.checkpoint.spec, outcome.checkpoint
    converged = result.converged
    warnings = [outcome.failure] if outcome.failure else []
    start = spec.first_value * spec.formulation.objective_unit
    value = result.training.loss if result.training and result.rows else result.objective
    if spec.training and not result.rows:
        warnings.append("Every node's dataset is empty, so nothing was trained.")
    if result.status == "diverged" or not math.isfinite(value or 0.0):
        converged = False
        where = where_it_diverged(stage, last) if spec.training else ""
        warnings.append(f"The run diverged by round {result.rounds}{where}: {_steadier(stage)}.")
    elif (job.rows or outcome.sites) and not result.rows:
        converged = False
        warnings.append("None of the nodes that are present has any rows, so nothing was fitted.")
    elif split := split_warning(job, parts):
        converged = False
        warnings.append(split)
    elif result.status == "finished":
        if result.objective and result.objective > start + abs(start) and result.rounds >= 50:
            warnings.append(
                "The run has diverged or is far from settled: its objective is over twice that "
                f"of fitting nothing, so {_steadier(stage)}."
            )
        elif spec.tolerance or job.settings.target_gap:
            warnings.append(
                f"It did not converge in {counted(result.rounds, 'round')}: {_further(stage)}."
            )
    if spec.formulation.bounded and spec.formulation.touches_chosen_box(
        last.state.arrays["x"][stage.present]
    ):
        converged = False
        warnings.append(
            "The answer touches the box that was chosen for it, so the optimum may lie outside: "
            "give a wider --box, or use --method admm, which needs none."
        )
    elif warning := separation(job, outcome) or (
        doubt(job, stage, outcome, result) if converged else None
    ):
        converged = False
        warnings.append(warning)
    elif result.status == "stalled":
        remedy = _stuck(job, stage, result)
        warnings.append(f"It could get no further after round {result.rounds}: {remedy}.")
    share = result.saturated / (result.nodes * result.dimension * result.rounds)
    if share > _HEAVY_SATURATION and spec.tuning.range != "auto":
        warnings.append(
            f"{share:.0%} of the coordinates were saturated, that is, clamped to their interval: "
            "use --range auto, or a larger γ."
        )
    gamma = spec.tuning.parameters.get("gamma", 0.0)
    needed = math.log2(math.sqrt(result.nodes * result.dimension) * gamma + 1)
    if spec.tuning.range == "paper" and result.bits < needed:
        warnings.append(
            f"The paper's γ of {gamma:.3g} asks for {math.ceil(needed)} bits, so {result.bits} "
            "give a very coarse grid: use --range clipped or auto."
        )
    warnings += filter(None, (loss_warning(job, last.history), silence_warning(job, last.history)))
    if job.extensions.factory and (result.relative_gap or 0) < -_BELOW_ROUNDING:
        warnings.append(
            "The objective is lower here than at the solution that was given, so that is not the "
            "optimum, and the gaps and distances are wrong."
        )
    warnings += caveats(job.method, job.network_kinds)
    if 0 < judged < len(stage.present):
        warnings.append(
            f"The objective is the worst of the {judged:,} nodes farthest from the mean, since "
            f"judging all {len(stage.present):,} would take too long."
        )
    for column, categories in job.schema.unfitted.items():
        warnings.append(
            f"No fitted row has {listing(categories)} in {column!r}, so the model makes no "
            "prediction for such a row."
        )
    errors = result.standard_errors or {}
    if undetermined := [name for name, error in errors.items() if math.isnan(error)]:
        warnings.append(
            f"The rows do not determine {listing(undetermined)}, so there is no standard error: "
            "drop a constant or dependent column, or use more rows."
        )
    return converged, warnings + (outcome.sites.warnings if outcome.sites else [])


def _unbiased_choice(job: Job) -> str:
    return "use --method push-pull" if job.one_way else "use --method edge-admm, or a barrier"


def _steadier(stage: Stage) -> str:
    job, remedy = stage.job, stage.method.if_unstable
    may_be_the_network = (job.one_way or job.no_barrier) and caveats(job.method, job.network_kinds)
    return (
        f"{_unbiased_choice(job)}, or else {remedy}"
        if may_be_the_network and not stage.spec.training
        else remedy
    )


def _stuck(job: Job, stage: Stage, result: Result) -> str:
    if stage.spec.biased:
        return f"the nodes stand still, but their gradients do not cancel: {_unbiased_choice(job)}"
    if job.extensions.factory:
        return "raise --tol or, if an objective has a kink, try --method admm"
    return checked_cause(job, result) or "raise --tol, or add --l2"


def _further(stage: Stage) -> str:
    job = stage.job
    if own := stage.method.if_slow(bool(job.rows or job.sites), job.network_kinds):
        return own
    if not (job.rows or job.sites):
        return "give the variables similar scales, raise --rounds, or try another --param rho"
    if job.sites and job.model.row_loss().curvature is None and stage.spec.method == "admm":
        return "raise --rounds, or use --method tree, whose Hessians can show a site's single rows"
    natural = stage.spec.formulation.natural
    if natural.max() > 10 * natural.min():
        return "the columns differ widely in scale, so drop --no-standardize"
    if job.model.row_loss().classifies and not (job.model.l1 or job.model.l2):
        return "add --l2 if the classes can be separated, or raise --rounds"
    return "raise --rounds, or add --l2 if columns are nearly dependent"
