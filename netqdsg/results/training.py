"""The parts of a neural network's result that no convex run has."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.monitor import call_back
from netqdsg.engine.outcome import Outcome
from netqdsg.errors import InputError, explain
from netqdsg.plan.stage import Stage
from netqdsg.plan.training import asks_nodes_for_scores, mean_model, module_states
from netqdsg.problem.training import TrainingTask, mean_scores, training_progress
from netqdsg.results.result import HeldOut, Result, TrainingScores
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import History

_CURVE = ("test_accuracy", "disagreement", "test_loss")
"""The columns of `History.training` that follow the round. The metrics come after."""
# A metric's name heads a column of the curve, and `load` reads a few names as columns of text.
_TAKEN = (
    *("round", "worst_objective", "mean_objective", "worst_gap", "mean_gap", "last_gap"),
    *("link_bytes", "control_bytes", "seconds", "predicted_seconds", "distance", "consensus"),
    *("loss", "rows", "sender", "receiver", "channel", "node", "label", *_CURVE),
)


def check_metric_name(name: object) -> None:
    if not (isinstance(name, str) and re.match(r"\w", name) and name.isprintable()):
        raise InputError(f"A metric's name must start with a letter or digit, unlike {name!r}.")
    if name in _TAKEN:
        raise InputError(f"The results have a {name!r} of their own: give the metric another name.")


def _numbers(stage: Stage, last: Checkpoint) -> Floats:
    """For each node that is present, as at a check, but with scores on all its held-out rows."""
    progress, scores = (last.state.padded(key)[stage.present] for key in ("progress", "scores"))
    return np.column_stack([progress[:, 0], np.full(len(scores), np.inf), progress[:, 1], scores])


def with_last_point(stage: Stage, last: Checkpoint) -> History:
    """The history, with the result's own figures as the last point of its curve."""
    history, numbers = replace(last.history, curve=list(last.history.curve)), _numbers(stage, last)
    if not (history.curve and history.curve[-1][0] == last.round):
        call_back(stage, last.round, None)
    elif not numbers[:, 4].any():
        return history  # A run that failed has only the scores of its checks.
    history.add_training(training_progress(numbers), sum(last.totals.control.values()))
    return history


def where_it_diverged(stage: Stage, last: Checkpoint) -> str:
    if not len(nodes := stage.present[~np.isfinite(_numbers(stage, last)[:, 0])]):
        return ""
    return f", with a loss that is not finite at {stage.job.name_nodes(nodes)}"


def with_training(
    result: Result, stage: Stage, outcome: Outcome, history: History, quantized: bool
) -> Result:
    """Its `warnings` say why the mean model has no scores, if it should have had."""
    job, last, task = stage.job, outcome.checkpoint, stage.job.extensions.training
    assert task
    description, numbers = task.description(result.seed), _numbers(stage, last)
    names = ("loss", "accuracy", *description.metrics)
    loss, _, disagreement, test_loss, *_ = training_progress(numbers)
    # An absent node counts as having no rows.
    by_node = np.zeros((result.nodes, numbers.shape[1] - 3))
    by_node[stage.present] = numbers[:, 3:]
    rows, scores = by_node[:, 0].astype(int), by_node[:, 1:]
    held_out = scores[:, 0].astype(int)
    columns = {"rows": rows, "training_loss": last.state.padded("progress")[:, 0]}
    test, warnings = None, []
    if held_out.any():
        own = np.where(scores[:, :1] > 0, scores[:, 1:] / scores[:, :1].clip(1), np.nan)
        named = {f"test_{name}": each for name, each in zip(names, own.T, strict=True)}
        columns |= {"test_rows": held_out, "test_accuracy": own[:, 1]} | named
        nodes = {
            name: {"rows": int(count), "accuracy": _number(share)}
            for name, count, share in zip(job.topology.names, held_out, own[:, 1], strict=True)
        }
        # Without a fraction, every node has scored the same rows.
        distinct = held_out.sum() if job.settings.test_fraction else held_out.max()
        means = _by_name(names, scores)
        test = HeldOut(int(distinct), None, means["accuracy"], nodes)
        test = replace(test, metrics={name: means[name] for name in description.all_metrics})
        try:
            mean = _mean_model_scores(task, stage, outcome)
            test = replace(test, mean_model=None if mean is None else _by_name(names, mean))
        except Exception as error:
            # The test set may be on the workers' hosts alone, and the weights must not be lost.
            warnings.append(f"The mean model could not be scored here: {explain(error)}")

    curve, width = result.records["curve"], len(_CURVE) + len(description.metrics)
    points = {int(at): rest + [math.nan] * (width - len(rest)) for at, *rest in history.training}
    table = np.array([points.get(at, [math.nan] * width) for at in curve["round"].tolist()])
    curve = curve | dict(zip((*_CURVE, *description.metrics), table.T, strict=True))
    return replace(
        result,
        rows=int(rows.sum()),
        test=test,
        training=TrainingScores(loss, disagreement, test_loss if test else None, quantized),
        records=result.records | {"curve": curve, "nodes": result.records["nodes"] | columns},
        warnings=warnings,
        _unsent=task.unsent(result.seed, module_states(last.state)),
    )


def _mean_model_scores(task: TrainingTask, stage: Stage, outcome: Outcome) -> Floats | None:
    job, last, tuning = stage.job, outcome.checkpoint, stage.spec.tuning
    if asks_nodes_for_scores(job, last) or not last.is_worth_keeping:
        return outcome.mean_scores
    mean, fraction = mean_model(task, last, stage.present), job.settings.test_fraction
    nodes = job.topology.size
    return task.score_model(mean, stage.present, nodes, tuning.seed, tuning.batch_size, fraction)


def _by_name(names: tuple[str, ...], scores: Floats) -> dict[str, Any]:
    return dict(zip(names, map(_number, mean_scores(scores)), strict=True))


def _number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
