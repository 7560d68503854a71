"""What is doubtful about the best setting of each label."""

from collections.abc import Iterator
from typing import Any

from netqdsg.results.report.comparison import BROKEN, Comparison, Setting

# Beyond these a grid cannot be widened.
_LIMITS = {"bits": (1, 32), "batch_size": (1,), "local_steps": (1,), "keep": (1,)}


def tuning_warnings(comparison: Comparison) -> list[str]:
    return [text for label in comparison.labels for text in _warnings(comparison, label)]


def _warnings(comparison: Comparison, label: str) -> Iterator[str]:
    best, settings = comparison.best[label], comparison.labels[label]
    if broken := sorted({run.status for run in best.runs}.intersection(BROKEN)):
        yield (
            f"Every setting of {label!r} has a run that did not end well, even the best "
            f"({', '.join(broken)}): see the notes in runs.csv."
        )
    elif best.first.target_gap and not best.reached:
        yield (
            f"No setting of {label!r} reached its target gap with every seed, so its best is the "
            "one that came closest: allow more rounds, or widen its grid."
        )
    if not best.spread("rounds"):
        return
    rank = best.rank(comparison.best_by)
    equals = [each for each in settings if each.rank(comparison.best_by) == rank]
    for name, value in _numbers(best).items():
        values = {each for other in settings if (each := _numbers(other).get(name)) is not None}
        # Where another value does just as well, a wider grid promises nothing.
        flat = any(_numbers(other).get(name) != value for other in equals) and not broken
        if len(values) < 2 or flat or value in _LIMITS.get(name, ()):
            continue
        if value in (min(values), max(values)):
            side, beyond = ("least", "smaller") if value == min(values) else ("greatest", "larger")
            yield (
                f"The best {name} of {label!r} is {value:g}, the {side} in its grid. At that edge "
                f"a {beyond} one may be better: widen the grid."
            )


def _numbers(setting: Setting) -> dict[str, Any]:
    options = setting.first.options or {}
    pairs = [*options.items(), *options.get("param", {}).items()]
    return {name: value for name, value in pairs if type(value) in (int, float)}
