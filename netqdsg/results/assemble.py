"""Turns what a runtime gave back into a `Result`, in the table's own units."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.emulation.model import Prediction
from netqdsg.engine.monitor import call_back
from netqdsg.engine.outcome import Outcome
from netqdsg.long_step import Abandoned, watched_by
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.registry import METHODS
from netqdsg.plan.job import Job
from netqdsg.plan.prediction import predict_run, quantizer_of
from netqdsg.plan.stage import Stage, stage_at
from netqdsg.plan.training import collected_x
from netqdsg.problem.evaluator import FINAL_BUDGET, outliers
from netqdsg.quantize.base import Float32, Unquantized
from netqdsg.results import changes, records
from netqdsg.results.advice import advice
from netqdsg.results.model_file import FittedModel, coefficient_names
from netqdsg.results.result import Bytes, Delivery, Latency, Result, Seconds, Tcp
from netqdsg.results.scoring import Scores
from netqdsg.results.training import with_last_point, with_training
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import History
from netqdsg.store.totals import (
    PACKETS_RECEIVED,
    PACKETS_RESENT,
    PACKETS_SENT,
    PAYLOAD_SENT,
    RTT,
    SENT,
    Totals,
)
from netqdsg.system import return_free_memory


@np.errstate(all="ignore")
def assemble(
    outcome: Outcome,
    began: float,
    options: dict[str, Any],
    command: str | None,
    resumed_from: int | None = None,
    watcher: Callable[[str], None] | None = None,
) -> Result:
    """`began` is when the request came, on `perf_counter`'s scale, and `watcher` may give up
    the central solve. The rest goes in as it is."""
    last, stage = outcome.checkpoint, stage_at(outcome.job, outcome.checkpoint)
    job, spec = outcome.job.among(stage.present), last.spec
    evaluator, all_there = job.evaluator, len(stage.present) == job.topology.size
    # A slice makes no copy of long vectors.
    present = slice(None) if all_there else stage.present
    scaling, history = spec.formulation.scaling, last.history
    x, z, answer = collected_x(stage, last), last.outputs, np.zeros(0)
    if not all_there:
        x, z = (changes.with_starting_points(stage, each) for each in (x, z))
    if not spec.training:
        answer = spec.formulation.consensus(z[present], outcome.status == "converged")
        x, z = scaling.coefficients(x), scaling.coefficients(z)
    objectives, scores = _objectives(job, outcome, z[present]), Scores.of(job, outcome, answer)
    objective = float(objectives.max()) if len(objectives) else None
    if evaluator and objective is not None:
        mean = float(objectives.mean()) if len(objectives) == len(stage.present) else math.nan
        if not (history.curve and history.curve[-1][0] == last.round):
            call_back(stage, last.round, x[present])
        history = replace(history, curve=list(history.curve), iterates=list(history.iterates))
        history.add_point(objective, mean, sum(last.totals.control.values()))
        at_x = objectives if np.array_equal(x, z) else _objectives(job, outcome, x[present])
        history.add_iterates(x[present], float(at_x.max()), evaluator.known_optimum)
    if spec.training:
        history = with_last_point(stage, last)
    # After Ctrl-C the user is waiting, and `resume` will fill the optimum in.
    solvable = evaluator and (outcome.status != "interrupted" or evaluator.quick_to_solve)
    reference = None
    if evaluator and solvable:
        try:
            with watched_by(lambda _: watcher("solving centrally") if watcher else None):
                reference = evaluator.reference
        except Abandoned:
            evaluator.reference = None
    marks = [last.round, *(int(at[0]) for at in history.curve)]
    prediction = (_simulated if job.no_barrier else predict_run)(stage, history, marks)
    rows = 0 if scores.fitted is None else int(scores.fitted[:, 0].sum())
    sums, test = history.rows.sum(axis=0), scores.test(job.topology.names)
    kept = sums[-1] + (outcome.summation.history.rows[:, -1].sum() if outcome.summation else 0)
    if (job.settings.runtime == "udp" or job.no_barrier) and not last.totals.recoveries:
        kept = last.totals.links[:, SENT].sum()  # Acknowledgements trail the last round.
    errors = scores.standard_errors(outcome)
    judge = evaluator if reference else None
    if stage.long_vectors:
        return_free_memory()
    parts = changes.final_parts(stage)
    names = coefficient_names(job.model, job.schema)
    result = Result(
        nodes=job.topology.size,
        edges=len(job.topology.edges),
        dimension=spec.formulation.dimension,
        rows=rows,
        method=spec.method,
        bits=_bits(stage, last),
        runtime=job.settings.runtime,
        rounds=last.round,
        converged=outcome.status in ("converged", "target"),
        status=outcome.status,
        objective=objective,
        optimum=reference.value if reference else None,
        relative_gap=judge.gap(objective) if judge and objective is not None else None,
        residual=history.rule.residual if math.isfinite(history.rule.residual) else None,
        **scores.named(scores.fitted),
        classes=job.schema.classes,
        coefficients=dict(zip(names, answer.tolist(), strict=True)),
        saturated=last.saturated,
        bytes=_bytes(last.totals, int(kept), prediction),
        seconds=Seconds(
            outcome.first_round_at - began,
            last.totals.seconds,
            prediction.seconds[last.round] if prediction else None,
        ),
        round_latency_ms=Latency(
            1e3 * history.latency_quantile(0.5),
            1e3 * history.latency_quantile(0.99),
            *(1e3 * sums[:3] / last.round).tolist(),
        ),
        tcp=_tcp(last.totals),
        recoveries=last.totals.recoveries,
        parameters=spec.tuning.parameters,
        seed=spec.tuning.seed,
        settings=options,
        command=command,
        warnings=[],
        node=np.array(job.topology.names),
        x=x,
        z=z,
        records={
            "curve": records.curve(
                history, changes.judges(outcome.job, history, judge), prediction
            ),
            "rounds": records.rounds(history),
            "latency": records.latency(history),
            "links": records.links(stage, outcome, prediction),
            "nodes": records.nodes(stage, outcome, scores.counts, objectives, test),
        },
        _topology=job.topology,
        batched=outcome.batched,
        relayed_bytes=last.totals.relayed,
        test=test,
        standard_errors=None if errors is None else dict(zip(names, errors.tolist(), strict=True)),
        delivery=_delivery(last.totals),
        masked=spec.tuning.masked,
        message_vectors=_message_vectors(stage),
        resumed_from=resumed_from,
        **changes.described(stage, parts),
    )
    if spec.training:
        quantized = not isinstance(quantizer_of(job, spec), Unquantized)
        result = with_training(result, stage, outcome, history, quantized)
    converged, warnings = advice(job, stage, outcome, result, parts, len(objectives))
    warnings += filter(None, [scores.overdispersion(outcome), *result.warnings])
    status = result.status
    if parts[1:] and status in ("converged", "target"):
        status = "split"
    elif status == "converged" and not converged:
        status = "stalled"
    model = (
        None
        if job.extensions.factory or spec.training
        else FittedModel(job.model, job.schema, answer, converged)
    )
    return replace(result, converged=converged, status=status, warnings=warnings, _model=model)


def _objectives(job: Job, outcome: Outcome, z: Floats) -> Floats:
    """The whole objective at each of the outputs that are judged."""
    if outcome.sites:
        return outcome.sites.objectives
    if not (evaluator := job.evaluator):
        return np.zeros(0)
    return evaluator.objectives(outliers(z, evaluator.affordable(FINAL_BUDGET)))


def _bits(stage: Stage, last: Checkpoint) -> int:
    """The width; or for a method that varies it, the payload's mean bits a number, rounded up."""
    method, spec = stage.method, stage.spec
    if issubclass(method, LinkMethod) and not spec.tuning.fixed_bits:
        payload, numbers = last.history.rows[:, 3].sum(), method.numbers_sent(last.state.arrays)
        if stage.job.among_peers:  # Their history may have only the leader's bytes.
            payload = last.totals.links[:, PAYLOAD_SENT].sum()
        return math.ceil(8 * payload / numbers) if payload else spec.tuning.bits
    if isinstance(quantizer := quantizer_of(stage.job, spec), Unquantized):
        return 32 if isinstance(quantizer, Float32) else 64
    return spec.tuning.bits


