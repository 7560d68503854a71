"""The kinds of network, beyond a fixed one behind a barrier, that a method may be asked about."""

import math
from collections.abc import Sequence
from enum import StrEnum

from netqdsg.settings import Settings


class NetworkKind(StrEnum):
    """Each is the option that asks for it, so a plug-in can compare it with a plain string."""

    EVENTS = "--events"
    LOST_WORKERS = "--on-loss continue"
    VARYING = "--varying"
    NO_BARRIER = "--barrier none"
    ONE_WAY = "--directed"


def network_kinds(settings: Settings, one_way: bool) -> list[NetworkKind]:
    """Those that a run has."""
    has = {
        NetworkKind.EVENTS: settings.events is not None,
        NetworkKind.LOST_WORKERS: settings.on_loss == "continue",
        NetworkKind.VARYING: settings.varying is not None,
        NetworkKind.NO_BARRIER: settings.barrier == "none",
        NetworkKind.ONE_WAY: one_way,
    }
    return [kind for kind in NetworkKind if has[kind]]


BIAS = {
    NetworkKind.NO_BARRIER: "a link's two ends step on different values",
    NetworkKind.ONE_WAY: "some nodes may be heard more than others",
}
"""Why the nodes' disagreements may not add up to zero, as every `Method` assumes that they do."""


def dual_caveat(network: NetworkKind) -> str | None:
    """For a method that adds up its disagreements, and so keeps any error in them for good."""
    if network == NetworkKind.VARYING:
        return "it is proved only for a fixed graph, so it may be slow or diverge"
    if network == NetworkKind.ONE_WAY:
        return (
            "it needs symmetric weights, so expect it to diverge on correlated columns, and "
            f"otherwise to settle away from the optimum, as {BIAS[network]}"
        )
    if network == NetworkKind.NO_BARRIER:
        return f"{BIAS[network]}, so expect it to settle away from the optimum, or to diverge"
    return None


def dual_damping(networks: Sequence[NetworkKind], usage: float) -> float:
    """The share of its usual consensus step that such a method takes.

    Its oscillations grow where L has complex eigenvalues, as on one-way links, or changes from
    round to round. `usage` is the share of the links that a round uses. Both factors were found by
    trial, on rings and a torus, and `make bench ONLY=changing` shows the second at work.
    """
    return (0.3 if NetworkKind.ONE_WAY in networks else 1.0) * math.pow(usage, 1.5)
