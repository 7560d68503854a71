"""`timeline.json`, in the Trace Event Format that Perfetto and chrome://tracing open."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from netqdsg import __version__
from netqdsg.arrays import Floats, Ints
from netqdsg.results.folder import replacing
from netqdsg.results.result import Result
from netqdsg.results.timeline.slices import ACTIVITIES, node_numbers, slices_of

FORMAT = 1


def write_trace(path: Path, result: Result) -> None:
    """Event by event, since `json.dump` would take many times the time and the memory."""
    assert result.timeline
    about = {"format": FORMAT, "netqdsg": __version__, **asdict(result.timeline)}
    process = {"name": f"netqdsg, {result.timeline.clock} times"}
    with replacing(path) as draft, open(draft, "w", encoding="ascii", newline="") as file:
        file.write(f'{{"traceEvents":[\n{_metadata("process_name", 0, process)}')
        for part in (_tracks, _activities, _messages):
            file.writelines(f",\n{event}" for event in part(result))
        file.write(f'\n],\n"displayTimeUnit":"ms",\n"otherData":{json.dumps(about)}}}\n')


def _metadata(name: str, track: int, arguments: Mapping[str, object]) -> str:
    return json.dumps({"ph": "M", "name": name, "pid": 1, "tid": track, "ts": 0, "args": arguments})


def _tracks(result: Result) -> Iterator[str]:
    """Node i's is thread i + 1, since 0 stands for an idle processor."""
    steps, messages = result.records["steps"], result.records["messages"]
    recorded = np.zeros(result.nodes, bool)
    for names in (steps["node"], messages["sender"], messages["receiver"]):
        recorded[node_numbers(result, names)] = True
    for node in np.flatnonzero(recorded).tolist():
        yield _metadata("thread_name", node + 1, {"name": f"node {result._topology.title(node)}"})
        yield _metadata("thread_sort_index", node + 1, {"sort_index": node})


def _microseconds(seconds: Floats) -> Ints:
    """-1 where the time is unknown."""
    return np.nan_to_num(np.rint(1e6 * seconds), nan=-1).astype(int)


def _activities(result: Result) -> Iterator[str]:
    slices, messages = slices_of(result), result.records["messages"]
    start, end = _microseconds(slices.start), _microseconds(slices.end)
    columns = slices.node + 1, slices.round, slices.activity, start, end - start
    for track, round_, activity, ts, duration in zip(*(x.tolist() for x in columns), strict=True):
        yield (
            f'{{"ph":"X","name":"{ACTIVITIES[activity]}","pid":1,"tid":{track},"ts":{ts},'
            f'"dur":{duration},"args":{{"round":{round_}}}}}'
        )
    # An arrow needs a slice at each end, even after its node's last whole round.
    covered, needed = np.zeros(result.nodes, int), np.full(result.nodes, -1)
    np.maximum.at(covered, slices.node, end)
    for node, moment in (("sender", "sent"), ("receiver", "received")):
        np.maximum.at(needed, node_numbers(result, messages[node]), _microseconds(messages[moment]))
    for last in np.flatnonzero(needed >= covered).tolist():
        yield (
            f'{{"ph":"X","name":"{ACTIVITIES[0]}","pid":1,"tid":{last + 1},"ts":{covered[last]},'
            f'"dur":{needed[last] - covered[last] + 1}}}'
        )


def _messages(result: Result) -> Iterator[str]:
    """An arrow's id is its row in `messages.csv`, from 1."""
    table = result.records["messages"]
    tracks = [node_numbers(result, table[end]) + 1 for end in ("sender", "receiver")]
    moments = [_microseconds(table[moment]) for moment in ("sent", "received")]
    rows = zip(*(each.tolist() for each in (*tracks, *moments)), strict=True)
    for row, (sender, receiver, sent, received) in enumerate(rows, 1):
        if sent >= 0 and received >= 0:
            arrow = f'"name":"message","cat":"link","id":{row},"pid":1'
            yield f'{{"ph":"s",{arrow},"tid":{sender},"ts":{sent}}}'
            yield f'{{"ph":"f","bp":"e",{arrow},"tid":{receiver},"ts":{received}}}'
        elif sent >= 0 or received >= 0:
            name, track = ("not received", sender) if sent >= 0 else ("sending unknown", receiver)
            yield (
                f'{{"ph":"i","s":"t","name":"message: {name}","pid":1,"tid":{track},'
                f'"ts":{max(sent, received)},"args":{{"row":{row}}}}}'
            )
