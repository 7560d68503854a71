"""`--method auto`: `tree` or `admm`, by predicted bytes or, on emulated links, predicted time."""

import math
from collections.abc import Callable, Iterator
from itertools import count, repeat

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.emulation.model import LinkModel, coordinator_model, predict
from netqdsg.emulation.packets import LinkColumns
from netqdsg.emulation.settings import Network
from netqdsg.methods.admm import Admm
from netqdsg.methods.base import BaseMethod, Facts
from netqdsg.methods.forecast import Forecast, forecast
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.spec import admm_form, tuning_of
from netqdsg.methods.timetable import NEVER
from netqdsg.methods.tree.method import Tree
from netqdsg.settings import Settings
from netqdsg.units import duration, size

# Beyond these, computing takes minutes: the root's work grows as d³, and every node takes a turn
# in each of an iteration's rounds.
_MOST_VARIABLES, _MOST_NODES_TIMES_HEIGHT = 1000, 10_000
# Enough to average out jitter and loss.
_DRAWS = 64


def choose_method(
    facts: Facts, settings: Settings, network: Network | None
) -> tuple[type[BaseMethod], str]:
    """The method, and the reason."""
    if reason := _against_tree(facts, settings):
        return Admm, reason
    if settings.param:
        return Tree, "--param is for it"
    tree = forecast(Tree, facts, tuning_of(Tree, settings), math.inf)
    if tree.rounds > (settings.rounds or math.inf):
        return Admm, f"tree would need about {tree.rounds:,} rounds, which is over --rounds"
    tuning = tuning_of(Admm, settings)
    form = admm_form(facts, tuning)
    admm = forecast(form, facts, tuning, math.inf)
    costs: list[float] = [tree.bytes, admm.bytes]
    spell: Callable[[float], str] = size
    verb = "send"
    if network and settings.link is not None and len(network.links):
        plays = [_play(*each, network, settings) for each in ((Tree, tree), (form, admm))]
        seconds, wire = map(list, zip(*plays, strict=True))
        if any(seconds):
            costs, spell, verb = seconds, duration, "take"
        elif LinkColumns.of(network.links).broadcast.any():
            costs = wire
    method, other = (Tree, "admm") if costs[0] <= costs[1] else (Admm, "tree")
    return method, f"it is predicted to {verb} {spell(min(costs))}, and {other} {spell(max(costs))}"


def _against_tree(facts: Facts, settings: Settings) -> str | None:
    formulation, tuning = facts.formulation, tuning_of(Tree, settings)
    if not facts.traits.rows.any():
        return "your objectives have a prox, and tree would need to know that they are smooth"
    if reason := Tree.unfit(facts, tuning):
        return f"tree cannot run here, since {reason}"
    if facts.quantizer or settings.param.keys() - Tree.tune(facts, tuning).keys():
        return f"--{'quantizer' if facts.quantizer else 'param'} is not for tree"
    if formulation.dimension > _MOST_VARIABLES:
        return f"tree computes slowly with over {_MOST_VARIABLES:,} variables"
    nodes = formulation.nodes
    if nodes > _MOST_NODES_TIMES_HEIGHT or nodes * facts.tree().height > _MOST_NODES_TIMES_HEIGHT:
        return "tree computes slowly on so large a network"
    return None


def _play(
    method: type[BaseMethod], expected: Forecast, network: Network, settings: Settings
) -> tuple[float, float]:
    """The seconds, and the bytes on the wire. All frames are taken to be of the mean size."""
    senders, receivers = np.vstack([network.edges, network.edges[:, ::-1]]).T
    mean_size = math.ceil(expected.bytes / (expected.rounds * expected.links))
    rows, rounds = np.argsort(receivers, kind="stable"), min(expected.rounds, _DRAWS)
    sizes: Iterator[int | Ints] = repeat(mean_size)
    if method is Tree:
        whole = Tree.timetable(len(network.slow), senders, receivers)
        rows, rounds = rows[whole.first[rows] != NEVER], expected.rounds
        timetable = whole.take(rows)
        sizes = (mean_size * timetable.due(round_) for round_ in count())
    gated = settings.barrier == "global"
    model = LinkModel(
        network.links[rows % len(network.links)],
        rows,
        0,
        followed=not gated and method is not Tree,
        datagrams=settings.runtime == "udp",
    )
    barrier = None if network.coordinator is None else coordinator_model(network.coordinator, 0)
    ends, same_to_all = (senders[rows], receivers[rows]), not issubclass(method, LinkMethod)
    played = predict(model, ends, network.slow, barrier, gated, sizes, [rounds], same_to_all)
    scale = expected.rounds / rounds
    return scale * played.seconds[rounds], scale * played.wire_bytes
