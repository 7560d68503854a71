"""From labels and their grids to the runs to make. Whatever is wrong with them is found here."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from netqdsg.api.problem import Problem
from netqdsg.errors import InputError, RunError
from netqdsg.experiments.compare.entries import NO_OPTIMUM, ROUNDS_FOR_A_TARGET, Entry, Jobs, Plan
from netqdsg.experiments.compare.grids import (
    Key,
    OptionError,
    Point,
    as_options,
    grids,
    plain,
    points,
)
from netqdsg.experiments.compare.variants import TAKEN_BY, method_and_bits
from netqdsg.inputs.plugins import resolve_class
from netqdsg.inputs.wording import counted
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.registry import METHODS, name_of
from netqdsg.plan.tuning import first_spec
from netqdsg.results.report.comparison import Run, spelled_options
from netqdsg.settings import Settings

_EXAMPLE = "{'paper': {'method': 'qdsg', 'step_size': [0.1, 1]}}"
# At some milliseconds each, more would take minutes only to be checked.
_MOST_SETTINGS = 10_000


def labelled_plan(
    problem: Problem,
    runs: Mapping[str, Mapping[str, Any]],
    common: Mapping[str, Any],
    seeds: Iterable[int],
    command: str | None = None,
) -> Plan:
    """`common` holds the options, with any topology, that a label has unless it gives its own."""
    if not (isinstance(runs, Mapping) and runs):
        raise OptionError(
            f"runs must give each label's options, as in {_EXAMPLE}.", None, ("runs",)
        )
    seeds = list(dict.fromkeys(Settings(seed=seed).seed for seed in seeds))
    if not seeds:
        raise InputError("seeds is empty: give one or more, such as [0, 1, 2].")
    shared = grids({name: each for name, each in common.items() if each is not None}, None)
    jobs, unused = Jobs(problem), set(shared)
    settings: list[Entry] = []
    for label, options in runs.items():
        _refuse_bad_label(label, options)
        one = _Label(jobs, label, grids(options, label), shared, seeds[0])
        settings += one.settings()
        unused -= one.used
    for key in (key for key in shared if key in unused):
        kind = "has the parameter" if key[1:] else "takes"
        raise OptionError(f"No label's method {kind} {key[-1]!r}: leave it out.", None, key)
    if len({each.row.setting for each in settings}) < len(settings):
        raise InputError("A label looks like another label's setting: rename it.")
    entries = [
        jobs.entry(each.row, each.topology, replace(each.settings, seed=seed), options=each.options)
        for seed in seeds
        for each in settings
    ]
    return Plan(jobs, entries, command)


def _refuse_bad_label(label: object, options: object) -> None:
    if not isinstance(label, str) or not label.strip() or re.search("[\r\0]", label):
        raise OptionError(f"{label!r} cannot be a label: give a line of text.", None, ("runs",))
    if not isinstance(options, Mapping):
        raise OptionError("Give its options by name, as in {'method': 'qdsg'}.", label)


class _Checked(NamedTuple):
    method: str
    bits: int | None
    nodes: int
    rounds: int | None


class _Label:
    """One label's grids, and those that all labels share."""

    def __init__(
        self,
        jobs: Jobs,
        label: str,
        own: dict[Key, list[Any]],
        shared: dict[Key, list[Any]],
        seed: int,
    ) -> None:
        self._jobs, self._label, self._own, self._seed = jobs, label, own, seed
        self._grid = own | {key: values for key, values in shared.items() if key not in own}
        self._checked: dict[tuple[tuple[Key, int], ...], _Checked] = {}
        self.used = set(own)
        """The keys that it set, or that applied to it."""

    def settings(self) -> list[Entry]:
        """One for each combination, with the first seed."""
        if (count := math.prod(map(len, self._grid.values()))) > _MOST_SETTINGS:
            reason = f"Its grids make {count:,} settings: keep to {_MOST_SETTINGS:,}."
            raise OptionError(reason, self._label)
        found: dict[str, Entry] = {}
        for point in points(self._grid):
            try:
                entry = self._entry(point)
            except OptionError:
                raise
            except InputError as error:
                raise self._error(error, self._blamed(error, point)) from None
            found.setdefault(entry.row.setting, entry)
        return list(found.values())

    def _entry(self, point: Point) -> Entry:
        point = self._applicable(point)
        self.used |= point.keys()
        topology, settings = self._split(point)
        # A step's size changes none of the answers, and a check can take as long as a short run.
        kind = tuple((k, bool(v) if k == ("step_size",) else id(v)) for k, v in point.items())
        if kind not in self._checked:
            self._checked[kind] = self._check(topology, settings)
        method, bits, nodes, rounds = self._checked[kind]
        settings = replace(settings, rounds=rounds)
        tuned = [key for key in point if len(self._grid[key]) > 1]
        own = {key: each for key, each in point.items() if key in self._own or key in tuned}
        shown = {key: plain(each, self._grid[key]) for key, each in own.items()}
        choice = spelled_options({key[-1]: shown[key] for key in tuned})
        name = f"{self._label} ({choice})" if choice else self._label
        named = isinstance(topology, str | os.PathLike)
        network = str(topology) if named else counted(nodes, "node")
        row = Run(name, method, bits, network, None, self._seed, "refused", label=self._label)
        return Entry(replace(row, options=as_options(shown)), topology, settings, as_options(own))

    def _check(self, topology: Any, settings: Settings) -> _Checked:
        # The first run needs the central solve anyway, and other processes then get a copy.
        make = self._jobs.solved if settings.target_gap else self._jobs.unsolved
        job, rounds = make(topology, settings), settings.rounds
        if settings.target_gap and not (job.evaluator and job.evaluator.reference):
            raise self._error(NO_OPTIMUM, ("target_gap",))
        if settings.target_gap and not rounds:
            rounds = ROUNDS_FOR_A_TARGET + (job.events[-1].round if job.events else 0)
        try:
            method, bits = method_and_bits(job, first_spec(job))
        except RunError:
            # The user's own code has failed, as its runs will report.
            method, bits = name_of(job.method) or "", settings.bits
        return _Checked(method, bits, job.topology.size, rounds)

    def _applicable(self, point: Point) -> Point:
        """Without the common options and parameters that its method does not take."""
        asked = point.get(("method",)) or "auto"
        if asked != "auto":
            method = resolve_class("method", asked, METHODS, BaseMethod)
            lacked = {(name,) for name, takes in TAKEN_BY.items() if not takes(method)}
            point = {key: each for key, each in point.items() if key not in lacked - {*self._own}}
        if shared := [key for key in point if key[1:] and key not in self._own]:
            rest = {key: each for key, each in point.items() if key not in shared}
            with suppress(RunError):
                known = first_spec(self._jobs.unsolved(*self._split(rest))).tuning.parameters
                return rest | {key: point[key] for key in shared if key[1] in known}
        return point

    def _split(self, point: Point) -> tuple[Any, Settings]:
        options = as_options(point)
        options["runtime"] = options.get("runtime") or "sim"
        return options.pop("topology", None), Settings.of(options | {"seed": self._seed})

    def _blamed(self, error: InputError, point: Point) -> Key:
        """The option without which there is no error, or else another one."""
        changes: list[Key] = []
        # Most errors go away with the method or the network, though these are not at fault.
        for key in sorted(point, key=lambda key: key[0] in ("method", "topology")):
            try:
                self._entry({other: each for other, each in point.items() if other != key})
            except InputError as another:
                changes += [key] * (str(another) != str(error))
            else:
                return key
        return changes[0] if changes else ()

    def _error(self, reason: object, key: Key) -> OptionError:
        error = OptionError(reason, self._label, key)
        if key and key not in self._own:
            error.path = key
        return error
