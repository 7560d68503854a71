"""What a run tells its caller: its progress, and how it ended."""

from dataclasses import dataclass

from netqdsg.arrays import Floats, Ints
from netqdsg.plan.job import Job
from netqdsg.problem.scaling import Moments
from netqdsg.store.checkpoint import Checkpoint


@dataclass(frozen=True)
class Progress:
    """The rounds done, the most that may be done, and the stopping rule's last estimate."""

    rounds: int
    limit: int
    residual: float
    detail: str = ""
    """For a neural network: how it is doing, in place of a residual."""


@dataclass(frozen=True, eq=False)
class SiteEvaluation:
    """The final outputs, evaluated by sites on their own rows and added up."""

    objectives: Floats
    """The whole objective at each output that was evaluated."""
    fitted: Floats
    """For the answer: each site's sums of `problem.scores`."""
    held_out: Floats | None
    """The same, on the rows that were held out."""
    rows_read: Ints
    warnings: list[str]
    class_sides: Ints | None
    """See `problem.separation`."""
    gradient: Floats | None
    """Of a smooth fit that has met its stopping rule: see `problem.gradient_check`."""
    moments: Moments


@dataclass(frozen=True, eq=False)
class Outcome:
    """What every runtime returns, and `results.assemble` turns into a `Result`."""

    job: Job
    checkpoint: Checkpoint
    status: str
    """converged, target, stopped, stalled, split, finished, diverged, interrupted or failed."""
    first_round_at: float = 0.0
    """On `perf_counter`'s scale."""
    batched: bool = False
    """Whether any nodes shared their arithmetic."""
    failure: str | None = None
    hosts: Ints | None = None
    """The worker of each node."""
    indirect: frozenset[tuple[int, int]] = frozenset()
    """Pairs of workers whose links were relayed or, within one worker, went through memory."""
    sites: SiteEvaluation | None = None
    mean_scores: Floats | None = None
    """For a neural network whose workers scored the mean model: each node's `Trainer.score`."""
    summation: Checkpoint | None = None
    """The end of the exchange for `--standard-errors`. `checkpoint`'s totals include its bytes."""
