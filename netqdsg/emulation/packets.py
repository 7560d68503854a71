"""The packets that a message becomes on each link, and those of them that are lost."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.lora import time_on_air
from netqdsg.emulation.settings import Link


@dataclass(frozen=True, eq=False)
class LinkColumns:
    """The fields of a `Link`, with a value for each of many."""

    delay: Floats
    jitter: Floats
    rate: Floats
    loss: Floats
    header: Floats
    mtu: Floats
    sf: Floats
    duty: Floats
    broadcast: Floats
    cubic: Floats
    rate_trace: Floats
    delay_trace: Floats
    loss_trace: Floats
    up_trace: Floats

    @classmethod
    def of(cls, rows: Floats) -> "LinkColumns":
        return cls(*np.ascontiguousarray(rows.reshape(-1, len(fields(Link))).T))

    @cached_property
    def radio(self) -> NDArray[np.bool_]:
        """Which links share their sender's one radio. The others run TCP or UDP."""
        return np.asarray((self.sf > 0) | (self.duty < 1) | (self.broadcast > 0))

    @cached_property
    def traced(self) -> NDArray[np.bool_]:
        return np.asarray(self.rate_trace + self.delay_trace + self.loss_trace + self.up_trace > 0)

    def airtime(self, size: Floats) -> Floats:
        """The seconds for a packet of these bytes, with its header."""
        seconds = 8 * size / self.rate
        if self.sf.any():
            return np.where(self.sf > 0, time_on_air(size, np.maximum(self.sf, 7)), seconds)
        return seconds


@dataclass(frozen=True, eq=False)
class Losses:
    """An entry for each packet that was lost at least once."""

    links: Ints
    places: Ints
    """In its message."""
    repeats: Floats
    is_last: NDArray[np.bool_]
    size: Floats
    airtime: Floats


class Packets:
    """One message on each link, before any loss. A `size` of 0 stands for an idle link."""

    def __init__(self, links: LinkColumns, size: float | Ints) -> None:
        self._links = links
        self.count: Floats = np.ceil(size / links.mtu)
        self.most = int(self.count.max(initial=1))
        self.wire: Floats = size + self.count * links.header
        """Bytes, with headers."""
        before = np.maximum(self.count - 1, 0)
        self._full = links.mtu + links.header
        self._last = self.wire - before * self._full
        self.full_airtime = links.airtime(self._full)
        self.last_airtime: Floats = links.airtime(self._last) * (self.count > 0)
        self.airtime: Floats = before * self.full_airtime + self.last_airtime

    def lose(self, draws: Floats) -> Losses | None:
        """`draws` has `most` numbers from (0, 1] for each link."""
        chance = self._links.loss
        links, places = np.nonzero(draws < chance[:, None])
        sent = places < self.count[links]
        if not sent.any():
            return None
        links, places = links[sent], places[sent]
        is_last = places == self.count[links] - 1
        return Losses(
            links,
            places,
            np.floor(np.log(draws[links, places]) / np.log(chance[links])),
            is_last,
            np.where(is_last, self._last[links], self._full[links]),
            np.where(is_last, self.last_airtime[links], self.full_airtime[links]),
        )
