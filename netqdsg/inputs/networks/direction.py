"""Which way a file says that a link runs. It counts only under `--directed`."""

from collections.abc import Mapping
from enum import IntFlag
from typing import Any


class Way(IntFlag):
    FORWARD = 1
    """From the first node of the pair to the second."""
    BACK = 2
    BOTH = 3


_STATEMENTS = {
    # GEXF, and Gephi's tables of edges.
    "type": {"directed": Way.FORWARD, "undirected": Way.BOTH, "mutual": Way.BOTH},
    # GraphML, and the JSON Graph Format.
    "directed": {"true": Way.FORWARD, "1": Way.FORWARD, "false": Way.BOTH, "0": Way.BOTH},
    # DOT.
    "dir": {"forward": Way.FORWARD, "back": Way.BACK, "both": Way.BOTH, "none": Way.BOTH},
}


def stated_way(attributes: Mapping[str, Any]) -> Way | None:
    """What a link's own attributes say, if anything. Their keys are in lower case."""
    for key, ways in _STATEMENTS.items():
        if key in attributes and (way := ways.get(str(attributes[key]).strip().lower())):
            return way
    return None
