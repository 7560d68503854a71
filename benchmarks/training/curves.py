"""Reading the bytes for a loss off measured curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import mean

from benchmarks.training.setting import Setting

SHARES = (0.25, 0.5, 0.75)
"""The three losses lie these shares of the way from training with no exchanges to DDP."""


@dataclass
class Point:
    setting: Setting
    tried: int
    """How many settings its tuning compared."""
    scores: list[dict[str, float]]
    """For each seed."""
    megabytes: float = 0.0

    def score(self, name: str = "loss", seed: int | None = None) -> float:
        """For the seed at this place, or the mean."""
        return mean(s[name] for s in self.scores) if seed is None else self.scores[seed][name]


def bytes_to_reach(loss: float, points: Sequence[tuple[float, float]]) -> float:
    """From pairs of bytes and loss, joined by straight lines in the logarithm of the bytes.

    A point is left out if a cheaper one is as good. Nothing is extrapolated.
    """
    front: list[tuple[float, float]] = []
    for size, reached in sorted(points):
        if not front or reached < front[-1][1]:
            front.append((size, reached))
    if front[0][1] <= loss:
        return front[0][0]
    for (fewer, above), (more, below) in pairwise(front):
        if below <= loss:
            return fewer * (more / fewer) ** ((above - loss) / (above - below))
    return math.inf
