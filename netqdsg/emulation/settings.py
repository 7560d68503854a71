"""What each link is like: from `--link`, a topology's attributes, or distance."""

import math
from dataclasses import astuple, dataclass, replace
from functools import cache, partial

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.lora import LARGEST_PAYLOAD, bit_rate
from netqdsg.errors import InputError, listing, unknown
from netqdsg.graph.quantities import LINK_QUANTITIES, LINK_SWITCHES, quantity
from netqdsg.graph.topology import Topology
from netqdsg.settings import Settings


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

_FIBRE_SECONDS_PER_KM = 5e-6
_EARTH_RADIUS_KM = 6371.0


def parse_link(spec: str, base: Link | None = None) -> Link:
    """A preset, settings such as `delay=20ms,rate=1Mbit`, or a preset and then changes to it."""
    link, changes, has_preset = base or Link(), dict[str, float](), False
    for part in filter(None, map(str.strip, spec.split(","))):
        key, equals, value = part.partition("=")
        key = key.strip().lower()
        if key in LINK_SWITCHES and not equals:
            changes[key] = 1.0
        elif not equals:
            if key not in PRESETS:
                raise unknown(
                    "link preset", part, [*PRESETS, *LINK_SWITCHES, "delay=20ms,rate=1Mbit"]
                )
            if has_preset or changes.keys() - set(LINK_SWITCHES):
                raise InputError(f"The preset {key} would undo what comes before it: put it first.")
            link, has_preset = PRESETS[key], True
        elif key not in LINK_QUANTITIES:
            raise unknown("link setting", key, map("=".join, LINK_QUANTITIES.items()))
        else:
            changes[key] = quantity(key, value)
    return _changed(link, changes)


def _changed(link: Link, changes: dict[str, float]) -> Link:
    """A spreading factor brings its own rate and largest packet, unless they are given too."""
    if sf := changes.get("sf"):
        largest = LARGEST_PAYLOAD[int(sf)]
        chosen = link.mtu != LARGEST_PAYLOAD.get(int(link.sf))
        link = replace(link, rate=bit_rate(sf), mtu=min(link.mtu, largest) if chosen else largest)
    return replace(link, **changes | ({"sf": 0.0} if "rate" in changes else {}))


@dataclass(frozen=True, eq=False)
class Network:
    links: Floats
    """The fields of a `Link` for each edge."""
    edges: Ints
    slow: Floats
    """The seconds that each node adds to a round."""
    coordinator: Floats | None
    notes: tuple[str, ...] = ()
    """What `--link topology` did not find, or did not use."""


def emulated_network(topology: Topology, settings: Settings) -> Network | None:
    """None unless the user asked for emulation. A file's own settings win over `--link`."""
    if settings.link is None and settings.coordinator_link is None and not settings.slow:
        return None
    parts = [part.strip() for part in (settings.link or "").split(",")]
    words = {"topology", "distance"}
    base = parse_link(",".join(part for part in parts if part.lower() not in words))
    links = np.tile(astuple(base), (len(topology.edges), 1))
    sources = words & set(map(str.lower, parts))
    if "distance" in sources:
        links[:, 0] += _kilometres(topology) * _FIBRE_SECONDS_PER_KM
    slow = np.zeros(topology.size)
    if settings.link is not None:
        if topology.setting_fault:
            raise InputError(topology.setting_fault)
        _apply_attributes(links, topology)
        for node, attributes in topology.node_attributes.items():
            slow[node] = quantity("slow", attributes.get("slow", 0), bare_numbers=True)
    for spec in settings.slow:
        name, equals, value = spec.rpartition("=")
        if not equals:
            raise InputError(f"--slow {spec} names no node: write it as {topology.names[0]}=5ms.")
        slow[topology.number(name)] = quantity("slow", value)
    control = settings.coordinator_link
    coordinator = None if control is None else np.array(astuple(parse_link(control)))
    notes = _notes(topology, "distance" in sources) if "topology" in sources else ()
    return Network(links, topology.edges, slow, coordinator, notes)


def _notes(topology: Topology, uses_km: bool) -> tuple[str, ...]:
    used = {"link", *LINK_QUANTITIES, *(["km"] if uses_km else [])}
    rows = topology.edge_attributes.values()
    total, having = len(topology.edges), [row for row in rows if not used.isdisjoint(row)]
    lacking = {"settings": total - len(having)} | {
        key: sum(key not in row and "link" not in row for row in having)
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


def _apply_attributes(links: Floats, topology: Topology) -> None:
    # Large files repeat a few values, so each is read once.
    read = cache(partial(quantity, bare_numbers=True))
    columns = {name: place for place, name in enumerate(vars(Link()))}
    for edge, attributes in topology.edge_attributes.items():
        try:
            if "link" in attributes:
                link = parse_link(str(attributes["link"]), Link(*links[edge]))
                links[edge] = list(vars(link).values())
            changes = {key: read(key, value) for key, value in attributes.items() if key in columns}
            if "sf" in changes or ("rate" in changes and links[edge, columns["sf"]]):
                links[edge] = list(vars(_changed(Link(*links[edge]), changes)).values())
            else:
                for key, number in changes.items():
                    links[edge, columns[key]] = number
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
