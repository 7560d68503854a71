"""Adds the timeline's tables to a result, and says what they leave out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.engine.outcome import Outcome
from netqdsg.inputs.wording import counted
from netqdsg.protocol.timeline import STEP_TIMES
from netqdsg.results.plain_values import Records
from netqdsg.results.result import Result, Timeline
from netqdsg.results.timeline.held_up import held_up_by
from netqdsg.results.timeline.join import UNKNOWN, Table, messages_of, rows_of, steps_of
from netqdsg.store.timeline import Piece, most_rounds, rounds_left
from netqdsg.store.totals import SENT

_NO_TIME = (
    "Every time in the timeline is 0, since sim predicts no time for computing and no link is "
    "emulated: add --link, or measure the times with --runtime tcp."
)


def with_timeline(result: Result, outcome: Outcome) -> Result:
    job, totals = outcome.job, outcome.checkpoint.totals
    entries, names, predicted = job.entries, result.node, job.settings.runtime == "sim"
    # A resumed run may have both kinds, which share no clock.
    pieces = [piece for piece in totals.timeline if piece.predicted == predicted]
    messages = messages_of(pieces, entries, totals.links[entries.links, SENT])
    steps, (senders, receivers) = steps_of(pieces), entries.ends[messages["link"]].T
    unlisted = max(result.bytes.links - int(messages["size"].sum()), 0)
    cut = not rounds_left(entries, totals.timeline) and unlisted > 0
    sent, received = messages["sent"] != UNKNOWN, messages["received"] != UNKNOWN
    timeline = Timeline(
        clock="predicted" if predicted else "measured",
        messages=int((sent | received).sum()),
        not_received=int((sent & ~received).sum()),
        unlisted_bytes=unlisted,
        left_out=_left_out(result, most_rounds(entries) if cut else None, unlisted),
        clock_error_ms=1e3 * max((piece.clock_error for piece in pieces), default=0.0),
        held_up_by=held_up_by(job, messages, steps),
    )
    in_order = rows_of(steps, np.lexsort((steps["node"], steps["round"], steps["began"])))
    records = {
        "messages": {
            "round": messages["round"],
            "sender": names[senders],
            "receiver": names[receivers],
            "bytes": messages["size"],
            "sent": _seconds(messages["sent"]),
            "received": _seconds(messages["received"]),
        },
        "steps": {"round": in_order["round"], "node": names[in_order["node"]]}
        | {name: _seconds(in_order[name]) for name in STEP_TIMES},
        "nodes": result.records["nodes"] | _clocks(pieces, steps, len(names)),
    }
    timeless = predicted and not (job.network or job.no_barrier)
    warnings = [timeline.left_out if cut else None, _NO_TIME if timeless else None]
    return replace(
        result,
        timeline=timeline,
        records=result.records | records,
        warnings=[*result.warnings, *filter(None, warnings)],
    )


def _seconds(microseconds: Ints) -> Floats:
    return np.where(microseconds == UNKNOWN, np.nan, microseconds / 1e6)


def _clocks(pieces: Sequence[Piece], steps: Table, nodes: int) -> Records:
    """Those of each node's worker, as last estimated."""
    latest = np.full(nodes, -1)
    np.maximum.at(latest, steps["node"], steps["piece"])
    clocks = [*((x.clock_offset, 1e3 * x.clock_error) for x in pieces), (np.nan, np.nan)]
    offsets, errors = np.array(clocks)[latest].T
    return {"clock_offset_seconds": offsets, "clock_error_ms": errors}


def _left_out(result: Result, limit: int | None, unlisted: int) -> str | None:
    if not unlisted:
        return None
    text = f"The timeline leaves out {unlisted:,} of the {result.bytes.links:,} bytes on links"
    if limit == 0:
        return f"{text}: it has no room for even one round of so large a network."
    if limit:
        return f"{text}: on this network it has room for the first {counted(limit, 'round')}."
    resumed = result.resumed_from is not None
    causes = {
        "rounds before a resume that were not recorded on this clock": resumed,
        "what a lost worker had not yet reported": result.recoveries,
    }
    found = " or ".join(cause for cause, possible in causes.items() if possible)
    return f"{text}: {found}." if found else f"{text}."
