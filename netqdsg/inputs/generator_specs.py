"""Specs such as `ring:16` and `geometric:n=100,radius=0.4`, turned into networks."""

import inspect
import math
import re
from collections.abc import Callable
from typing import NamedTuple

from netqdsg.errors import InputError, unknown
from netqdsg.graph import generators
from netqdsg.graph.topology import Topology


class Generator(NamedTuple):
    make: Callable[..., Topology]
    example: str
    summary: str
    one_way: Callable[..., Topology] | None = None
    """Under `--directed`, if the network has a direction in which every node reaches all."""


GENERATORS = {
    "ring": Generator(generators.ring, "16", "A cycle", generators.one_way_ring),
    "path": Generator(generators.path, "16", "A line"),
    "grid": Generator(generators.grid, "4x4", "Rows by columns"),
    "torus": Generator(
        generators.torus, "4x4", "A grid whose sides wrap round", generators.one_way_torus
    ),
    "star": Generator(generators.star, "16", "A hub and its leaves, 16 nodes in all"),
    "complete": Generator(generators.complete, "8", "Every pair linked"),
    "hypercube": Generator(generators.hypercube, "4", "2^4 nodes"),
    "exponential": Generator(
        generators.exponential,
        "16",
        "Node i is linked to i ± 1, 2, 4 and so on",
        generators.one_way_exponential,
    ),
    "geometric": Generator(
        generators.geometric, "n=100,radius=0.4", "Random points, linked when near"
    ),
    "regular": Generator(generators.regular, "n=100,degree=4", "Random, all of one degree"),
    "erdos-renyi": Generator(
        generators.erdos_renyi, "n=100,p=0.1", "Each pair linked with probability p"
    ),
    "small-world": Generator(
        generators.small_world, "n=100,k=4,p=0.1", "A ring of k neighbours, partly rewired"
    ),
}

_SHORT_NAMES = {
    "n": ("nodes", "size"),
    "radius": ("r",),
    "degree": ("d", "k"),
    "dimension": ("d", "dim"),
    "columns": ("cols",),
    "k": ("degree", "d"),
}


def generate(
    kind: str, arguments: str, seed: int, radius: float | None, directed: bool = False
) -> Topology:
    generator = GENERATORS[kind]
    example = f"{kind}:{generator.example}"
    parameters = inspect.signature(generator.make).parameters
    in_order = [name for name in parameters if name != "seed"]
    meanings = {short: name for name in in_order for short in _SHORT_NAMES.get(name, ())}
    meanings |= {name: name for name in (*in_order, "seed")}

    values: dict[str, float] = {}
    for argument in filter(str.strip, re.split(r",|(?<=\d)\s*[xX×]\s*(?=\d)", arguments)):
        key, _, text = (part.strip() for part in argument.lower().rpartition("="))
        if key and key not in meanings:
            raise unknown(f"{kind} argument", key, [*in_order, "seed"])
        name = meanings.get(key) or next((free for free in in_order if free not in values), None)
        if name is None or name in values:
            raise InputError(f"{kind}:{arguments} has an argument too many: write {example}.")
        values[name] = _value(name, text, example)

    if radius is not None and ("radius" not in parameters or "radius" in values):
        raise InputError(f"--radius has nothing to join in {kind}:{arguments}: leave it out.")
    if radius is not None:
        values["radius"] = radius
    for name in in_order:
        if name not in values and parameters[name].default is inspect.Parameter.empty:
            raise InputError(f"The {kind} generator needs a value for {name}: write {example}.")
    chosen_seed = values.pop("seed", seed)
    if "seed" in parameters:
        values["seed"] = chosen_seed
    return ((directed and generator.one_way) or generator.make)(**values)


def _value(name: str, text: str, example: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if name == "p":
        fits, wanted = 0 <= number <= 1, "a probability from 0 to 1"
    elif name == "radius":
        fits, wanted = 0 < number < math.inf, "a number above 0"
    else:
        least = 0 if name in ("seed", "dimension", "degree") else 1
        fits, wanted = number >= least and number.is_integer(), f"a whole number from {least}"
        if fits:
            return int(text) if text.isdecimal() else int(number)
    if not fits:
        raise InputError(f"{name} must be {wanted}, not {text!r}: write, for example, {example}.")
    return number
