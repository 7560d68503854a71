"""The runs of a comparison, and which setting won."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from statistics import median
from typing import Any

import numpy as np

from netqdsg.problem.shipping import Shipping
from netqdsg.results import words
from netqdsg.results.plain_values import Records, json_safe

FORMAT = 1
CURVE_COLUMNS = ("round", "worst_objective", "worst_gap", "link_bytes", "seconds")
"""Those that every comparison's curves have."""
MEASURES = {
    "worst_gap": "Relative gap, worst node",
    "mean_gap": "Relative gap, mean over nodes",
    "last_gap": "Relative gap, last iterate",
    "distance": "Mean squared distance to x*",
    "consensus": "Consensus error",
    "worst_objective": "Objective, worst node",
    "mean_objective": "Objective, mean over nodes",
    "test_accuracy": "Held-out accuracy",
    "test_loss": "Held-out loss",
    "disagreement": "Disagreement",
    "link_bytes": "Bytes between neighbours",
    "control_bytes": "Control bytes",
    "seconds": "Seconds",
}
"""The curve's columns that can be plotted, and their titles."""
PLOTS = {"rounds": "round", "bytes": "link_bytes", "time": "seconds"}
"""What a measure can be plotted against, and its column."""
COSTS = ("link_bytes", "rounds", "seconds")
SUMMARY, RUNS, CURVES = "comparison.json", "runs.csv", "curves.csv"
PLOT_FILES = ("png", "svg", "pdf", "csv")
BROKEN = ("diverged", "failed", "refused", "split")
BARRIERS = {"global": "global barrier", "local": "local barrier", "none": "no barrier"}


def setting_name(method: str, bits: int | None, barrier: str | None, runtime: str | None) -> str:
    """Give a barrier or a runtime only if the comparison has several."""
    parts = (words.method(method, bits), barrier and BARRIERS[barrier], runtime)
    return ", ".join(filter(None, parts))


def spelled_options(options: Mapping[str, Any]) -> str:
    """Numbers are short, unless that could make two of them look the same."""

    def spelled(value: Any) -> str:
        return f"{value:g}" if type(value) is float and float(f"{value:g}") == value else str(value)

    return ", ".join(f"{name}={spelled(value)}" for name, value in options.items())


def plot_name(column: str | None, plot: str) -> str:
    """The stem of a plot's files. None stands for the comparison's own measure."""
    return re.sub(r"\W", lambda sign: f"%{ord(sign[0]):02X}", column or "gap") + f"-{plot}"


def file_names(columns: Iterable[str] = ()) -> list[str]:
    """All that a comparison may save, if it has plots of these columns too."""
    stems = [plot_name(column, plot) for column in (None, *columns) for plot in PLOTS]
    plots = [f"{stem}.{kind}" for stem in stems for kind in PLOT_FILES]
    return [SUMMARY, RUNS, CURVES, "report.html", *plots]


@dataclass(frozen=True)
class Run:
    """One setting with one seed. Its figures are those at the round where it stopped."""

    setting: str
    method: str
    bits: int | None
    topology: str
    link: str | None
    seed: int
    status: str
    """That of its `Result`, or `refused` if the combination cannot run."""
    reached: bool = False
    rounds: int | None = None
    objective: float | None = None
    relative_gap: float | None = None
    payload_bytes: int | None = None
    link_bytes: int | None = None
    wire_bytes: int | None = None
    seconds: float | None = None
    note: str | None = None
    command: str | None = None
    barrier: str | None = None
    """None if it was saved before this was recorded."""
    runtime: str = "sim"
    target_gap: float | None = None
    label: str | None = None
    """None in a comparison of the command's lists, which tunes nothing."""
    options: dict[str, Any] | None = None
    """Its label's, with one value of each grid. An object has only its name here."""

    @property
    def clock(self) -> str:
        """A simulation's own time says nothing about a network."""
        return "predicted" if self.runtime == "sim" else "measured"

    def row(self) -> dict[str, Any]:
        """Columns that a later release added come last."""
        cells = asdict(self)
        added = {name: cells.pop(name) for name in ("target_gap", "label", "options")}
        return cells | {"clock": self.clock} | added


@dataclass(frozen=True)
class Spread:
    median: float
    least: float
    most: float


@dataclass(frozen=True, eq=False)
class Setting:
    """The runs that differ only in their seed."""

    runs: list[Run]
    curves: list[Records]

    @property
    def first(self) -> Run:
        return self.runs[0]

    @property
    def name(self) -> str:
        return self.first.setting

    @property
    def hits(self) -> int:
        return sum(run.reached for run in self.runs)

    @property
    def reached(self) -> bool:
        """Only then is it ranked: a median over the lucky seeds alone would flatter it."""
        return self.hits == len(self.runs)

    def spread(self, figure: str) -> Spread | None:
        values = [value for run in self.runs if (value := getattr(run, figure)) is not None]
        return Spread(median(values), min(values), max(values)) if values else None

    def typical(self, figure: str) -> float:
        spread = self.spread(figure)
        return spread.median if spread else 0.0

    @property
    def error(self) -> float:
        """The median last gap, or without an optimum the median objective."""
        figure = "relative_gap" if self.spread("relative_gap") else "objective"
        values = [getattr(run, figure) for run in self.runs]
        return float(median(math.inf if value is None else value for value in values))

    def rank(self, cost: str) -> tuple[float, ...]:
        """Least for the best setting of a label."""
        if self.reached:
            return 0, *map(self.typical, (cost, "link_bytes", "rounds")), self.error
        broken = sum(run.status in BROKEN for run in self.runs)
        # The gap of a run that blew up says less than how long it lasted.
        lasted = self.typical("rounds") if broken == len(self.runs) else 0
        return 1, broken, -self.hits, -lasted, self.error

    def summary(self) -> dict[str, Any]:
        cells = {"setting": self.name, "options": self.first.options, "reached": self.reached}
        spreads = {name: self.spread(name) for name in (*COSTS, "relative_gap", "objective")}
        return cells | {name: spread and spread.median for name, spread in spreads.items()}


