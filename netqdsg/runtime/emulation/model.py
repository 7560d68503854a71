"""When a message arrives. Emulation and prediction share this model, and it reads no clock."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.noise import Noise, Purpose

# Linux waits at least this long, beyond the round trip, before it sends a packet again.
_RETRANSMISSION_FLOOR = 0.2
# An `Arrived` or a `Release` frame, in rounds 256 to 65,535.
BARRIER_MESSAGE_SIZE = 6


@dataclass(frozen=True, eq=False)
class Transit:
    """One message on each link."""

    sending: Floats
    """The seconds for which it occupies the link."""
    flight: Floats
    """The seconds from then until it has arrived whole."""
    wire: Floats
    """Bytes, with headers and retransmissions."""
    resent: Floats


class LinkModel:
    """Delay, jitter, rate and loss on many links at once, with seeded draws."""

    def __init__(self, links: Floats, streams: Ints, seed: int) -> None:
        """`links` has a row of `Link` fields for each direction, and `streams` numbers them."""
        self._delay, self._jitter, self._rate, self._loss, self._header, self._mtu = links.T[:6]
        self._jitter_noise = Noise(seed, Purpose.JITTER, streams)
        self._loss_noise = Noise(seed, Purpose.LOSS, streams)
        self._jittery, self._lossy = bool(self._jitter.any()), bool(self._loss.any())
        self._last: tuple[int, Transit] | None = None

    def transit(self, number: int, size: int | Ints) -> Transit:
        """For each link's message of this number. `size` is in bytes: one for all, or one each."""
        if isinstance(size, int) and self._last and self._last[0] == size:
            return self._last[1]
        packets = np.ceil(size / self._mtu)
        wire = size + packets * self._header
        flight, resent = self._delay, np.zeros(len(wire))
        if self._jittery:
            swing = 2 * self._jitter_noise.uniform(number, 1)[:, 0] - 1
            flight = np.maximum(flight + swing * self._jitter, 0)
        if self._lossy:
            draws = 1 - self._loss_noise.uniform(number, int(packets.max(initial=1)))
            retries = np.floor(np.log(draws) / np.log(np.maximum(self._loss, 1e-300))[:, None])
            retries *= np.arange(draws.shape[1]) < packets[:, None]
            resent = retries.sum(axis=1) * wire / np.maximum(packets, 1)
            flight = flight + retries.max(axis=1) * (2 * self._delay + _RETRANSMISSION_FLOOR)
        result = Transit(8 * (wire + resent) / self._rate, flight, wire + resent, resent)
        if isinstance(size, int) and not self._jittery and not self._lossy:
            self._last = size, result
        return result


class Wire:
    """One direction of one link: messages queue to be sent, and never overtake each other."""

    def __init__(self) -> None:
        self._free = self._last_arrival = 0.0

    def arrival(self, sent: float, sending: float, flight: float) -> float:
        self._free = max(sent, self._free) + sending
        self._last_arrival = max(self._free + flight, self._last_arrival)
        return self._last_arrival


@dataclass(frozen=True)
class Prediction:
    """What the model expects of a run, with no time for computing."""

    seconds: dict[int, float]
    """By the number of rounds done."""
    wire_bytes: int
    resent_bytes: int


def predict(
    model: LinkModel,
    ends: tuple[Ints, Ints],
    slow: Floats,
    barrier: LinkModel | None,
    gated: bool,
    frame_sizes: Iterator[int | Ints],
    marks: Iterable[int],
) -> Prediction:
    """Plays the rounds in virtual time, with `Wire`'s rule on all links at once.

    `ends` holds each link's sender and receiver. `barrier` models the ways to the coordinator
    and back, which count only if `gated`. `frame_sizes` has an item for each round, with 0 for
    an idle link. `marks` are the round counts to report.
    """
    senders, receivers = ends
    seconds = dict.fromkeys(marks, 0.0)
    ready = np.zeros(len(slow))
    free = arrivals = np.zeros(len(senders))
    wire = resent = np.zeros(len(senders))
    for round_ in range(max(seconds, default=0)):
        sizes = next(frame_sizes)
        transit, used = model.transit(round_, sizes), sizes > 0
        ready = ready + slow
        free = np.where(used, np.maximum(ready[senders], free) + transit.sending, free)
        arrivals = np.where(used, np.maximum(free + transit.flight, arrivals), arrivals)
        if gated:
            release = max(ready.max(), arrivals.max(initial=0))
            if barrier:
                trip = barrier.transit(round_, BARRIER_MESSAGE_SIZE)
                release += (trip.sending + trip.flight).sum()
            ready[:] = release
        else:
            np.maximum.at(ready, receivers, arrivals)
        wire, resent = wire + transit.wire, resent + transit.resent
        if round_ + 1 in seconds:
            seconds[round_ + 1] = float(ready.max())
    return Prediction(seconds, round(wire.sum()), round(resent.sum()))


def link_streams(senders: Ints, receivers: Ints, nodes: int) -> Ints:
    """Emulation and prediction must number the links alike, to get the same random draws."""
    return senders * nodes + receivers


def coordinator_model(link: Floats, seed: int, worker: int = 0) -> LinkModel:
    """Row 0 is the way to the coordinator, and row 1 the way back."""
    return LinkModel(np.tile(link, (2, 1)), 2**62 + 2 * worker + np.arange(2), seed)
