"""When a message arrives. Emulation and prediction share this model, and it reads no clock."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.packets import LinkColumns, Losses, Packets
from netqdsg.emulation.radio import Radios
from netqdsg.emulation.repair import tcp_waits, udp_waits, window_seconds
from netqdsg.emulation.replay import NO_TRACES, Traces
from netqdsg.noise import Noise, Purpose

# An `Arrived` or a `Release` frame, in rounds 256 to 65,535.
BARRIER_MESSAGE_SIZE = 6


@dataclass(frozen=True, eq=False)
class Transit:
    """One message on each link."""

    sending: Floats
    """The seconds for which it occupies the link. `Radios` adds a radio's turns and silences."""
    flight: Floats
    """The seconds from then until it has arrived whole."""
    wire: Floats
    """Bytes, with headers and retransmissions."""
    resent: Floats
    resent_packets: Floats
    packets: Packets
    losses: Losses | None


class LinkModel:
    """Delay, jitter, rate and loss on many links at once, with seeded draws.

    Args:
        links: A row of `Link` fields for each direction.
        streams: Numbers them, for their draws.
        seed: Of the draws.
        followed: Whether a link's next message is sent without waiting for this one to arrive.
        datagrams: Whether the links that are no radios carry UDP, and not TCP.
        traces: Those that the links follow.
    """

    def __init__(
        self,
        links: Floats,
        streams: Ints,
        seed: int,
        followed: bool | NDArray[np.bool_] = False,
        datagrams: bool = False,
        traces: Traces = NO_TRACES,
    ) -> None:
        self.links = LinkColumns.of(links)
        self.replay = traces.replay(self.links)
        self._rows, self._streams, self._seed, self._traces = links, streams, seed, traces
        self._followed, self._datagrams = np.broadcast_to(followed, len(streams)), datagrams
        self._jitter_noise = Noise(seed, Purpose.JITTER, streams)
        self._loss_noise = Noise(seed, Purpose.LOSS, streams)
        self._jittery, self._lossy = bool(self.links.jitter.any()), bool(self.links.loss.any())
        self._all_radios = bool(self.links.radio.all())
        self._windowed = bool(self.links.cubic.any()) and not datagrams
        self._last: tuple[int | bytes, Transit] | None = None

    def only(self, row: int) -> "LinkModel":
        """The model of one of its links, with the same draws."""
        links, streams, followed = self._rows[[row]], self._streams[[row]], self._followed[[row]]
        return LinkModel(links, streams, self._seed, followed, self._datagrams, self._traces)

    def send(
        self, number: int, size: int | Ints, sent: Floats, free: Floats
    ) -> tuple[Transit, Floats]:
        """`transit`, and when each message has left, if it is `sent` to a link that is busy until
        `free`. A link that follows a trace must be given its messages in order."""
        if not self.replay:
            transit = self.transit(number, size)
            return transit, np.maximum(sent, free) + transit.sending
        begun = self.replay.begin(sent, free)
        if (links := self.replay.links_at(begun)) is not self.links:
            self.links, self._last = links, None
        transit = self.transit(number, size)
        window = window_seconds(links, transit.packets) if self._windowed else 0.0
        least = np.where(links.rate_trace, window, transit.sending)
        return transit, self.replay.finish(begun, transit.wire, least)

    def transit(self, number: int, size: int | Ints) -> Transit:
        """For each link's message of this number. `size` is in bytes: one for all, or one each."""
        key = size if isinstance(size, int) else size.tobytes()
        if not self._last or self._last[0] != key:
            self._last = key, self._undisturbed(size)
        transit = self._last[1]
        if self._jittery:
            swing = 2 * self._jitter_noise.uniform(number, 1)[:, 0] - 1
            flight = np.maximum(transit.flight + swing * self.links.jitter, 0)
            transit = replace(transit, flight=flight)
        if self._lossy:
            draws = 1 - self._loss_noise.uniform(number, transit.packets.most)
            if losses := transit.packets.lose(draws):
                return self._repaired(number, transit, losses)
        return transit

    def _undisturbed(self, size: int | Ints) -> Transit:
        links, packets = self.links, Packets(self.links, size)
        sending, none = packets.airtime, np.zeros(len(links.delay))
        if self._windowed:
            sending = np.maximum(sending, window_seconds(links, packets) * ~links.radio)
        return Transit(sending, links.delay, packets.wire, none, none, packets, None)

    def _repaired(self, number: int, transit: Transit, losses: Losses) -> Transit:
        rows, count, flight = losses.links, len(transit.wire), transit.flight

        def by_link(each: Floats | float) -> Floats:
            return np.asarray(np.bincount(rows, losses.repeats * each, count))

        if not self._all_radios:
            flight, waits = flight.copy(), self._waits(number, transit.packets, losses)
            np.maximum.at(flight, rows, flight[rows] + waits * ~self.links.radio[rows])
        resent = by_link(losses.size)
        return Transit(
            transit.sending + by_link(losses.airtime),
            flight,
            transit.wire + resent,
            resent,
            by_link(1.0),
            transit.packets,
            losses,
        )

    def _waits(self, number: int, packets: Packets, losses: Losses) -> Floats:
        if self._datagrams:
            return udp_waits(self.links, losses)
        rows = losses.links
        followed = self._followed[rows] & losses.is_last
        if followed.any():
            # The next message may be lost as well, or be held up by a loss the other way.
            followed &= self._jitter_noise.uniform(number, 2)[rows, 1] >= self.links.loss[rows]
        return tcp_waits(self.links, packets, losses, followed)


