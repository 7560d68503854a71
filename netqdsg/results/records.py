"""A run's measurements as tables."""

from collections.abc import Iterable

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.model import Prediction
from netqdsg.engine.outcome import Outcome
from netqdsg.plan.link_use import message_counts
from netqdsg.plan.stage import Stage
from netqdsg.problem.evaluator import Evaluator
from netqdsg.problem.scores import score_name
from netqdsg.protocol.messages import NO_HOST
from netqdsg.results.changes import Judges
from netqdsg.results.plain_values import Records
from netqdsg.results.result import HeldOut
from netqdsg.store.history import CURVE_COLUMNS, History
from netqdsg.store.totals import (
    AGE,
    MESSAGES,
    PACKETS_RECEIVED,
    PACKETS_RESENT,
    PACKETS_SENT,
    PAYLOAD_SENT,
    RECEIVED,
    RTT,
    SENT,
    STEPS,
    WAIT,
)


def curve(history: History, judge_at: Judges, prediction: Prediction | None) -> Records:
    points = np.array(history.curve, dtype=float).reshape(-1, len(CURVE_COLUMNS))
    rounds, worst, mean, link_bytes, control_bytes, seconds = points.T
    predicted = [prediction.seconds[int(round_)] if prediction else None for round_ in rounds]
    judges = list(map(judge_at, rounds.astype(int).tolist()))
    sampled = {each[0]: each[1:] for each in history.iterates}
    iterates = [sampled.get(round_, np.full(3, np.nan)) for round_ in rounds]

    def gaps(values: Iterable[float]) -> Floats:
        pairs = zip(judges, values, strict=True)
        return np.array([judge and judge.gap(value) for judge, value in pairs], dtype=float)

    return {
        "round": rounds.astype(int),
        "worst_objective": worst,
        "mean_objective": mean,
        "worst_gap": gaps(worst),
        "mean_gap": gaps(mean),
        "link_bytes": link_bytes.astype(int),
        "control_bytes": control_bytes.astype(int),
        "seconds": seconds,
        "predicted_seconds": np.array(predicted, dtype=float),
        "last_gap": gaps(each[0] for each in iterates),
        "distance": np.array(list(map(_distance, iterates, judges)), float),
        "consensus": np.array([each[1] for each in iterates], float),
    }


def _distance(iterates: Floats, judge: Evaluator | None) -> float:
    _, consensus, distance, *mean = iterates.tolist()
    if mean and judge and judge.reference:
        distance = consensus + np.square(mean - judge.reference.coefficients).sum()
    return float(distance)


def rounds(history: History) -> Records:
    """A row for each round, or for each run of rounds once there are many."""
    first = np.arange(len(history.rows)) * history.width
    counts = np.minimum(history.width, history.rounds - first)
    compute, neighbours, barrier = (1e3 * history.rows[:, :3] / counts[:, None]).T
    return {
        "round": first,
        "rounds": counts,
        "latency_ms": compute + neighbours + barrier,
        "compute_ms": compute,
        "neighbours_ms": neighbours,
        "barrier_ms": barrier,
        "payload_bytes": history.rows[:, 3].astype(int),
        "link_bytes": history.rows[:, 4].astype(int),
    }


def latency(history: History) -> Records:
    seconds, counts = history.latencies()
    return {"latency_ms": 1e3 * seconds, "rounds": counts}


def links(stage: Stage, outcome: Outcome, prediction: Prediction | None) -> Records:
    """A row for each direction of each link."""
    job, totals, entries = stage.job, outcome.checkpoint.totals, stage.job.entries
    names, real, (senders, receivers) = np.array(job.topology.names), entries.links, entries.ends.T
    sending, receiving = totals.links[real], totals.links[entries.reverse[real]]
    channel = np.full(len(senders), "array" if job.settings.runtime == "sim" else "memory", "U6")
    if job.settings.runtime == "udp":
        channel[:] = "udp"
    elif job.settings.runtime == "tcp" and not job.settings.multiplex:
        channel[:] = "socket"
    elif job.settings.runtime == "tcp" and outcome.hosts is not None:
        channel[outcome.hosts[senders] != outcome.hosts[receivers]] = "trunk"
    if outcome.hosts is not None:
        for one, other in outcome.indirect:
            between = (outcome.hosts[senders] == one) & (outcome.hosts[receivers] == other)
            channel[between] = "memory" if one == other else "relay"
    waited = receiving[:, WAIT] / np.maximum(totals.nodes[receivers, 0], 1)
    trips = sending[:, RTT]
    columns = {
        "sender": names[senders],
        "receiver": names[receivers],
        "channel": channel,
        "payload_bytes": sending[:, PAYLOAD_SENT].astype(int),
        "sent_bytes": sending[:, SENT].astype(int),
        "received_bytes": receiving[:, RECEIVED].astype(int),
        "wait_ms": 1e3 * waited,
        "rtt_ms": np.where(trips > 0, 1e3 * trips, np.nan),
    }
    if not job.no_barrier:
        columns["messages"] = message_counts(stage)[entries.reverse_links]
    if totals.deliveries is not None:
        out, in_ = totals.deliveries[real], totals.deliveries[entries.reverse[real]]
        sent, steps = out[:, PACKETS_SENT], in_[:, STEPS]
        if job.no_barrier:
            messages = out[:, MESSAGES] if job.settings.runtime == "udp" else sent
            columns["messages"] = messages.astype(int)
        lost = (sent - in_[:, PACKETS_RECEIVED]).clip(0)
        columns |= {
            "packets": sent.astype(int),
            "lost": lost.astype(int),
            "loss": np.where(sent > 0, lost / sent.clip(1), np.nan),
            "retransmissions": out[:, PACKETS_RESENT].astype(int),
            "staleness": in_[:, AGE] / steps.clip(1),
        }
    elif prediction and prediction.resent_packets.any():
        # The prediction's row (i, j) is the way from j to i.
        back = entries.reverse_links
        columns["predicted_packets"] = prediction.packets[back]
        columns["predicted_retransmissions"] = prediction.resent_packets[back]
    return columns


def nodes(
    stage: Stage, outcome: Outcome, counts: Ints | None, objectives: Floats, test: HeldOut | None
) -> Records:
    job, changed = stage.job, bool(stage.job.events or stage.happened)
    topology, totals = job.topology, outcome.checkpoint.totals.nodes
    compute, neighbours, barrier = (1e3 * totals[:, 1:] / np.maximum(totals[:, :1], 1)).T
    unknown = np.full(topology.size, np.nan)
    judged, hosts = unknown.copy(), unknown if outcome.hosts is None else outcome.hosts
    if (hosts == NO_HOST).any():
        hosts = np.where(hosts == NO_HOST, np.nan, hosts)
    if len(objectives) == len(stage.present):
        judged[stage.present] = objectives
    columns = {
        "node": np.array(topology.names),
        "label": np.array(topology.labels or topology.names),
        "worker": hosts,
        "rows": unknown if counts is None else counts,
        "objective": judged,
        "compute_ms": compute,
        "neighbours_ms": neighbours,
        "barrier_ms": barrier,
    }
    if changed:
        columns["present"] = np.isin(np.arange(topology.size), stage.present).astype(int)
    if changed or job.no_barrier:
        columns["steps"] = totals[:, 0].astype(int)
    if outcome.sites:
        columns["rows_read"] = outcome.sites.rows_read
    if test and test.nodes:
        for key, kind in (("rows", int), (score_name(job.model), float)):
            columns[f"test_{key}"] = np.array([each[key] for each in test.nodes.values()], kind)
    return columns
