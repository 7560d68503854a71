"""What a seed stands for: the graph, the tables, the options, the starts and the faults."""

import math
import random
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

NAMES = (
    *("oslo", "Bergen", "lund", "Århus", "site 2", "site 10", "7", "07", "a", "B", "ward-3"),
    *("東京", "x.y", "zürich", "n" * 64, "0", "Oslo", "lab/1", "q'", "-1"),
)
METHODS = {
    "default": (55, {}),
    "frequent checkpoints": (9, {"checkpoint_seconds": 0.01}),
    "mask": (8, {"mask": True}),
    "standard errors": (8, {"standard_errors": True}),
    "global barrier": (6, {"barrier": "global"}),
    "no barrier": (4, {"barrier": "none"}),
    "admm": (5, {"method": "admm", "checkpoint_seconds": 0.2}),
    "qdsg": (5, {"method": "qdsg", "bits": 4, "tol": 0.05, "checkpoint_seconds": 0.2}),
}
"""Each with its share of the trials in percent, and its options."""
PHASES = ("discovery", "set-up", "rounds", "end")


@dataclass
class Fault:
    kind: str
    """`kill` a process, have its `host` die in silence, or `cut` one of its links."""
    phase: str
    """It waits for the next one to begin after the fault before it, or else for the end."""
    delay: float
    """From then. The end begins with the last question to a site, or `at_result`."""
    victim: str | None
    """None for whoever leads."""
    away: float = math.inf
    keeps_state: bool = True
    at_result: bool = False


@dataclass
class Scenario:
    seed: int
    names: list[str]
    delays: dict[frozenset[str], float]
    """By link."""
    dials: dict[str, list[str]]
    starts: dict[str, float]
    options: dict
    faults: list[Fault] = field(default_factory=list)
    method: str = "default"
    by_domain: bool = False
    """Whether neighbours are given by name, and not by address."""


def _spread(chance, low, high):
    return math.exp(chance.uniform(math.log(low), math.log(high)))


def _graph(chance):
    kind, size = chance.choice(["ring", "grid", "path", "star", "random"]), chance.randint(3, 12)
    if kind == "grid":
        shape = chance.choice([(2, 2), (2, 3), (2, 4), (3, 3), (2, 5), (3, 4)])
        return nx.convert_node_labels_to_integers(nx.grid_2d_graph(*shape))
    if kind != "random":
        return {"ring": nx.cycle_graph, "path": nx.path_graph, "star": nx.star_graph}[kind](
            range(size)
        )
    while not nx.is_connected(graph := nx.gnp_random_graph(size, 0.4, chance.getrandbits(32))):
        pass
    return graph


def draw(seed, only_restarts=False):
    """With `only_restarts` no link is cut, and every peer that dies comes back."""
    chance = random.Random(seed)
    graph = _graph(chance)
    names, usual_delay = chance.sample(NAMES, len(graph)), _spread(chance, 2e-4, 0.1)
    delays, dials, both = {}, {name: [] for name in names}, chance.choice([0, 0.5, 1])
    for edge in graph.edges:
        one, other = (names[each] for each in chance.sample(edge, 2))
        delays[frozenset((one, other))] = usual_delay * _spread(chance, 0.3, 3)
        dials[one].append(other)
        if chance.random() < both:
            dials[other].append(one)
    # The defaults, or a fifth of them, which takes less waiting. All absences scale with them.
    heartbeat = chance.choice([4, 4, 4, 20])
    span = chance.choice([0.01, 1, heartbeat, 3 * heartbeat])
    starts = {name: chance.uniform(0, span) for name in names}
    (method,) = chance.choices(list(METHODS), [share for share, _ in METHODS.values()])
    options = METHODS[method][1] | {
        "on_loss": chance.choice(["wait", "continue"]),
        "heartbeat_timeout": heartbeat,
        "join_timeout": 15 * heartbeat,
        "loss": chance.choice(["quadratic", "logistic"]),
    }
    if options["loss"] == "logistic" and method != "standard errors":
        options["l2"] = 1.0
    faults = []
    for _ in range(chance.randint(1, 4)):
        kind, phase = chance.choice(["kill", "kill", "kill", "host", "cut"]), chance.choice(PHASES)
        delay = {
            "discovery": _spread(chance, 1e-4, 6) if faults else chance.uniform(0, span + 1),
            "set-up": usual_delay * _spread(chance, 0.01, 40),
            "rounds": usual_delay * _spread(chance, 1, 100),
            "end": chance.choice([_spread(chance, 1e-6, 1e-4), usual_delay * chance.uniform(0, 4)]),
        }[phase]
        kind = "kill" if only_restarts and kind == "cut" else kind
        may_stay_away = not only_restarts and (kind == "cut" or options["on_loss"] == "continue")
        stays_away = may_stay_away and chance.random() < 0.3
        faults.append(
            Fault(
                kind,
                phase,
                delay,
                victim=None if chance.random() < 0.4 else chance.choice(names),
                away=math.inf if stays_away else _spread(chance, 0.05, 3 * heartbeat),
                keeps_state=chance.random() < 0.6,
                at_result=chance.random() < 0.5,
            )
        )
    faults.sort(key=lambda fault: fault.phase == "end")
    return Scenario(
        seed, names, delays, dials, starts, options, faults, method, chance.random() < 0.5
    )


def tables(scenario):
    """By peer: two numbers, a ward and the target. Each peer's rows pull the fit their own way."""
    chance, found = np.random.default_rng(scenario.seed), {}
    for name in scenario.names:
        size = chance.integers(30, 50)
        numbers = (chance.normal(size=(size, 2)) + chance.normal(0, 0.5, 2)).round(3)
        # The last ward is at few peers, so the columns change with who is present.
        wards = np.resize(["east", "north", "west"][: 2 + (chance.random() < 0.2)], size)
        target = numbers @ chance.normal([0.8, -0.5], 0.3) + 0.5 * (wards == "north")
        target = (target + chance.logistic(size=size)).round(3)
        if scenario.options.get("loss") == "logistic":
            target = (target > 0).astype(int)
        found[name] = list(zip(*numbers.T.tolist(), wards.tolist(), target.tolist(), strict=True))
    return found