class Wire:
    """One direction of one link: messages queue to be sent, and never overtake each other."""

    def __init__(self) -> None:
        self.free = self._last_arrival = 0.0

    def arrival(self, left: float, flight: float) -> float:
        """For the next message, which has occupied the link until `left`."""
        self.free, self._last_arrival = left, max(left + flight, self._last_arrival)
        return self._last_arrival


@dataclass(frozen=True, eq=False)
class Prediction:
    """What the model expects of a run, with no time for computing."""

    seconds: dict[int, float]
    """By the number of rounds done."""
    wire_bytes: int
    resent_bytes: int
    packets: Ints
    """For each link, with retransmissions. Of a broadcast's, those that this link needed."""
    resent_packets: Ints


class PlayedRound(NamedTuple):
    """Times by node or by link, in seconds. An idle link has the arrival of its last frame."""

    sent: Floats
    arrivals: Floats
    released: Floats
    transit: Transit
    wire: Floats
    resent: Floats
    """These two are bytes."""


def play(
    model: LinkModel,
    ends: tuple[Ints, Ints],
    slow: Floats,
    barrier: LinkModel | None,
    gated: bool,
    frame_sizes: Iterator[int | Ints],
    same_to_all: bool = False,
    first_round: int = 0,
    first_moment: float = 0.0,
) -> Iterator[PlayedRound]:
    """Plays the rounds in virtual time, with the rules of `Wire` and `Radios` on all links at once.

    `ends` holds each link's sender and receiver. `barrier` models the ways to the coordinator
    and back, which count only if `gated`. `frame_sizes` has an item for each round, with 0 for
    an idle link. `same_to_all` says that a node's frames of a round are all one, which a radio
    can broadcast.
    """
    senders, receivers = ends
    radio = model.links.radio
    radios = Radios(model.links, senders, len(slow), same_to_all) if radio.any() else None
    released = radio_free = np.full(len(slow), first_moment)
    free = arrivals = np.zeros(len(senders))
    for round_, sizes in enumerate(frame_sizes, first_round):
        ready = released + slow
        transit, left = model.send(round_, sizes, ready[senders], free)
        flight, sent, sent_again = transit.flight, transit.wire, transit.resent
        if radios:
            turns = radios.turns(transit.packets, transit.losses)
            start = np.maximum(ready, radio_free)
            radio_free = start + turns.busy
            left = np.where(radio, start[senders] + turns.sent, left)
            flight = flight + turns.on_air[receivers] * radio
            sent = np.where(radio, turns.wire, sent)
            sent_again = np.where(radio, turns.resent, sent_again)
        due = np.maximum(left + flight, arrivals)
        if isinstance(sizes, int) and sizes:
            free, arrivals = left, due
        else:
            free, arrivals = np.where(sizes, left, free), np.where(sizes, due, arrivals)
        released = ready.copy()
        if gated:
            release = max(ready.max(), arrivals.max(initial=0))
            released[:] = _after_trip(barrier, round_, release) if barrier else release
        else:
            np.maximum.at(released, receivers, arrivals)
        yield PlayedRound(ready, arrivals, released, transit, sent, sent_again)


def predict(
    model: LinkModel,
    ends: tuple[Ints, Ints],
    slow: Floats,
    barrier: LinkModel | None,
    gated: bool,
    frame_sizes: Iterator[int | Ints],
    marks: Iterable[int],
    same_to_all: bool = False,
) -> Prediction:
    """Adds up what `play` gives. `marks` are the round counts to report."""
    rounds = play(model, ends, slow, barrier, gated, frame_sizes, same_to_all)
    seconds = dict.fromkeys(marks, 0.0)
    wire, resent, packets, resent_packets = np.zeros((4, len(ends[0])))
    for done, each in enumerate(islice(rounds, max(seconds, default=0)), 1):
        wire += each.wire
        packets += each.transit.packets.count
        if each.transit.losses:
            resent += each.resent
            resent_packets += each.transit.resent_packets
        if done in seconds:
            seconds[done] = float(each.released.max())
    counts = (packets + resent_packets).astype(int), resent_packets.astype(int)
    return Prediction(seconds, round(wire.sum()), round(resent.sum()), *counts)


def _after_trip(barrier: LinkModel, round_: int, moment: float) -> float:
    """When the answer is back to a message that goes to the coordinator at this moment."""
    if not barrier.replay:
        trip = barrier.transit(round_, BARRIER_MESSAGE_SIZE)
        return float(moment + (trip.sending + trip.flight).sum())
    for way, sizes in enumerate(BARRIER_MESSAGE_SIZE * np.eye(2, dtype=int)):
        trip, left = barrier.send(round_, sizes, np.full(2, moment), np.zeros(2))
        moment = float(left[way] + trip.flight[way])
    return moment


def link_streams(senders: Ints, receivers: Ints, nodes: int) -> Ints:
    """Emulation and prediction must number the links alike, to get the same random draws."""
    return senders * nodes + receivers


def coordinator_model(link: Floats, seed: int, traces: Traces, worker: int = 0) -> LinkModel:
    """Row 0 is the way to the coordinator, and row 1 the way back.

    They have no duty cycle, under which heartbeats would not get through.
    """
    return LinkModel(np.tile(link, (2, 1)), 2**62 + 2 * worker + np.arange(2), seed, traces=traces)
