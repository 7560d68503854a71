"""Tunes and measures every way on every task, and prints the tables."""

import argparse
import math
from dataclasses import asdict, replace
from pathlib import Path

import torch

from benchmarks.common import print_table
from benchmarks.training.curves import SHARES, Point, bytes_to_reach
from benchmarks.training.plot import plot
from benchmarks.training.real import on_real_processes
from benchmarks.training.search import COLLECT_BITS, SEEDS, Cache, curve
from benchmarks.training.setting import Setting
from benchmarks.training.tasks import TASKS
from benchmarks.training.ways import ALONE, DDP, ONCE, OURS, VARIANTS, WAYS

Curves = dict[str, list[Point]]
PANELS = [f"{task}-{split}" for task in TASKS for split in ("skewed", "shuffled")]


def count_bytes(point: Point, cache: Cache) -> None:
    """By one real run for each kind of traffic, which for netqdsg also checks the loss."""
    # netqdsg has no outer momentum, which would not change its messages.
    setting = replace(point.setting, seed=SEEDS[0])
    if setting.by_netqdsg:
        setting = replace(setting, momentum=0.0, outer_rate=1.0)

    def measure() -> dict[str, float]:
        real = on_real_processes(setting)
        if "loss" in real:
            real["difference"] = real["loss"] - cache.scores(setting)["loss"]
        return real

    point.megabytes = cache.get(setting.traffic, measure)["bytes"] / 1e6


def measure_all(task: str, skewed: bool, cache: Cache) -> Curves:
    ways = WAYS | VARIANTS if skewed and task == "text" else WAYS
    curves = {name: curve(way, task, skewed, cache) for name, way in ways.items()}
    for name, points in curves.items():
        for point in points if name != ALONE else ():
            count_bytes(point, cache)
    return curves


def target_losses(curves: Curves) -> list[float]:
    worst, best = min(curves[ALONE][0].score(), curves[ONCE][0].score()), curves[DDP][0].score()
    return [worst + share * (best - worst) for share in SHARES]


def _print_points(curves: Curves) -> None:
    rows = []
    for name, points in curves.items():
        for point in points:
            losses = [each["loss"] for each in point.scores]
            tuned = [
                f"{key} {value:g}"
                for key, value in asdict(point.setting).items()
                if key in ("rate", "rank", *(WAYS | VARIANTS)[name].knobs)
                and (key != "rank" or value != Setting.rank)
            ]
            scores = f"{point.score():.3f} ({min(losses):.3f} to {max(losses):.3f})"
            cost = point.setting.rounds, f"{point.megabytes:,.2f}"
            accuracy = f"{point.score('accuracy'):.1%}"
            rows.append((name, *cost, scores, accuracy, ", ".join(tuned), point.tried))
    print_table(("Way", "Rounds", "MB", "Loss", "Accuracy", "Tuned", "Tried"), rows)
    rounded = [each for name in curves if name != ALONE for each in curves[name]]
    most = max(each.score("rounding") for each in rounded)
    print(f"Collecting at {COLLECT_BITS} bits adds at most {most:.2g} to a loss.\n")


def _print_needs(curves: Curves, cache: Cache) -> None:
    losses, once = target_losses(curves), curves[ONCE]

    def needs(name: str, loss: float, seed: int | None = None) -> float:
        # With a single round, every way is one average at the end.
        points = [(each.megabytes, each.score(seed=seed)) for each in once + curves[name]]
        return bytes_to_reach(loss, points)

    def saving(loss: float, seed: int | None = None, less: float = 0.0) -> float:
        # A rival whose curve ends short of the loss counts at its last point, in its favour.
        best = min(
            min(needs(name, loss, seed), max(each.megabytes for each in curves[name]))
            for name, way in WAYS.items()
            if way.rival
        )
        return (best - less) / (needs(OURS, loss, seed) - less)

    def cell(megabytes: float) -> str:
        return f"{megabytes:,.1f}" if math.isfinite(megabytes) else "missed"

    names = [name for name in WAYS if name not in (DDP, ONCE, ALONE)]
    rows = [(name, *(cell(needs(name, loss)) for loss in losses)) for name in names]
    by_seed = [sorted(saving(loss, seed) for seed in range(len(SEEDS))) for loss in losses]
    rows += [
        ("Best rival ÷ netqdsg", *(f"{saving(loss):.2f}" for loss in losses)),
        ("By seed", *(f"{each[0]:.2f} to {each[-1]:.2f}" for each in by_seed)),
        ("Without the collecting", *(f"{saving(x, less=once[0].megabytes):.2f}" for x in losses)),
    ]
    for bits in (8, 32):
        count_bytes(wider := Point(replace(once[0].setting, collect_bits=bits), 0, []), cache)
        savings = (saving(x, less=once[0].megabytes - wider.megabytes) for x in losses)
        rows.append((f"Predicted, collecting {bits} bits", *(f"{each:.2f}" for each in savings)))
    print_table(("MB to reach", *(f"{loss:.3f}" for loss in losses)), rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.training", description=__doc__)
    parser.add_argument("--cache", type=Path, help="Keeps results, and runs only those it lacks.")
    parser.add_argument("--plot", type=Path, help="Where to save the plot.")
    parser.add_argument("--only", nargs="+", choices=PANELS, default=PANELS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cache, panels = Cache(options.cache), {}
    for task, split in (each.split("-") for each in options.only):
        title = f"{task.capitalize()}, {split}"
        curves = measure_all(task, split == "skewed", cache)
        panels[title] = curves, target_losses(curves)
        print(f"### {title}\n")
        _print_points(curves)
        _print_needs(curves, cache)
    apart = max(abs(each["difference"]) for each in cache.values() if "difference" in each)
    print(f"netqdsg's real losses are within {apart:.2g} of those from one process.")
    if options.plot:
        plot(panels, options.plot)


if __name__ == "__main__":
    main()
