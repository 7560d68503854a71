"""One run of one method on the paper's problem, and what is measured along it."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.experiments.paper.instance import Instance, paper_instance
from netqdsg.experiments.paper.ladder import descend
from netqdsg.protocol.framing import framed_size
from netqdsg.settings import Settings

Step = Literal["paper", "default", "tuned"]
"""The step size: 1, the one chosen from the data, or the best one for this very run."""
RANGES = ("auto", "clipped", "paper")
COLUMNS = ("round", "bytes", "z_worst", "z_mean", "x_worst", "z_distance")
"""Bytes on all links so far; three relative gaps; and the largest ‖z_i - x*‖²."""
JUDGED_FOR_TARGET: dict[Step, str] = {"paper": "z_mean", "default": "z_worst"}
"""Under the paper's step the worst node needs hundreds of thousands of rounds to reach 5%."""


@dataclass(frozen=True)
class Trial:
    study: str
    loss: str
    seed: int
    variant: str
    """A method's name, or the name of a range of `qdsg`."""
    bits: int
    step: Step
    rounds: int
    ridge: bool = False
    """The strongly convex case, with the step 1/(k+1) and the plain average."""
    target: float | None = None

    @property
    def instance(self) -> Instance:
        return paper_instance(self.loss, self.seed, self.ridge)


@dataclass(frozen=True, eq=False)
class Trace:
    trial: Trial
    parameters: dict[str, float]
    saturated: int
    samples: Floats
    """A row for each sampled round, in the order of `COLUMNS`."""

    def __getitem__(self, column: str) -> Floats:
        return self.samples[:, COLUMNS.index(column)]

    def last(self, column: str = "z_worst") -> float:
        return float(self[column][-1])

    @property
    def rounds_to_target(self) -> float:
        """Infinite for a run that missed it."""
        trial = self.trial
        reached = trial.target and self.last(JUDGED_FOR_TARGET[trial.step]) <= trial.target
        return self.last("round") if reached else math.inf


def run_trial(trial: Trial) -> Trace:
    """Whatever is tuned is tuned for the figure reported: the worst node's last gap of z."""
    start = {"step_size": 1.0}
    if trial.step != "paper":
        defaults = trial.instance.stepper(_settings(trial, {})).method.parameters
        start = {"step_size": defaults["step_size"]}
    factors = {"step_size": 2.0} if trial.step == "tuned" else {}
    if trial.variant == "random":
        start["consensus_step"], factors["consensus_step"] = 64.0, 4.0

    @cache
    def traced(*values: float) -> Trace:
        return _trace(trial, dict(zip(start, values, strict=True)))

    best = descend(lambda given: traced(*given.values()).last(), start, factors)
    return traced(*best.values())


def _settings(trial: Trial, parameters: dict[str, float]) -> Settings:
    ranged = trial.variant in RANGES
    return Settings(
        method="qdsg" if ranged else trial.variant,
        range=trial.variant if ranged else "auto",
        bits=trial.bits,
        step="harmonic" if trial.ridge else "sqrt",
        param=parameters,
        seed=trial.seed,
    )


def _trace(trial: Trial, parameters: dict[str, float]) -> Trace:
    instance = trial.instance
    stepper = instance.stepper(_settings(trial, parameters))
    # Samples lie evenly on a logarithmic axis; a count of rounds is read from them to within 1%.
    # Long steps swing with a period of two rounds, so mixing odd and even ones would draw noise.
    growth = 1.01 if trial.target else 1.05
    samples, sent = [], 0
    while stepper.round < trial.rounds:
        for _ in range(stepper.round, min(int(stepper.round * growth / 2) * 2 + 2, trial.rounds)):
            messages = stepper.emit()
            sent += framed_size(len(messages[0]))
            stepper.absorb(messages)
        output = stepper.output()
        gaps = instance.gaps(output)
        sample = {
            "round": stepper.round,
            "bytes": sent * instance.messages_a_round,
            "z_worst": gaps.max(),
            "z_mean": gaps.mean(),
            "x_worst": instance.gaps(stepper.state["x"]).max(),
            "z_distance": instance.squared_distances(output).max(),
        }
        samples.append([sample[column] for column in COLUMNS])
        if trial.target and sample[JUDGED_FOR_TARGET[trial.step]] <= trial.target:
            break
    return Trace(trial, parameters, stepper.saturated, np.array(samples))
