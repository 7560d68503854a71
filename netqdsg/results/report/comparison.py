"""The runs of a comparison, and which setting won."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from statistics import median
from typing import Any

from netqdsg.problem.shipping import Shipping
from netqdsg.results import words
from netqdsg.results.plain_values import Records, json_safe

FORMAT = 1
CURVE_COLUMNS = ("round", "worst_objective", "worst_gap", "link_bytes", "seconds")
BARRIERS = {"global": "global barrier", "local": "local barrier", "none": "no barrier"}


def setting_name(method: str, bits: int | None, barrier: str | None, runtime: str | None) -> str:
    """Give a barrier or a runtime only if the comparison has several."""
    parts = (words.method(method, bits), barrier and BARRIERS[barrier], runtime)
    return ", ".join(filter(None, parts))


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

    @property
    def clock(self) -> str:
        """A simulation's own time says nothing about a network."""
        return "predicted" if self.runtime == "sim" else "measured"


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
    groups = by_clock(settings).items()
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
    """None where there is no optimum, so that each run stops by its own rule."""
    runtime: str
    """Several have commas between them."""
    interrupted: bool
    command: str
    warnings: list[str]
    runs: list[Run]
    curves: list[Records] = field(repr=False)
    """One for each run, with `CURVE_COLUMNS`."""
    shipping: dict[str, Shipping] = field(default_factory=dict)
    """By topology: what pooling the gzipped rows would cost instead."""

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
    def networks(self) -> dict[str, list[Setting]]:
        """The settings that share a topology and a link. Where none do, one unnamed group."""
        groups: dict[str, list[Setting]] = {}
        for setting in self.settings:
            name = " over ".join(filter(None, (setting.first.topology, setting.first.link)))
            groups.setdefault(name, []).append(setting)
        return {"": self.settings} if len(groups) == len(self.settings) > 1 else groups

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints, and `comparison.json` holds."""
        first = {clock: each.name for clock, each in soonest(self.settings).items()}
        fewest = fewest_bytes(self.settings)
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
            "runs": [asdict(run) | {"clock": run.clock} for run in self.runs],
        }
        plain: dict[str, Any] = json_safe(cells)
        return plain
