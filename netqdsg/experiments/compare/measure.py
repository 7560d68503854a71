"""Makes one run, and keeps only its figures and its curve."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

from netqdsg.drivers.execute import execute
from netqdsg.drivers.hooks import Hooks
from netqdsg.emulation.settings import emulated_network
from netqdsg.engine.orders import Interrupted
from netqdsg.engine.outcome import Outcome
from netqdsg.errors import InputError, RunError, explain
from netqdsg.experiments.compare.entries import Entry, Jobs
from netqdsg.plan.start_point import StartPoint
from netqdsg.results.assemble import assemble
from netqdsg.results.plain_values import Records, json_safe
from netqdsg.results.report.savings import wire_bytes
from netqdsg.results.result import Result
from netqdsg.settings import Settings


class Measured(NamedTuple):
    figures: dict[str, Any]
    """Fields of a `Run`."""
    curve: Records

    @classmethod
    def nothing(cls, status: str, reason: str) -> "Measured":
        return cls({"status": status, "note": reason}, {})


def share_a_simulation(one: Entry, other: Entry) -> bool:
    """Under a barrier, links never change the estimates, unless they sway the choice of method."""
    settings = one.settings
    in_lockstep = settings.runtime == "sim" and settings.barrier != "none"
    return in_lockstep and settings.method != "auto" and one.same_but_for(other, "link")


def measure(jobs: Jobs, entries: Sequence[Entry], hooks: Hooks) -> list[Measured]:
    """The `entries` share a simulation. Raises nothing but `Interrupted`."""
    try:
        began, job = perf_counter(), jobs.solved(entries[0].topology, entries[0].settings)
        outcome = execute(job, StartPoint(secrets.token_hex(4)), hooks)
        if outcome.status == "interrupted":
            raise Interrupted
        if not outcome.checkpoint.round:
            raise RunError(outcome.failure)
        outcomes = [outcome, *(_over(outcome, each.settings) for each in entries[1:])]
        results = (assemble(each, began, {}, None) for each in outcomes)
        return [_measured(each, job.settings.target_gap) for each in results]
    except Interrupted:
        raise
    except Exception as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return [Measured.nothing(status, explain(error))] * len(entries)


def _over(outcome: Outcome, settings: Settings) -> Outcome:
    network = emulated_network(outcome.job.topology, settings)
    return replace(outcome, job=replace(outcome.job, settings=settings, network=network))


def _measured(result: Result, target_gap: float | None) -> Measured:
    curve = dict(result.records["curve"])
    predicted = curve.pop("predicted_seconds")
    if result.runtime == "sim":
        curve["seconds"] = predicted
    gap, broken = result.relative_gap, result.status in ("diverged", "failed", "split")
    reached = result.converged if target_gap is None else gap is not None and gap <= target_gap
    # That a run missed is in the table already.
    notes = [text for text in result.warnings if not text.startswith("It did not converge")]
    figures = {
        "status": result.status,
        "reached": reached and not broken,
        "rounds": result.rounds,
        "objective": result.training.loss if result.training else result.objective,
        "relative_gap": gap,
        "payload_bytes": result.bytes.payload,
        "link_bytes": result.bytes.links,
        "wire_bytes": wire_bytes(result) or result.bytes.predicted_wire,
        "seconds": curve["seconds"][-1] if len(predicted) else None,
        "note": " ".join(notes) or None,
    }
    return Measured(json_safe(figures), curve)
