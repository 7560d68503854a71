"""netqdsg's exchange on stacked weights, with its own quantizers and graphs."""

from typing import Any

import numpy as np
import torch

from benchmarks.training.models import Stacked
from benchmarks.training.rivals import Rule
from benchmarks.training.setting import Setting
from netqdsg import get_quantizer
from netqdsg.graph.varying import edge_colours
from netqdsg.inputs.topologies import load_topology
from netqdsg.quantize.base import new_quantizer
from netqdsg.quantize.low_rank import LowRank


def options_of(setting: Setting, nodes: int) -> dict[str, Any]:
    """What `netqdsg.solve` needs for the same exchange."""
    options: dict[str, Any] = {"method": "qdsg", "bits": 1, "quantizer": "adaptive", "param": {}}
    if setting.mixing != 1:
        options |= {"method": "choco", "param": {"consensus_step": setting.mixing}}
    if setting.ring:
        options["topology"] = f"ring:{nodes}"
    else:
        options |= {"topology": f"hypercube:{nodes.bit_length() - 1}", "varying": "cycle"}
    if setting.rule == "low-rank":
        options |= {"quantizer": "low-rank", "bits": 2, "param": {"own_share": setting.own_share}}
    elif setting.keep:
        options["quantizer"] = "top-k"
    if setting.keep:
        options["param"]["keep"] = setting.keep
    return options


class Gossip(Rule):
    """x ← x - γLq. With `momentum`, which netqdsg lacks, a node then goes on along its velocity."""

    def __init__(self, model: Stacked, setting: Setting) -> None:
        self._weights, self._setting = model.weights.data, setting
        nodes, size = self._weights.shape
        options = options_of(setting, nodes)
        kind = get_quantizer(options["quantizer"])
        self._quantizer = new_quantizer(
            kind, options["bits"], size, np.arange(nodes), 0, options["param"]
        )
        if isinstance(self._quantizer, LowRank):
            self._quantizer.split_into(model.shapes)
        edges = load_topology(options["topology"]).edges
        turns = np.zeros(len(edges), int) if setting.ring else edge_colours(nodes, edges)
        self._laplacians = [_laplacian(nodes, edges[turns == k]) for k in range(turns.max() + 1)]
        self._references = [self._weights.numpy().copy() for _ in self._laplacians]
        self._set_aside = torch.zeros_like(self._weights)
        self._last, self._velocity = self._weights.clone(), torch.zeros_like(self._weights)

    def between_rounds(self, round_: int) -> None:
        x, setting, turn = self._weights, self._setting, round_ % len(self._laplacians)
        x += self._set_aside
        messages, _ = self._quantizer.encode(x.numpy(), self._references[turn], round_)
        heard = self._quantizer.decode(messages, self._references[turn], round_)
        self._references[turn] = heard.astype(np.float32, copy=False)
        move = setting.mixing * self._laplacians[turn] @ torch.from_numpy(self._references[turn])
        x -= move
        if setting.rule == "low-rank":
            self._references[turn] -= move.numpy()
        if setting.momentum:
            self._velocity.lerp_(x - self._last, 1 - setting.momentum)
            self._last = x.clone()
            x += setting.outer_rate * self._velocity
        if setting.rule == "low-rank":
            unsent = x - torch.from_numpy(np.mean(self._references, axis=0))
            self._set_aside = (1 - setting.own_share) * unsent
            x -= self._set_aside

    def final_weights(self, weights: torch.Tensor) -> torch.Tensor:
        return weights + self._set_aside


def _laplacian(nodes: int, edges: np.ndarray) -> torch.Tensor:
    """Of lazy Metropolis weights, where all nodes have the same degree."""
    linked = torch.zeros(nodes, nodes)
    linked[edges[:, 0], edges[:, 1]] = linked[edges[:, 1], edges[:, 0]] = 1
    return (torch.eye(nodes) - linked / linked[0].sum()) / 2
