"""A comparison before it runs."""

from dataclasses import dataclass, field, replace
from typing import Any

from netqdsg.api.options import command_line, saved_options
from netqdsg.api.prepare import prepare
from netqdsg.api.problem import Problem
from netqdsg.plan.job import Job
from netqdsg.problem.reference import Reference
from netqdsg.problem.shipping import Shipping
from netqdsg.results.report.comparison import Run
from netqdsg.settings import Settings
from netqdsg.store.fingerprint import digest

ROUNDS_FOR_A_TARGET = 20_000
NO_OPTIMUM = (
    "--target-gap needs a central optimum, which this problem lacks: leave it out, and each run "
    "stops by --tol."
)


@dataclass(frozen=True, eq=False)
class Entry:
    """One run to make."""

    row: Run
    """Its row of the table, with no figures yet."""
    topology: Any
    settings: Settings
    options: dict[str, Any] = field(default_factory=dict)
    """Its label's, as the user gave them, with one value of each grid."""

    def same_but_for(self, other: "Entry", *names: str) -> bool:
        def same(name: str, ours: Any, theirs: Any) -> bool:
            # Arrays and graphs have no plain equality.
            plain = name in ("param", "slow") or {type(ours), type(theirs)} <= {str, int, float}
            return name in names or bool(ours == theirs if plain else ours is theirs)

        pairs = ((k, v, getattr(other.settings, k)) for k, v in vars(self.settings).items())
        return all(same(*each) for each in [("topology", self.topology, other.topology), *pairs])


class Jobs:
    """Makes the jobs of one problem. Those on the same rows share a central solve."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._solved: dict[str, Reference | None] = {}

    def unsolved(self, topology: Any, settings: Settings) -> Job:
        """Without the target, whose check would solve the problem centrally."""
        return prepare(self.problem, topology, replace(settings, target_gap=None))

    def solved(self, topology: Any, settings: Settings) -> Job:
        job = self.unsolved(topology, settings)
        if (rows := job.rows) and job.evaluator:
            weights = () if rows.weights is None else (rows.weights,)
            if (key := digest(rows.features, rows.target, *weights)) not in self._solved:
                # Runs go seed by seed, so only the last few are wanted again.
                self._solved = dict(list(self._solved.items())[-2:])
                self._solved[key] = job.evaluator.reference
            job.evaluator.reference = self._solved[key]
        return replace(job, settings=settings, stops_at_the_gap=True)

    def entry(self, row: Run, topology: Any, settings: Settings, **more: Any) -> Entry:
        """Fills in what `row` takes from the settings."""
        options, repeatable = saved_options(self.problem, topology, settings)
        command = command_line("run", options) if repeatable else None
        names = ("link", "seed", "barrier", "runtime", "target_gap")
        taken = {name: getattr(settings, name) for name in names}
        return Entry(replace(row, command=command, **taken), topology, settings, **more)


@dataclass(frozen=True, eq=False)
class Plan:
    jobs: Jobs
    entries: list[Entry]
    """Seed by seed, so that a comparison which is cut short still covers every setting."""
    command: str | None
    warnings: list[str] = field(default_factory=list)
    shipping: dict[str, Shipping] = field(default_factory=dict)
