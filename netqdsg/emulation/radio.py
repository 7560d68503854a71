"""A node's one radio: its links take turns on it, within its duty cycle.

It sends to its neighbours in the order of their numbers. A packet is repeated until it is
received, before the next one goes. After each, the radio is silent for as long as its duty asks.
"""

from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.packets import LinkColumns, Losses, Packets


@dataclass(frozen=True, eq=False)
class Turns:
    """One round. Seconds count from the moment at which the node's radio is free to begin it."""

    sent: Floats
    """For each link: when the last packet that it needs has left."""
    busy: Floats
    """For each node: when it may send again."""
    on_air: Floats
    """For each node: the seconds for which it sends, and so cannot hear."""
    wire: Floats
    """For each link, bytes with headers and repeats. A broadcast counts on its first link."""
    resent: Floats


class Radios:
    """Those of `nodes` nodes. Links that are no radio links cost them nothing.

    Args:
        links: Each node's must be in the order of their receivers.
        senders: For each link.
        nodes: How many there are.
        same_to_all: Whether a node tells all its neighbours the same, so that it can broadcast.
    """

    def __init__(self, links: LinkColumns, senders: Ints, nodes: int, same_to_all: bool) -> None:
        self._links, self._senders, self._nodes = links, senders, nodes
        self._first = first_of_broadcast(links, senders) if same_to_all else np.arange(len(senders))
        self._pays = links.radio & (self._first == np.arange(len(senders)))
        self._order = np.argsort(senders, kind="stable")
        self._place = np.argsort(self._order)[self._first]
        self._nodes_place = np.searchsorted(senders[self._order], senders)
        self._lossless: tuple[Packets, Turns] | None = None

    def turns(self, packets: Packets, losses: Losses | None) -> Turns:
        """For these messages, which all begin to queue at once."""
        if not self._lossless or self._lossless[0] is not packets:
            self._lossless = packets, self._without_loss(packets)
        return self._with_loss(self._lossless[1], losses) if losses else self._lossless[1]

    def _without_loss(self, packets: Packets) -> Turns:
        duty, on_air = self._links.duty, packets.airtime * self._pays
        slots = on_air / duty
        own = (packets.airtime - packets.last_airtime) / duty + packets.last_airtime
        return Turns(
            self._before(slots) + own,
            self._by_node(slots),
            self._by_node(on_air),
            packets.wire * self._pays,
            np.zeros(len(duty)),
        )

    def _with_loss(self, lossless: Turns, losses: Losses) -> Turns:
        links, rows, count = self._links, losses.links, len(self._senders)
        repeats = losses.repeats * links.radio[rows]
        # A repeat also waits until the acknowledgement is seen to be missing.
        slot = np.maximum(losses.airtime / links.duty[rows], losses.airtime + 2 * links.delay[rows])
        # Of the neighbours that miss one packet of a broadcast, the unluckiest sets its repeats.
        payers = self._first[rows]
        order = np.lexsort((repeats, losses.places, payers))
        keys = (payers * (losses.places.max() + 1) + losses.places)[order]
        worst = order[np.append(keys[1:] != keys[:-1], True)]

        def paid(each: Floats) -> Floats:
            return np.asarray(np.bincount(payers[worst], (repeats * each)[worst], count))

        slots, resent = paid(slot), paid(losses.size)
        own = paid(slot * ~losses.is_last)[self._first]
        own += np.bincount(rows, repeats * slot * losses.is_last, count)
        return Turns(
            lossless.sent + self._before(slots) + own,
            lossless.busy + self._by_node(slots),
            lossless.on_air + self._by_node(paid(losses.airtime)),
            lossless.wire + resent,
            resent,
        )

    def _before(self, slots: Floats) -> Floats:
        """For each link, the sum over the turns that its sender takes before that link's."""
        sums = np.concatenate([[0.0], np.cumsum(slots[self._order])])
        return np.asarray(sums[self._place] - sums[self._nodes_place])

    def _by_node(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._senders, values, self._nodes))


def first_of_broadcast(links: LinkColumns, senders: Ints) -> Ints:
    """For each link, the first that the same transmission serves: one whose packets are alike."""
    first, rows = np.arange(len(senders)), np.flatnonzero(links.broadcast)
    keys = np.array([links.sf, links.rate, links.header, links.mtu, links.duty, senders])[:, rows]
    order = np.lexsort(keys)
    rows, keys, begins = rows[order], keys[:, order], np.ones(len(rows), bool)
    begins[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
    first[rows] = rows[begins][np.cumsum(begins) - 1]
    return first
