"""What each link is like: from `--link`, a topology's attributes, distance, or a trace."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.lora import LARGEST_PAYLOAD, bit_rate
from netqdsg.errors import InputError, listing, unknown
from netqdsg.graph.quantities import (
    LINK_QUANTITIES,
    LINK_SWITCHES,
    quantity,
    spec_parts,
    trace_path,
)
from netqdsg.graph.topology import Topology
from netqdsg.graph.traces import Series, Trace, longest_wait
from netqdsg.settings import Settings
from netqdsg.units import duration


@dataclass(frozen=True)
class Link:
    """One way, in seconds, bits a second and bytes."""

    delay: float = 0.0
    jitter: float = 0.0
    rate: float = math.inf
    loss: float = 0.0
    header: float = 0.0
    mtu: float = 1448.0
    """The most bytes of a message that one packet carries."""
    sf: float = 0.0
    """LoRa's spreading factor. With 0, which an explicit rate sets, airtime follows `rate`."""
    duty: float = 1.0
    """The share of time for which the sending node may be on the air, over all its links."""
    broadcast: float = 0.0
    """1 if one transmission reaches all the sender's neighbours on such links."""
    cubic: float = 0.0
    """1 if TCP's window shrinks at each loss, as CUBIC's does and BBR's does not."""
    rate_trace: float = 0.0
    """The number, from 1, of the trace that the rate follows. `rate` then holds its mean."""
    delay_trace: float = 0.0
    loss_trace: float = 0.0
    up_trace: float = 0.0
    """The same for a trace that is 0 while the link loses everything, and otherwise 1."""

    @property
    def radio(self) -> bool:
        """Whether it shares its sender's one radio with that node's other links."""
        return bool(self.sf or self.duty < 1 or self.broadcast)


PRESETS = {
    "lan": Link(0.0002, 0.00005, 1e9, 0.0, 66),
    "wan": Link(0.020, 0.002, 100e6, 0.0005, 66),
    "lte": Link(0.035, 0.010, 10e6, 0.002, 52),
    "satellite": Link(0.300, 0.015, 2e6, 0.005, 52),
    "lora": Link(0.015, 0.002, bit_rate(7), 0.02, 13, LARGEST_PAYLOAD[7], sf=7, duty=0.01),
}

_COLUMNS = {name: place for place, name in enumerate(vars(Link()))}
_TRACE_COLUMNS = [place for name, place in _COLUMNS.items() if name.endswith("_trace")]
_FIBRE_SECONDS_PER_KM = 5e-6
_EARTH_RADIUS_KM = 6371.0


class TraceFiles:
    """Reads each file once, and numbers its traces."""

    def __init__(self) -> None:
        self.traces: list[Trace] = []
        self.notes: list[str] = []
        self._changes: dict[str, dict[str, float]] = {}

    def added_to(self, changes: dict[str, float], path: str) -> dict[str, float]:
        """The changes to a `Link`, with those that make it follow this file."""
        if path not in self._changes:
            self._changes[path] = self._read(path)
        for key in changes.keys() & self._changes[path].keys() & LINK_QUANTITIES.keys():
            raise InputError(
                f"The trace {path} gives the {key}, and so does another setting of the same link: "
                "leave one out."
            )
        return changes | self._changes[path]

    def _read(self, path: str) -> dict[str, float]:
        from netqdsg.inputs.traces import read_trace

        if not path:
            raise InputError("trace= names no file: give one, as in trace=lte.down.")
        traces, notes = read_trace(Path(path).expanduser())
        self.notes += notes
        changes = {key: trace.mean for key, trace in traces.items() if key != "up"}
        for key, trace in traces.items():
            self.traces.append(trace)
            changes[f"{key}_trace"] = len(self.traces)
        return changes