def _message_vectors(stage: Stage) -> int:
    method = stage.method
    # A user's `LinkMethod` may leave out any part of a message, except with no barrier.
    if issubclass(method, LinkMethod) and stage.spec.method not in METHODS:
        return int(stage.job.no_barrier)
    return 0 if method.variable_width else method.message_vectors


def _bytes(totals: Totals, kept: int, prediction: Prediction | None) -> Bytes:
    links = int(totals.links[:, SENT].sum())
    return Bytes(
        payload=int(totals.links[:, PAYLOAD_SENT].sum()),
        links=links,
        control=sum(totals.control.values()),
        control_parts=dict(totals.control),
        repeated=max(links - kept, 0),
        kernel=totals.kernel[0] if totals.kernel else None,
        predicted_wire=prediction.wire_bytes if prediction else None,
        predicted_resent=prediction.resent_bytes if prediction else None,
        wire=totals.wire or None,
    )


def _simulated(stage: Stage, history: History, marks: list[int]) -> Prediction | None:
    """With no barrier, only `sim` predicts: it has run in virtual time."""
    if not (stage.job.network and history.simulated and history.simulated[-1][0] == history.rounds):
        return None
    rounds, seconds, wire = np.array(history.simulated).T
    times, none = np.interp(marks, rounds, seconds).tolist(), np.zeros(0, int)
    return Prediction(dict(zip(marks, times, strict=True)), round(wire[-1]), 0, none, none)


def _delivery(totals: Totals) -> Delivery | None:
    if totals.deliveries is None:
        return None
    sums = totals.deliveries.sum(axis=0).astype(int).tolist()
    lost = max(sums[PACKETS_SENT] - sums[PACKETS_RECEIVED], 0)
    return Delivery(sums[PACKETS_SENT], lost, sums[PACKETS_RESENT], totals.rejected)


def _tcp(totals: Totals) -> Tcp | None:
    if not totals.kernel:
        return None
    trips = totals.links[:, RTT]
    median = 1e3 * float(np.median(trips[trips > 0])) if trips.any() else None
    return Tcp(totals.kernel[1], totals.kernel[2], median)
