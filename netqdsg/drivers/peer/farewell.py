"""Spreads the run's `Ending`, so that every peer has it whichever of them dies meanwhile."""

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from netqdsg.drivers.peer.link import Link
from netqdsg.drivers.peer.neighbours import Neighbours
from netqdsg.drivers.transport.listener import ANSWER_SECONDS
from netqdsg.errors import listing
from netqdsg.protocol.peers.messages import Announcements, Begin, Done, Ending

log = logging.getLogger("netqdsg")

_NOTE_AFTER_SECONDS = 2.0


class Farewell:
    """A peer that has the `ending` stays until its neighbours say that they have it too.

    Args:
        ending: With the model, if there is one.
        neighbours: The peer's.
        source: The link that the ending came on. It is answered last, so that its peer is still
            there if this one dies before it has passed the ending on.
        awaited: The seconds to wait for each neighbour that has no link, since it may start again.
        least: The seconds to stay in any case, for neighbours that are about to dial.
    """

    def __init__(
        self,
        ending: Ending,
        neighbours: Neighbours,
        source: Link | None,
        awaited: dict[str, float],
        least: float,
    ) -> None:
        self.ending, self._neighbours, self._source = ending, neighbours, source
        self._awaited, self._least = awaited, least
        self._told: set[Link] = set()
        self._noted = self._dialled_last = False
        if source:
            self._told.add(source)
            self._has_it(source.name)

    def start(self, done: Collection[Link], children: Collection[Link] | None) -> None:
        """`children` have the model from the fit, whose tree will reach all the others too.

        They are None outside a fit. The neighbours on the links that are `done` have the ending.
        """
        for link in [each for each in self._neighbours.links if each is not self._source]:
            if link in done:
                self._answer(link)
            elif children is None:
                self.tell(link)
            else:
                link.send(replace(self.ending, model=b"") if link in children else Done())
        self._neighbours.dial_now()

    def tell(self, link: Link) -> None:
        if link not in self._told:
            self._told.add(link)
            link.send(self.ending)

    def receive(self, link: Link, message: Any) -> None:
        if isinstance(message, Done | Ending):
            self._has_it(link.name)
            link.connection.close()
        elif isinstance(message, Announcements | Begin):
            # Its fit was cut short, so the tree will not reach it.
            self.tell(link)

    def _answer(self, link: Link) -> None:
        link.send(Done())
        self.receive(link, Done())

    def _has_it(self, name: str) -> None:
        self._awaited.pop(name, None)
        self._neighbours.stop_dialling(name)

    def is_over(self, waited: float) -> bool:
        neighbours = self._neighbours
        if self._source and neighbours.links == [self._source]:
            self._answer(self._source)
        if neighbours.links or not self._awaited:
            return not neighbours.links and waited >= self._least
        if waited <= (patience := max(self._awaited.values())):
            if not self._noted and waited > _NOTE_AFTER_SECONDS:
                self._noted = True
                names = listing(sorted(self._awaited))
                log.info("Staying up to %g s to pass the result on to %s.", patience, names)
            return False
        if not self._dialled_last:
            # One may have come back since the last dial, and be waiting for the next.
            self._dialled_last = True
            neighbours.dial_now()
            return False
        return not neighbours.linking or waited > patience + ANSWER_SECONDS
