"""One search for every way: tune on one seed, then measure on three others."""

import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.training.curves import Point
from benchmarks.training.loop import in_one_process
from benchmarks.training.setting import Setting
from benchmarks.training.tasks import TASKS
from benchmarks.training.ways import FIRST_RATE, RATES, SEARCHED_TWICE, TUNED_ONCE, Way

SEEDS = (1, 2, 3)
COLLECT_BITS = 6
"""For every way alike. Tuning scores the weights as they are."""


class Cache:
    """Results by their keys. With a file, a benchmark that was stopped goes on where it was."""

    def __init__(self, path: Path | None) -> None:
        lines = path.read_text().splitlines() if path and path.exists() else []
        self._path, self._known = path, {json.dumps(k): v for k, v in map(json.loads, lines)}

    def get(self, key: Any, measure: Callable[[], Any]) -> Any:
        if (name := json.dumps(key)) not in self._known:
            self._known[name] = measure()
            line = json.dumps([key, self._known[name]])
            print(line, file=sys.stderr, flush=True)
            if self._path:
                with self._path.open("a") as file:
                    print(line, file=file)
        return self._known[name]

    def values(self) -> list[Any]:
        return list(self._known.values())

    def scores(self, setting: Setting) -> dict[str, float]:
        named = {k: v for k, v in asdict(setting).items() if v != getattr(Setting, k, None)}
        return self.get(named, lambda: in_one_process(setting))


def descend(
    loss: Callable[[dict[str, Any]], float],
    grids: Mapping[str, Sequence[Any]],
    *starts: dict[str, Any],
) -> tuple[dict[str, Any], int]:
    """Moves one value at a time until no neighbour is better. Also counts the choices tried."""
    tried: dict[tuple[Any, ...], float] = {}

    def loss_of(choice: dict[str, Any]) -> float:
        if (key := tuple(choice.values())) not in tried:
            tried[key] = loss(choice)
        return tried[key]

    def from_start(best: dict[str, Any]) -> dict[str, Any]:
        before = None
        while best != before:
            before = best
            for (name, grid), direction in product(grids.items(), (-1, 1)):
                while 0 <= (place := grid.index(best[name]) + direction) < len(grid):
                    if loss_of(best) <= loss_of(moved := best | {name: grid[place]}):
                        break
                    best = moved
        return best

    return min(map(from_start, starts), key=loss_of), len(tried)


def curve(way: Way, task: str, skewed: bool, cache: Cache) -> list[Point]:
    """Each point is tuned by itself, starting from the best values of the one before."""
    grids = {name: grid for name, (grid, _) in way.knobs.items()} | {"rate": RATES[task]}
    best = {name: first for name, (_, first) in way.knobs.items()}
    best["rate"] = RATES[task][RATES[task].index(FIRST_RATE[task]) + way.rate_offset]
    lowest = {name: grid[0] for name, grid in grids.items()} | {"rate": FIRST_RATE[task]}
    points, steps = [], TASKS[task].steps
    for size in way.sizes[task]:

        def setting_of(choice: dict[str, Any], size: Any = size) -> Setting:
            if way.fixed["rule"] == "gradients":
                sized = {"rounds": 1, "rank": size}
            elif way.fixed["rule"] == "low-rank":
                # netqdsg's rounds are all as long.
                even = [count for count in range(1, steps + 1) if steps % count == 0]
                rounds = min(even, key=lambda count: abs(math.log(count * choice["keep"] / size)))
                sized, choice = {"rounds": rounds}, choice | {"keep": size / rounds}
            else:
                sized = {"rounds": size // choice.get("rank", 1)}
            return Setting(task, skewed or task in TUNED_ONCE, **{**sized, **way.fixed, **choice})

        def loss(choice: dict[str, Any], make: Any = setting_of) -> float:
            # More rounds than steps cannot run, and this leads the search back to a higher rank.
            too_many = max(make(choice).rounds - steps, 0)
            return 1e9 * too_many or cache.scores(make(choice))["loss"]

        starts = [best, lowest] if task in SEARCHED_TWICE else [best]
        best, tried = descend(loss, grids, *starts)
        setting = replace(setting_of(best), skewed=skewed, collect_bits=COLLECT_BITS)
        scores = [cache.scores(replace(setting, seed=seed)) for seed in SEEDS]
        points.append(Point(setting, tried, scores))
    return points
