"""Spreads the run's `Ending`, so that every peer has it whichever of them dies meanwhile."""

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from netqdsg.drivers.peer.link import Link
from netqdsg.errors import listing
from netqdsg.protocol.peers.messages import Announcements, Begin, Done, Ending

log = logging.getLogger("netqdsg")

_NOTE_AFTER_SECONDS = 2.0


class Farewell:
    """A peer that has the `ending` stays until its neighbours say that they have it too.

    Args:
        ending: With the model, if there is one.
        awaited: The neighbours to wait for even if they have no link, since they may start again.
        patience: The most seconds to wait for those.
    """

    def __init__(self, ending: Ending, awaited: Collection[str], patience: float) -> None:
        self.ending, self._awaited, self._patience = ending, set(awaited), patience
        self._told: set[Link] = set()
        self._noted = False

    def start(
        self, links: Collection[Link], done: Collection[Link], children: Collection[Link] | None
    ) -> None:
        """`children` have the model from the fit, whose tree will reach all the others too.

        They are None outside a fit. The neighbours on the links that are `done` have the ending.
        """
        for link in list(links):
            if link in done:
                link.send(Done())
                self.receive(link, Done())
            elif children is None:
                self.tell(link)
            else:
                link.send(replace(self.ending, model=b"") if link in children else Done())

    def tell(self, link: Link) -> None:
        if link not in self._told:
            self._told.add(link)
            link.send(self.ending)

    def receive(self, link: Link, message: Any) -> None:
        if isinstance(message, Done | Ending):
            self._awaited.discard(link.name)
            link.connection.close()
        elif isinstance(message, Announcements | Begin):
            # Its fit was cut short, so the tree will not reach it.
            self.tell(link)

    def is_over(self, links: Collection[Link], waited: float) -> bool:
        if self._awaited and not self._noted and waited > _NOTE_AFTER_SECONDS:
            self._noted = True
            log.info(
                "Staying up to %g s to pass the result on to %s.",
                self._patience,
                listing(sorted(self._awaited)),
            )
        return not links and (not self._awaited or waited > self._patience)