def parse_link(spec: str, base: Link | None = None, files: TraceFiles | None = None) -> Link:
    """A preset, settings such as `delay=20ms,rate=1Mbit`, or a preset and then changes to it."""
    link, changes, has_preset = base or Link(), dict[str, float](), False
    paths = []
    for part in spec_parts(spec):
        key, equals, value = part.partition("=")
        key = key.strip().lower()
        if key in LINK_SWITCHES and not equals:
            changes[key] = 1.0
        elif (path := trace_path(part)) is not None:
            paths.append(path)
        elif not equals:
            if key not in PRESETS:
                examples = ["delay=20ms,rate=1Mbit", "trace=FILE"]
                raise unknown("link preset", part, [*PRESETS, *LINK_SWITCHES, *examples])
            if has_preset or paths or changes.keys() - set(LINK_SWITCHES):
                raise InputError(f"The preset {key} would undo what comes before it: put it first.")
            link, has_preset = PRESETS[key], True
        elif key not in LINK_QUANTITIES:
            examples = [*map("=".join, LINK_QUANTITIES.items()), "trace=FILE"]
            raise unknown("link setting", key, examples)
        else:
            changes[key] = quantity(key, value)
    for path in paths:
        changes = (files or TraceFiles()).added_to(changes, path)
    return _changed(link, changes)


def _changed(link: Link, changes: dict[str, float]) -> Link:
    """A spreading factor brings its own rate and largest packet, unless they are given too.

    A setting takes the place of the trace that it followed.
    """
    ended = {f"{key}_trace": 0.0 for key in ("rate", "delay", "loss") if key in changes}
    changes = ended | ({"up_trace": 0.0} if "loss" in changes else {}) | changes
    if sf := changes.get("sf"):
        largest = LARGEST_PAYLOAD[int(sf)]
        chosen = link.mtu != LARGEST_PAYLOAD.get(int(link.sf))
        link = replace(link, rate=bit_rate(sf), mtu=min(link.mtu, largest) if chosen else largest)
    link = replace(link, **changes | ({"sf": 0.0} if "rate" in changes else {}))
    if link.radio and (link.rate_trace or link.delay_trace or link.loss_trace):
        raise InputError(
            "A trace gives each link a queue of its own, and a radio's links share one: leave out "
            "the trace, or else lora, sf, duty and broadcast."
        )
    return link


@dataclass(frozen=True, eq=False)
class Network:
    links: Floats
    """The fields of a `Link` for each edge."""
    edges: Ints
    slow: Floats
    """The seconds that each node adds to a round."""
    coordinator: Floats | None
    notes: tuple[str, ...] = ()
    """What `--link topology` did not find, and what a topology or a trace has that is not used."""
    traces: Sequence[Trace] = ()

    def traces_of(self, links: Floats) -> list[Trace | None]:
        """`traces`, with None for those that neither these links nor the coordinator's follow."""
        if not self.traces:
            return []
        rows = np.vstack([each for each in (links, self.coordinator) if each is not None])
        used = set(rows[:, _TRACE_COLUMNS].ravel().tolist())
        return [each if number in used else None for number, each in enumerate(self.traces, 1)]

    def longest_wait(self, links: Floats | None, size: float = 0) -> float:
        """The most seconds that the traces of these links can take to let so many bytes go."""
        if links is None or not self.traces:
            return 0.0
        waits = [
            longest_wait(self.traces[int(number) - 1], amount)
            for column, amount in (("rate_trace", 8 * size), ("up_trace", 0))
            for number in np.unique(links[..., _COLUMNS[column]])
            if number
        ]
        return max(waits, default=0.0)

    def at_their_worst(self, links: Floats) -> Floats:
        """These links with no traces, and the greatest delay and loss that those reach."""
        worst = links.copy()
        for number, trace in enumerate(self.traces, 1):
            excess = trace.values.max() - trace.mean if isinstance(trace, Series) else 0.0
            for key in ("delay", "loss"):
                following = links[..., _COLUMNS[f"{key}_trace"]] == number
                worst[..., _COLUMNS[key]] += following * excess
        worst[..., _TRACE_COLUMNS] = 0
        return worst


