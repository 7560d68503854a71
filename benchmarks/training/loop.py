"""The training loop, for all nodes in one process or for one real node of a rival."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.utils.data import TensorDataset

from benchmarks.training.models import cross_entropy
from benchmarks.training.rivals import RULES, Mean, Rule, mean_in_one_process
from benchmarks.training.setting import Setting
from benchmarks.training.signs import Signs
from benchmarks.training.tasks import TASKS
from netqdsg.torch.collate import Collator
from netqdsg.torch.data import Shuffled


def train(setting: Setting, nodes: Sequence[int], mean: Mean, learn: bool = True) -> torch.Tensor:
    """The final weights of these nodes. Every way has the first weights and batches of netqdsg.

    Unless they `learn`, the nodes only send their messages, which are as long.
    """
    task = TASKS[setting.task]
    torch.manual_seed(setting.seed)
    model = task.model(len(nodes))
    optimizer = task.make_optimizer(model.parameters(), setting.rate)
    if setting.rule in RULES:
        rule = RULES[setting.rule](model, setting, mean)
    else:
        rule = Signs(model, setting) if setting.rule == "signs" else Rule()
    batches = [_batches(setting, node) for node in nodes]
    for round_, steps in enumerate(np.array_split(np.arange(task.steps), setting.rounds)):
        if round_:
            rule.between_rounds(round_)
        for step in steps.tolist():
            if not learn:
                model.weights.grad = torch.zeros_like(model.weights)
                rule.before_step()
                continue
            inputs, targets = map(torch.cat, zip(*(b.at(step) for b in batches), strict=True))
            optimizer.zero_grad()
            (cross_entropy(model(inputs), targets) * len(nodes)).backward()
            rule.before_step()
            optimizer.step()
    return rule.final_weights(model.weights.data)


def _batches(setting: Setting, node: int) -> Shuffled:
    task, collator = TASKS[setting.task], Collator(None, torch.device("cpu"))
    rows = TensorDataset(*task.rows_of(node, setting.skewed))
    return Shuffled(rows, np.arange(len(rows)), task.batch_size, collator, setting.seed, node)


def in_one_process(setting: Setting) -> dict[str, float]:
    """The scores of the nodes' mean model, or if they train alone, the mean of their scores."""
    task = TASKS[setting.task]
    weights = train(setting, range(task.nodes), mean_in_one_process)
    if setting.rule != "alone":
        return task.score(weights.mean(0))
    scores = list(map(task.score, weights))
    return {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}
