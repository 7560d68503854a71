"""The parts of a neural network's result that no convex run has."""

import math
from dataclasses import replace

import numpy as np

from netqdsg.plan.stage import Stage
from netqdsg.problem.training import mean_loss, root_mean_square
from netqdsg.results.result import HeldOut, Result, TrainingScores
from netqdsg.store.checkpoint import Checkpoint


def with_training(result: Result, stage: Stage, last: Checkpoint, quantized: bool) -> Result:
    job, here = stage.job, np.isin(np.arange(result.nodes), stage.present)
    assert job.extensions.training
    state = {key: last.state.padded(key) for key in ("progress", "scores", "buffers")}
    # An absent node counts as having no rows.
    state["scores"] = np.where(here[:, None], state["scores"], 0.0)
    (losses, apart), (rows, held_out, test_losses, correct) = state["progress"].T, state["scores"].T
    scored, count = held_out > 0, held_out.sum()
    accuracies = np.where(scored, correct / held_out.clip(1), np.nan)
    test = None
    if count:
        nodes = {
            name: {"rows": int(own), "accuracy": None if math.isnan(share) else share}
            for name, own, share in zip(
                job.topology.names, held_out, accuracies.tolist(), strict=True
            )
        }
        # Without a fraction, every node has scored the same rows.
        distinct, accuracy = (
            count if job.settings.test_fraction else held_out.max(),
            correct.sum() / count,
        )
        test = HeldOut(
            int(distinct), None, None if math.isnan(accuracy) else float(accuracy), nodes
        )
    test_loss = float(test_losses.sum() / count) if count else None
    training = TrainingScores(
        mean_loss(losses, rows), root_mean_square(apart[here]), test_loss, quantized
    )

    curve, points = result.records["curve"], {int(at): rest for at, *rest in last.history.training}
    columns = np.array([points.get(at, [np.nan] * 2) for at in curve["round"].tolist()]).reshape(
        -1, 2
    )
    curve = curve | {"test_accuracy": columns[:, 0], "disagreement": columns[:, 1]}
    by_node = result.records["nodes"] | {"rows": rows.astype(int), "training_loss": losses}
    if test:
        by_node |= {"test_rows": held_out.astype(int), "test_accuracy": accuracies}
    frozen = job.extensions.training.description(result.seed).frozen
    return replace(
        result,
        rows=int(rows.sum()),
        test=test,
        training=training,
        records=result.records | {"curve": curve, "nodes": by_node},
        _unsent={"frozen": frozen, "buffers": state["buffers"]},
    )