def emulated_network(topology: Topology, settings: Settings) -> Network | None:
    """None unless the user asked for emulation. A file's own settings win over `--link`."""
    if settings.link is None and settings.coordinator_link is None and not settings.slow:
        return None
    parts, files = spec_parts(settings.link or ""), TraceFiles()
    words = {"topology", "distance"}
    base = parse_link(",".join(part for part in parts if part.lower() not in words), None, files)
    links = np.tile(astuple(base), (len(topology.edges), 1))
    sources = words & set(map(str.lower, parts))
    if "distance" in sources:
        links[:, 0] += _kilometres(topology) * _FIBRE_SECONDS_PER_KM
    slow = np.zeros(topology.size)
    if settings.link is not None:
        if topology.setting_fault:
            raise InputError(topology.setting_fault)
        _apply_attributes(links, topology, files)
        for node, attributes in topology.node_attributes.items():
            slow[node] = quantity("slow", attributes.get("slow", 0), bare_numbers=True)
    for spec in settings.slow:
        name, equals, value = spec.rpartition("=")
        if not equals:
            raise InputError(f"--slow {spec} names no node: write it as {topology.names[0]}=5ms.")
        slow[topology.number(name)] = quantity("slow", value)
    control = settings.coordinator_link
    coordinator = None if control is None else np.array(astuple(parse_link(control, None, files)))
    notes = _notes(topology, "distance" in sources) if "topology" in sources else ()
    network = Network(links, topology.edges, slow, coordinator, notes, files.traces)
    if settings.round_timeout and (outage := network.longest_wait(links)) > settings.round_timeout:
        files.notes.append(
            f"A trace delivers nothing for {duration(outage)}, which will pass for a fault: "
            "raise --round-timeout, or leave it out."
        )
    return replace(network, notes=(*notes, *files.notes))


def _notes(topology: Topology, uses_km: bool) -> tuple[str, ...]:
    used = {"link", "trace", *LINK_QUANTITIES, *(["km"] if uses_km else [])}
    rows = topology.edge_attributes.values()
    total, having = len(topology.edges), [row for row in rows if not used.isdisjoint(row)]
    lacking = {"settings": total - len(having)} | {
        key: sum(row.keys().isdisjoint((key, "link", "trace")) for row in having)
        for key in LINK_QUANTITIES
        if any(key in row for row in having)
    }
    gaps = [f"no {key} on {count:,}" for key, count in lacking.items() if count]
    notes = []
    if not having:
        notes.append(
            "--link topology found no link with settings: give the links a delay, jitter, rate "
            "or loss."
        )
    elif gaps:
        notes.append(f"--link topology found {', '.join(gaps)} of the {total:,} links.")
    if unused := sorted(set(topology.other_attributes).union(*rows) - used):
        hint = " --link distance turns 'km' into a delay." if "km" in unused else ""
        notes.append(f"--link topology does not use the links' {listing(unused, 16)}.{hint}")
    return tuple(notes)


def _apply_attributes(links: Floats, topology: Topology, files: TraceFiles) -> None:
    # Large files repeat a few values, so each is read once.
    read = cache(partial(quantity, bare_numbers=True))
    for edge, attributes in topology.edge_attributes.items():
        try:
            if "link" in attributes:
                link = parse_link(str(attributes["link"]), Link(*links[edge]), files)
                links[edge] = list(vars(link).values())
            changes = {k: read(k, value) for k, value in attributes.items() if k in _COLUMNS}
            if "trace" in attributes:
                changes = files.added_to(changes, str(attributes["trace"]))
            was_lora = "rate" in changes and links[edge, _COLUMNS["sf"]]
            if files.traces or "sf" in changes or was_lora:
                links[edge] = list(vars(_changed(Link(*links[edge]), changes)).values())
            else:
                for key, number in changes.items():
                    links[edge, _COLUMNS[key]] = number
        except InputError as error:
            ends = " to ".join(map(topology.title, topology.edges[edge]))
            raise InputError(f"On the link from {ends}: {error}") from None


def _kilometres(topology: Topology) -> Floats:
    lengths = np.full(len(topology.edges), np.nan)
    if topology.positions is not None:
        one, other = (topology.positions[topology.edges[:, end]] for end in (0, 1))
        lengths = _great_circle(one, other) if topology.geographic else np.hypot(*(one - other).T)
    for edge, attributes in topology.edge_attributes.items():
        if "km" in attributes:
            try:
                lengths[edge] = float(attributes["km"])
            except ValueError:
                raise InputError(f"km={attributes['km']} is not a length: try km=120.") from None
    known = lengths >= 0
    if len(lengths) and not known.any():
        raise InputError(
            f"--link distance needs coordinates or lengths, which {listing(topology.names, 3)} "
            "lack: give a delay instead, as in --link delay=20ms."
        )
    return np.where(known, lengths, np.median(lengths[known]) if known.any() else 0.0)


def _great_circle(one: Floats, other: Floats) -> Floats:
    one, other = np.radians(one), np.radians(other)
    across, along = np.square(np.sin((one - other) / 2)).T
    chord = along + np.cos(one[:, 1]) * np.cos(other[:, 1]) * across
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(chord)))