def by_clock(settings: Sequence[Setting]) -> dict[str, list[Setting]]:
    """A predicted time is never ranked against a measured one, nor drawn on its axis."""
    groups: dict[str, list[Setting]] = {}
    for setting in settings:
        groups.setdefault(setting.first.clock, []).append(setting)
    return groups


def _least(settings: Sequence[Setting], *figures: str) -> Setting | None:
    ranked = [each for each in settings if each.reached]
    return min(ranked, key=lambda each: list(map(each.typical, figures)), default=None)


def soonest(settings: Sequence[Setting]) -> dict[str, Setting]:
    """The least median time on each clock where a setting got there. Bytes settle a tie."""
    groups = by_clock([each for each in settings if each.spread("seconds")]).items()
    return {
        clock: best for clock, group in groups if (best := _least(group, "seconds", "link_bytes"))
    }


def fewest_bytes(settings: Sequence[Setting]) -> Setting | None:
    """Time settles a tie on one clock, and the order of the settings a tie between clocks."""
    groups = by_clock(settings).values()
    winners = [best for group in groups if (best := _least(group, "link_bytes", "seconds"))]
    return _least(winners, "link_bytes")


@dataclass(frozen=True, eq=False)
class Comparison:
    target_gap: float | None
    """None if each run stops by its own rule, or if their targets differ."""
    runtime: str
    """Several have commas between them."""
    interrupted: bool
    command: str | None
    """None if it was made from Python."""
    warnings: list[str]
    runs: list[Run]
    curves: list[Records] = field(repr=False)
    """One for each run, all with the same columns."""
    shipping: dict[str, Shipping] = field(default_factory=dict)
    """By topology: what pooling the gzipped rows would cost instead."""
    best_by: str = COSTS[0]
    plots: list[str] = field(default_factory=list)
    """The curve's columns that have plots, besides its own `measure`."""

    @cached_property
    def measures(self) -> list[str]:
        """The curve's columns that have values."""
        return [
            name
            for name in self.curves[0]
            if name != "round" and any(np.isfinite(curve[name]).any() for curve in self.curves)
        ]

    @property
    def measure(self) -> str:
        """What its plots show by default."""
        choices = ("worst_gap", "worst_objective", "mean_objective")
        return next((each for each in choices if each in self.measures), "worst_objective")

    @property
    def clock(self) -> str:
        clocks = {run.clock for run in self.runs}
        return clocks.pop() if len(clocks) == 1 else "mixed"

    @cached_property
    def barriers(self) -> list[str]:
        return list(dict.fromkeys(run.barrier for run in self.runs if run.barrier))

    @property
    def runtimes(self) -> list[str]:
        return self.runtime.split(",")

    @cached_property
    def settings(self) -> list[Setting]:
        by_name: dict[str, Setting] = {}
        for run, curve in zip(self.runs, self.curves, strict=True):
            setting = by_name.setdefault(run.setting, Setting([], []))
            setting.runs.append(run)
            setting.curves.append(curve)
        return list(by_name.values())

    @cached_property
    def labels(self) -> dict[str, list[Setting]]:
        groups: dict[str, list[Setting]] = {}
        for setting in self.settings:
            if setting.first.label is not None:
                groups.setdefault(setting.first.label, []).append(setting)
        return groups

    @cached_property
    def best(self) -> dict[str, Setting]:
        """By label. Of equals, the first in the grid."""
        return {
            label: min(settings, key=lambda each: each.rank(self.best_by))
            for label, settings in self.labels.items()
        }

    @property
    def shown(self) -> list[Setting]:
        """Those that are plotted and ranked against each other."""
        return list(self.best.values()) or self.settings

    @cached_property
    def networks(self) -> dict[str, list[Setting]]:
        """Those shown that share a topology and a link; or one unnamed group, as for labels."""
        if self.labels:
            return {"": self.shown}
        groups: dict[str, list[Setting]] = {}
        for setting in self.settings:
            name = " over ".join(filter(None, (setting.first.topology, setting.first.link)))
            groups.setdefault(name, []).append(setting)
        return {"": self.settings} if len(groups) == len(self.settings) > 1 else groups

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints, and `comparison.json` holds."""
        first = {clock: each.name for clock, each in soonest(self.shown).items()}
        fewest = fewest_bytes(self.shown)
        cells = {
            "format": FORMAT,
            "target_gap": self.target_gap,
            "runtime": self.runtime,
            "clock": self.clock,
            "interrupted": self.interrupted,
            "soonest": first.get(self.clock),
            "soonest_by_clock": {clock: first.get(clock) for clock in by_clock(self.settings)},
            "fewest_bytes": fewest and fewest.name,
            "command": self.command,
            "warnings": self.warnings,
            "shipping": {name: asdict(cost) for name, cost in self.shipping.items()},
            "best_by": self.best_by,
            "best": {label: setting.summary() for label, setting in self.best.items()},
            "plots": self.plots,
            "runs": [run.row() for run in self.runs],
        }
        plain: dict[str, Any] = json_safe(cells)
        return plain
