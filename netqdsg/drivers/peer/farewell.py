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
    """A peer that has the `ending` stays until all others have it too.

    `Done` goes back towards the ending's origin once all who lie beyond have it. When it gets
    there, `Done` spreads outwards again, and lets each peer leave.

    Args:
        ending: With the model, if there is one.
        neighbours: The peer's.
        source: The link that the ending came on.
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
        self._children: set[Link] = set()
        self._confirmed: set[Link] = set()
        """Those that we told, and that now wait for our word to leave."""
        self._noted = self._dialled_last = self._answered = False
        if source:
            self._told.add(source)

    def start(self, done: Collection[Link], children: Collection[Link] | None) -> None:
        """`children` have the model from the fit, whose tree will reach all the others too.

        They are None outside a fit. The neighbours on the links that are `done` have the ending.
        """
        for link in [each for each in self._neighbours.links if each is not self._source]:
            if link in done:
                self._release(link)
            elif children is None:
                self.tell(link)
            elif link in children:
                self._children.add(link)
                link.send(replace(self.ending, model=b""))
            else:
                link.send(Done())
        self._neighbours.dial_now()

    def tell(self, link: Link) -> None:
        if link not in self._told:
            self._told.add(link)
            link.send(self.ending)

    def receive(self, link: Link, message: Any) -> None:
        if isinstance(message, Done | Ending):
            self._has_it(link.name)
            ours = link is not self._source and link in self._told | self._children
            if ours and isinstance(message, Done):
                self._confirmed.add(link)
            else:
                link.connection.close()
        elif isinstance(message, Announcements | Begin):
            # Its fit was cut short, so the tree will not reach it.
            self.tell(link)

    def _release(self, link: Link) -> None:
        self._has_it(link.name)
        link.send(Done())
        link.connection.close()

    def _has_it(self, name: str) -> None:
        self._awaited.pop(name, None)
        self._neighbours.stop_dialling(name)

    def is_over(self, waited: float) -> bool:
        links = set(self._neighbours.links)
        source = self._source if self._source in links else None
        if links - self._confirmed - {source} or self._awaits(waited, source):
            return False
        if source:
            if not self._answered:
                self._answered = True
                source.send(Done())
            return False
        for link in list(self._neighbours.links):
            self._release(link)
        return waited >= self._least

    def _awaits(self, waited: float, source: Link | None) -> bool:
        """Whether a neighbour that has no link may yet come back."""
        lost = {x: each for x, each in self._awaited.items() if not (source and x == source.name)}
        if not lost:
            return False
        if waited <= (patience := max(lost.values())):
            if not self._noted and waited > _NOTE_AFTER_SECONDS:
                self._noted = True
                log.info(
                    "Staying up to %g s to pass the result on to %s.",
                    patience,
                    listing(sorted(lost)),
                )
            return True
        if not self._dialled_last:
            # One may have come back since the last dial, and be waiting for the next.
            self._dialled_last = True
            self._neighbours.dial_now()
            return True
        return self._neighbours.linking and waited <= patience + ANSWER_SECONDS
