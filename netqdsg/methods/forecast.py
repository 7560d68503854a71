"""Roughly the rounds and bytes that a method will need, known before the run.

The counts are round numbers from the runs of `make bench ONLY=tables`, which prints each forecast
beside what was measured. They serve to choose a method, and are never reported as a result.
"""

import math
from dataclasses import dataclass

from netqdsg.methods.base import BaseMethod, Facts, Tuning
from netqdsg.methods.edge_admm import EdgeAdmm
from netqdsg.methods.metric_admm import MetricAdmm
from netqdsg.methods.push_pull import PushPull
from netqdsg.methods.splitting import SplittingMethod, mixing_time
from netqdsg.methods.tree.method import Tree
from netqdsg.quantize.packing import packed_size

_TREE_BITS, _FACTOR_BITS = 10, 5


@dataclass(frozen=True)
class Forecast:
    rounds: int
    payload: int
    message: int
    """The bytes of a usual frame, of which `payload` are packed coordinates."""
    links: float
    """How many frames there are in a usual round."""
    bytes: int
    """In all, with any Hessians."""


def forecast(
    method: type[BaseMethod], facts: Facts, tuning: Tuning, limit: float, overhead: int = 0
) -> Forecast:
    """For a run that stops by itself, or at `limit` rounds. `overhead` adds to each frame."""
    formulation = facts.formulation
    dimension, quadratic = formulation.dimension, formulation.model.loss == "quadratic"
    rank = min(dimension, int(facts.traits.rows.sum()) // 4 or dimension)
    hessian = rank * (2 * dimension - rank) // 2 * _FACTOR_BITS // 8
    if method is Tree:
        iterations: float = 14 if quadratic else 24
        bits = _TREE_BITS
        if tuning.fixed_bits:
            bits, iterations = tuning.bits, iterations * max(_TREE_BITS / tuning.bits, 1)
        period = max(2 * facts.tree().height, 1)
        rounds, links = iterations * period, 2 * (formulation.nodes - 1) / period
        payload, header = packed_size(dimension, bits), 12
        once = (formulation.nodes - 1) * hessian
    else:
        rounds, links, once = limit, 2 * facts.links, 0
        payload, header = packed_size(method.message_vectors * dimension, tuning.bits), 3
        if method is MetricAdmm:
            # With few rows, neighbours' Hessians are a poorer guide to the whole.
            fewness = max(5 * dimension / facts.traits.rows.mean(), 1)
            rounds = (30 + 12 * fewness * mixing_time(facts, tuning.bits)) * (
                1 if quadratic else 1.5
            )
            header, once = 4, 8 * facts.links * hessian
        elif method is EdgeAdmm:
            rounds = 50 * mixing_time(facts, tuning.bits) + 50
        elif method is PushPull:
            assert facts.arcs is not None
            rounds = 600 * tuning.parameters["prox_step"] / tuning.parameters["step_size"]
            links, payload, header = len(facts.arcs), 2 * packed_size(dimension, tuning.bits), 7
        elif issubclass(method, SplittingMethod):
            rounds = 200 * mixing_time(facts, tuning.bits)
    rounds = math.ceil(min(rounds, limit))
    message = payload + header + overhead
    return Forecast(rounds, payload, message, links, round(rounds * links * message + once))
