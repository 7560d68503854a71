"""The ways to train that are compared: their intervals, and the values that tuning may try."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

OURS, SIGNS, CHOCO = "netqdsg, low rank", "netqdsg, signs", "CHOCO-SGD"
DDP, ONCE, ALONE = "DDP", "One average, at the end", "Each node alone"
RATES = {
    "text": (0.0018, 0.0025, 0.0035, 0.005, 0.007, 0.01, 0.014, 0.02, 0.028),
    "digits": (0.0008, 0.0016, 0.003, 0.006, 0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8),
}
FIRST_RATE = {"text": 0.01, "digits": 0.1}
TUNED_ONCE = ("text",)
"""These tasks are slow, so on shuffled data every way keeps the values that it had on skewed."""
SEARCHED_TWICE = ("digits",)
"""These have several valleys, so each search is repeated from the first value of every grid."""
_MIXING = {"mixing": ((0.2, 0.3, 0.45, 0.7, 1.0, 1.3, 1.6, 1.9), 1.0)}


@dataclass(frozen=True)
class Way:
    fixed: Mapping[str, Any]
    """Fields of `Setting`."""
    sizes: Mapping[str, Sequence[float]]
    """For each task, a number for each point of the curve: its rounds times any rank or keep."""
    knobs: Mapping[str, tuple[Sequence[float], float]] = field(default_factory=dict)
    """What is tuned besides the rate: the values in order, and the first to try."""
    rival: bool = False
    """Whether it counts as a rival that does not compress to signs."""
    rate_offset: int = 0
    """The search starts this many places from `FIRST_RATE`."""


_SIGN_ROUNDS = {"text": (12, 24, 48, 96, 192), "digits": (10, 30, 150)}
_AVERAGES = {"text": (4, 8, 16, 48, 128), "digits": (2, 6, 30)}
_OWN_SHARES = (0.0, 0.5, 0.75, 0.9, 1.0)
_ONE = {"text": (1,), "digits": (1,)}

WAYS = {
    OURS: Way(
        {"rule": "low-rank"},
        {"text": (1.5, 3, 6, 12, 24, 72), "digits": (2, 6, 20, 60)},
        {
            "keep": ((1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2), 1 / 16),
            "own_share": (_OWN_SHARES[1:], 0.9),
        },
        rate_offset=-2,
    ),
    SIGNS: Way({"rule": "signs"}, _SIGN_ROUNDS),
    "Averaging": Way({"rule": "changes"}, _AVERAGES, rival=True),
    "DiLoCo": Way(
        {"rule": "changes"},
        _AVERAGES | {"text": (4, 8, 16, 48)},
        {
            "momentum": ((0.15, 0.3, 0.5, 0.7, 0.9), 0.5),
            "outer_rate": ((0.2, 0.4, 0.7, 1.0, 1.3, 1.7), 1.0),
        },
        rival=True,
    ),
    "PowerSGD on changes": Way(
        {"rule": "changes"},
        {"text": (32, 48, 64, 96, 192, 512, 1536, 3072), "digits": (12, 32, 112, 480)},
        {"rank": ((1, 2, 4, 8, 16, 32), 4), "own_share": (_OWN_SHARES, 0.9)},
        rival=True,
    ),
    "PowerSGD on gradients": Way({"rule": "gradients"}, {"text": (4,), "digits": (1,)}, rival=True),
    DDP: Way({"rule": "gradients", "rank": 0}, _ONE, rival=True, rate_offset=1),
    ONCE: Way({"rule": "changes"}, _ONE, rate_offset=-3),
    ALONE: Way({"rule": "alone"}, _ONE, rate_offset=-2),
    CHOCO: Way({"rule": "signs"}, _SIGN_ROUNDS, _MIXING),
}

# Changes to our schemes, at about the bytes of one of their points. They are tried on skewed text.
_MOMENTUM = {
    "momentum": ((0.3, 0.6, 0.8, 0.9), 0.8),
    "outer_rate": ((0.05, 0.1, 0.2, 0.4, 0.6, 0.8), 0.2),
}
VARIANTS = {
    "Signs on a ring, all links in each round": Way(
        {"rule": "signs", "ring": True}, {"text": (48,)}
    ),
    "Signs with outer momentum": Way({"rule": "signs"}, {"text": (96,)}, _MOMENTUM),
    "Low rank with outer momentum": Way(
        {"rule": "low-rank", "own_share": 1.0},
        {"text": (12,)},
        {"keep": ((1 / 8,), 1 / 8), **_MOMENTUM},
        rate_offset=-1,
    ),
    "The largest 3%, as signs": Way(
        {"rule": "signs", "keep": 0.03},
        {"text": (192,)},
        {"mixing": (_MIXING["mixing"][0], 0.45)},
    ),
}
