"""How a run and its caller reach each other while it lasts."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from netqdsg.engine.outcome import Outcome, Progress
from netqdsg.store.checkpoint import Checkpoint


@dataclass(frozen=True)
class Verdict:
    """What the result will say of the model, which sites are told with their copy."""

    converged: bool
    no_answer: str | None = None
    """Why the model answers nothing, where that is so."""


@dataclass
class Hooks:
    """The caller's part in a run."""

    interrupt: threading.Event = field(default_factory=threading.Event)
    """Set it to ask for an orderly stop."""
    progress: Callable[[Progress], None] = lambda progress: None
    keep: Callable[[Checkpoint], None] | None = None
    """Writes a checkpoint safely, or raises `RunError`."""
    state_folder: Path | None = None
    """Where the workers that the run starts keep the state of long vectors, if it is saved."""
    worker_started: Callable[[int], None] = lambda process_id: None
    """For each one that the run starts on this machine."""
    verdict: Callable[[Outcome], Verdict] = lambda outcome: Verdict(False)
