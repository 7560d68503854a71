"""The report of one run, made from its `Result` alone."""

from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.results import words
from netqdsg.results.convergence import EVENT_MARKS, event_rounds, label, measure
from netqdsg.results.report import links, run_figures
from netqdsg.results.report.changes import Changes
from netqdsg.results.report.delivery import LinkDelivery
from netqdsg.results.report.page import write_page
from netqdsg.results.report.savings import savings
from netqdsg.results.report.timeline import TimelineFigure
from netqdsg.results.report.traffic import directions, has_no_barrier
from netqdsg.results.result import Result
from netqdsg.results.style import COLOURS, styled

_MOST_COEFFICIENTS = _MOST_NODES = 24
_CONTROL_PARTS = {
    "setup": "Set-up",
    "barrier": "Barrier",
    "monitoring": "Monitoring",
    "checkpoints": "Checkpoints",
    "relay": "Relaying",
    "timeline": "Timeline",
    "tls": "TLS",
}


@np.errstate(all="ignore")
def write_run_report(folder: Path, result: Result) -> Path:
    emulated = links.EmulatedLinks.of(result)
    changes, delivery = Changes.of(result), LinkDelivery.of(result)
    maps = _maps(result, emulated, delivery)
    curve = result.records["curve"]
    judged = np.isfinite(curve["worst_objective"])
    with styled():
        timeline = TimelineFigure.of(result)
        figures = {
            "convergence": run_figures.convergence(result),
            "network": run_figures.network(result, changes, *maps[0]),
            "delivery": run_figures.network(result, changes, *maps[1]) if maps[1:] else None,
            "latency": run_figures.latency_distribution(result),
            "by_round": run_figures.time_by_round(result),
        }
    return write_page(
        folder,
        "run.html",
        r=result,
        title=label(result),
        sentence=words.sentence(result),
        figures=figures,
        curve_column=measure([result])[0],
        has_mean_curve=run_figures.has_mean_curve(result),
        judged_all=bool(np.isfinite(curve["mean_objective"]).sum() >= judged.sum()),
        coloured_by=maps[0][1],
        no_barrier=has_no_barrier(result),
        one_way_links=int((directions(result) == 1).sum()),
        changes=changes,
        timeline=timeline,
        event_marks={name: EVENT_MARKS[name][1:] for name in event_rounds(result)},
        delivery=delivery,
        worst_links=delivery.worst_links(result) if delivery else [],
        worst_node=_worst_node(result),
        against_shipping=words.against_shipping(result),
        savings=savings(result, emulated),
        byte_parts=_byte_parts(result),
        time_parts=_time_parts(result),
        channels=links.channels(result),
        emulated=emulated is not None,
        slowest_links=links.slowest_links(result, emulated),
        slowest_nodes=links.slowest_nodes(result, emulated),
        coefficients=_coefficients(result),
        held_out=result.test and words.held_out(result.test),
        node_scores=_node_scores(result),
    )


def _maps(
    result: Result, emulated: links.EmulatedLinks | None, delivery: LinkDelivery | None
) -> list[tuple[Floats | None, str]]:
    """The links' colours and their name, for one map or two."""
    maps = [links.link_colours(result, emulated)]
    # Where the model gives all links one loss, its predictions differ only by chance.
    if delivery and (delivery.basis != "predicted" or (emulated and np.ptp(emulated.loss))):
        maps.append(delivery.colours(result))
    return [each for each in maps if each[0] is not None] or maps[:1]


def _worst_node(result: Result) -> str | None:
    present = np.flatnonzero(result._present_rows)
    objectives = result.records["nodes"]["objective"][present]
    if not np.isfinite(objectives).all():
        return None
    return result._topology.title(int(present[objectives.argmax()]))


def _byte_parts(result: Result) -> list[tuple[str, float, str]]:
    sent = result.bytes
    around = "Scales and framing"
    if result.runtime == "udp":
        around = "Scales, envelopes, acknowledgements and repeats"
    elif has_no_barrier(result):
        around = "Scales, acknowledgements and framing"
    amounts = {"Payload": sent.payload, around: sent.links - sent.payload}
    amounts |= {_CONTROL_PARTS.get(name, name): each for name, each in sent.control_parts.items()}
    colours = (
        COLOURS[0],
        COLOURS[5],
        COLOURS[-1],
        *COLOURS[2:5],
        COLOURS[1],
        "#F0E442",
        COLOURS[6],
    )
    parts = zip(amounts.items(), colours, strict=False)
    return [(name, amount, colour) for (name, amount), colour in parts if amount]


def _time_parts(result: Result) -> list[tuple[str, float, str]]:
    """In seconds over the whole run, at the mean node."""
    # No node of a simulation waits: the time goes to the other nodes, and to the links.
    waiting = "Simulating the rest" if result.runtime == "sim" else "Waiting for neighbours"
    names = ("Computing", waiting, "Waiting for the coordinator")
    parts = [
        (name, getattr(result.round_latency_ms, part) * result.rounds / 1e3, colour)
        for name, (part, colour) in zip(names, run_figures.TIME_PARTS.items(), strict=True)
    ]
    rest = result.seconds.rounds - sum(seconds for _, seconds, _ in parts)
    parts.append(("Between rounds: monitoring, saving, recovery", rest, COLOURS[3]))
    parts.insert(0, ("Start-up", result.seconds.startup, COLOURS[-1]))
    return [part for part in parts if part[1] > 0]


def _coefficients(result: Result) -> list[dict[str, Any]]:
    """All of a few, or the largest of many."""
    names, means = list(result.coefficients), np.array(list(result.coefficients.values()), float)
    columns = np.arange(len(names))
    if len(names) > _MOST_COEFFICIENTS:
        columns = np.argsort(-np.abs(means), kind="stable")[:_MOST_COEFFICIENTS]
    spreads = np.ptp(result.z[:, columns][result._present_rows], axis=0)
    return [
        {"name": names[column], "mean": means[column], "spread": spread}
        for column, spread in zip(columns, spreads, strict=True)
    ]


def _node_scores(result: Result) -> list[dict[str, Any]]:
    """The nodes whose held-out rows are predicted worst. Those without a score come last."""
    if not (result.test and result.test.nodes):
        return []
    nodes = result.records["nodes"]
    scores = nodes["test_r2" if "test_r2" in nodes else "test_accuracy"]
    present = result._present_rows
    return [
        {
            "node": result._topology.title(node),
            "present": present[node],
            "fitted": nodes["rows"][node],
            "rows": nodes["test_rows"][node],
            "score": scores[node],
        }
        for node in np.argsort(scores, kind="stable")[:_MOST_NODES].tolist()
    ]
