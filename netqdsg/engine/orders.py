"""What the supervisor tells its driver to do, and what it is told in return.

A driver answers each order with the value that its docstring names, or with None. It may instead
throw one of the exceptions below, or a `RunError`, into the supervisor.
"""

from collections.abc import Callable, Collection, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from netqdsg.arrays import Floats, Ints
from netqdsg.engine.outcome import Outcome, Progress
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.job import Job
from netqdsg.plan.stage import LinkSet, Stage
from netqdsg.problem.formulation import Formulation
from netqdsg.store.checkpoint import Checkpoint

T = TypeVar("T")


class Interrupted(Exception):
    """The user asked to stop, and there is nothing newer than the last checkpoint to save."""


class RecoverableFault(Exception):
    """A lost worker or failed `links`, after which the run can go on from its last checkpoint."""

    def __init__(self, reason: str, links: LinkSet = (), silent: bool = False) -> None:
        super().__init__(reason)
        self.links, self.silent = links, silent


class Overdue(RecoverableFault):
    """A round is past its deadline."""


@dataclass(frozen=True, eq=False)
class Report:
    """What all the nodes that are present measured since the last one."""

    timings: Floats
    """A row of `TIMING_COLUMNS` for each further round that all have done."""
    residuals: Floats | None = None
    outputs: Floats | None = None
    """These two are as of the last of those rounds, where they were due. The outputs are as
    `Stepper.sample` gives them."""
    size_changes: Sequence[int] = ()
    control_bytes: int = 0
    """So far, since the driver began."""
    exchanges: int | None = None
    """With no barrier: how many more messages have crossed even the least used link."""
    remainder: Floats | None = None
    """With no barrier: a row of timings that makes up no whole round."""
    simulated: tuple[float, float] | None = None
    """In virtual time: the seconds and the bytes on the wire since the stage began."""


@dataclass(frozen=True, eq=False)
class Saved:
    """The state of these nodes, as of the `Report` before it."""

    snapshot: Snapshot
    nodes: Ints
    on_disk: bool = False
    hosted: Ints | None = None
    """The nodes that the epoch has a worker for, present or not. None stands for all."""


@dataclass(frozen=True)
class Update:
    now: float
    """In seconds, on any clock."""
    reports: Sequence[Report | Saved] = ()
    interrupted: bool = False
    newcomer: bool = False
    """Whether a worker has come for nodes that the run is doing without."""


@dataclass(frozen=True, eq=False)
class Gathered:
    job: Job
    start: Checkpoint
    without_worker: Collection[int] = ()


@dataclass(frozen=True)
class Aborted:
    lost_workers: str | None = None
    """A sentence on them, if there were any."""
    silent_links: LinkSet = ()
    """Those on which a message was sent, and is overdue."""
    late_nodes: Sequence[int] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Gather:
    """Wait for workers. `Gathered` has `latest` or, if that is None, the run's first checkpoint."""

    latest: Checkpoint | None


@dataclass(frozen=True, eq=False)
class Survey:
    """Give these nodes' `Moments`, or None if the problem has no rows."""

    nodes: Ints


@dataclass(frozen=True, eq=False)
class Describe:
    """Give these nodes' `Traits`."""

    formulation: Formulation
    nodes: Ints


@dataclass(frozen=True, eq=False)
class Compute:
    """Give the value of this function, which may be slow."""

    function: Callable[[], Any]


@dataclass(frozen=True, eq=False)
class Begin:
    """Set the nodes up for a stage."""

    stage: Stage
    start: Checkpoint | None
    """None if only links have changed, so that the nodes go on from the state that they have."""
    new_epoch: bool
    """Whether the links must be made. Otherwise those of the last stage go on."""
    rounds_before: int = 0
    """The run's, if the stage follows its end and counts its own from 0."""


@dataclass(frozen=True)
class Run:
    """Let the nodes go on as far as round `until`, and give the next `Update`."""

    until: int
    progress: Progress
    save: bool = False
    """Whether to ask for a `Saved`, without holding up the nodes."""


@dataclass(frozen=True)
class Pause:
    """Stop the nodes as soon as they can all stop, and give an `Update` that is up to date."""

    not_before: int
    save: bool
    """Whether it is to end with a `Saved`."""
    for_result_only: bool = False
    """Whether nothing will go on from that, unless the run is saved."""
    sample: bool = False
    """With no barrier: whether to report the outputs as the nodes then stand."""
    after_fault: bool = False
    """With no barrier: whether to make do with the workers that are left."""


@dataclass(frozen=True, eq=False)
class Keep:
    """Make the checkpoint safe, wherever the run is saved."""

    checkpoint: Checkpoint


@dataclass(frozen=True)
class Abort:
    """End the epoch, and give `Aborted`. Without `wait`, slow workers get only a moment."""

    wait: bool


@dataclass(frozen=True)
class Sleep:
    seconds: float


@dataclass(frozen=True, eq=False)
class Evaluate:
    """Give the outcome with the `sites`' evaluation of its answer."""

    outcome: Outcome
    present: Ints


@dataclass(frozen=True, eq=False)
class ScoreMean:
    """Have the nodes score their mean model on their held-out rows, and give a row for each."""

    last: Checkpoint
    present: Ints


@dataclass(frozen=True, eq=False)
class Deliver:
    """Have the sites keep the model."""

    outcome: Outcome


Order: TypeAlias = (
    Gather
    | Survey
    | Describe
    | Compute
    | Begin
    | Run
    | Pause
    | Keep
    | Abort
    | Sleep
    | Evaluate
    | ScoreMean
    | Deliver
)
Orders: TypeAlias = Generator[Order, Any, T]
"""Yields orders, is sent their answers, and returns a T."""
