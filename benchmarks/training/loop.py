"""The training loop, for all nodes in one process or for one real node of a rival."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.utils.data import TensorDataset

from benchmarks.training.gossip import Gossip
from benchmarks.training.models import cross_entropy
from benchmarks.training.rivals import RULES, Mean, Rule, mean_in_one_process
from benchmarks.training.setting import Setting
from benchmarks.training.tasks import TASKS
from netqdsg.methods.collecting import pack_weights, unpack_weights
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
        rule = Gossip(model, setting) if setting.by_netqdsg else Rule()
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


def first_weights(setting: Setting) -> np.ndarray:
    torch.manual_seed(setting.seed)
    return TASKS[setting.task].model().weights.data.numpy()


def packed(weights: torch.Tensor, setting: Setting) -> bytes:
    """One node's final weights, which every way collects as netqdsg does."""
    if setting.collect_bits == 32:
        return weights.numpy().tobytes()
    row = weights.numpy().reshape(1, -1)
    return pack_weights(row, first_weights(setting), setting.collect_bits).tobytes()


def collected_mean(messages: list[bytes], setting: Setting) -> torch.Tensor:
    octets = np.array([np.frombuffer(each, np.uint8) for each in messages])
    if setting.collect_bits == 32:
        return torch.from_numpy(octets.view(np.float32)).mean(0)
    rows = unpack_weights(octets, first_weights(setting), setting.collect_bits)
    return torch.from_numpy(rows).mean(0)


def in_one_process(setting: Setting) -> dict[str, float]:
    """The scores of the nodes' mean model, or if they train alone, the mean of their scores.

    `rounding` is what the collecting adds to the loss.
    """
    task = TASKS[setting.task]
    weights = train(setting, range(task.nodes), mean_in_one_process)
    if setting.rule == "alone":
        each = list(map(task.score, weights))
        return {name: float(np.mean([own[name] for own in each])) for name in each[0]}
    scores = task.score(collected_mean([packed(row, setting) for row in weights], setting))
    if setting.collect_bits < 32:
        scores["rounding"] = scores["loss"] - task.score(weights.mean(0))["loss"]
    return scores
