"""When a peer stops waiting: for its links, for the other peers, or altogether."""

import logging

from netqdsg.drivers.peer.config import PeerConfig
from netqdsg.drivers.peer.link import Link
from netqdsg.drivers.peer.neighbours import Neighbours
from netqdsg.errors import InputError, RunError, listing
from netqdsg.plan.masking import too_few_to_mask
from netqdsg.protocol.liveness import LONGEST_PAUSE, redial_pause
from netqdsg.protocol.peers.directory import Directory, View

log = logging.getLogger("netqdsg")

LINK_SECONDS = 5.0
"""The wait for a link that is still missing when all else is done. It allows for one dial."""
_FIRST_REMINDER_SECONDS = 10.0
_MOST_TO_NAME = 8


class Waiting:
    """Keeps the peer's own announcement true. Times are seconds since the peer started."""

    def __init__(self, config: PeerConfig, directory: Directory, neighbours: Neighbours) -> None:
        self._config, self._directory, self._neighbours = config, directory, neighbours
        self._timeout = config.settings.join_timeout
        self._goes_without = config.settings.on_loss == "continue"
        self._link_seconds = min(LINK_SECONDS, self._timeout / 4)
        self._since, self._reminder = 0.0, _FIRST_REMINDER_SECONDS
        self._first_link: float | None = None
        self._all_there: float | None = None
        self._present: set[str] = set()
        self._last_arrival: float | None = None
        """When a peer last came, or came back, if that was after the last fit."""
        self._ended: set[str] = set()
        self._has_fitted = self._links_changed = False

    def link_changed(self, link: Link, now: float) -> None:
        self._links_changed = True
        self._first_link = self._first_link or now
        if link.connection.lost:
            self._all_there = None  # So that this link, too, gets its time to be made again.
        self._ended.discard(link.name)
        if link.connection.closed_by_other_end:
            self._ended.add(link.name)

    def fit_ended(self, now: float) -> None:
        self._has_fitted, self._since, self._reminder = True, now, _FIRST_REMINDER_SECONDS

    def announce(self, now: float, fitting: bool) -> None:
        """Announces what has changed, unless more is about to."""
        directory, own = self._directory, self._directory.own
        unanswered = self._neighbours.unanswered()
        begun = any(each.begun for each in directory.announcements.values())
        waited = 0.0 if fitting else now - self._since
        late = waited > self._timeout / 2
        linking = self._first_link is None or now - self._first_link < self._link_seconds
        if unanswered and linking and not (own.serial or begun or late):
            return
        before, self._present = self._present, {each.name for each in directory.connected()}
        if self._present - before:
            self._last_arrival = now
        elif fitting:
            self._last_arrival = None
        if fitting and not self._links_changed:
            return
        present = len(self._present)
        if present < self._config.expected:
            self._all_there = None
        elif self._all_there is None:
            self._all_there = now
            self._neighbours.dial_now()
        starts_without = (
            self._goes_without and waited > self._timeout and 2 * present > self._config.expected
        )
        ready = not unanswered or (
            self._all_there is not None and now - self._all_there > self._link_seconds
        )
        if self._goes_without and (begun or starts_without or self._has_fitted):
            ready |= self._has_fitted or now > self._link_seconds
        wanted = {
            "neighbours": sorted({link.name for link in self._neighbours.links}),
            "ready": ready,
            "begun": own.begun or self._has_fitted or fitting or starts_without,
            "unanswered": list(map(self._neighbours.describe, unanswered)) if late else [],
            "refusal": "".join(self._neighbours.refusals[:1]) if late else "",
        }
        if self._links_changed or not own.serial or not wanted.items() <= vars(own).items():
            directory.announce(**wanted, ended=sorted(self._ended))
            self._links_changed = False

    def allows(self, view: View, now: float) -> bool:
        """Whether a fit may begin. Parts get the whole timeout to find each other again."""
        if not (view.ready and view.absent):
            return view.ready
        if not (self._goes_without and view.begun):
            return False
        if now - self._since > self._timeout:
            return True
        if self._config.settings.mask and too_few_to_mask(len(view.members)):
            return False
        if view.unexplained and self._last_arrival is not None:
            # Peers behind one that has come back must notice their dead link, and dial again.
            patience = self._config.settings.heartbeat_timeout + redial_pause(self._timeout)
            if now - self._last_arrival < patience + self._link_seconds:
                return False
        return not view.split

    def check(self, now: float) -> None:
        """Between fits. Raises if the wait is over."""
        waited, longest = now - self._since, self._timeout
        if self._goes_without and any(each.begun for each in self._directory.connected()):
            # Time enough for every dead link to be noticed.
            longest += LONGEST_PAUSE + 2 * self._config.settings.heartbeat_timeout
        if waited > longest:
            others = self._directory.announcements.values()
            refusals = [*self._neighbours.refusals]
            refusals += [f"At {each.name!r}: {each.refusal}" for each in others if each.refusal]
            shortfall = self._shortfall(f" after {waited:.0f} s (--join-timeout)")
            raise (InputError if refusals else RunError)(" ".join([shortfall, *refusals[:1]]))
        if waited > self._reminder:
            self._reminder *= 3
            log.info("%s", self._shortfall(" so far"))

    def _shortfall(self, when: str) -> str:
        present, neighbours = self._directory.connected(), self._neighbours
        silent = list(map(neighbours.describe, neighbours.unanswered()))
        for each in self._directory.announcements.values():
            if each is not self._directory.own:
                silent += [
                    f"{address}, a neighbour of {each.name!r}" for address in each.unanswered
                ]
        text = f"{len(present):,} of {self._config.expected:,} peers are linked{when}."
        lost = self._directory.announcements.keys() - {each.name for each in present}
        if lost:
            text += f" The links to {listing(sorted(lost))} were lost."
        elif len(present) == 1 and not (neighbours.refusals or neighbours.links):
            text += " If the others have finished, each of them has the model."
        settled = (view := self._directory.view()) and view.ready
        if not silent and (lost or len(present) == 1 or not settled):
            return text
        if not silent:
            return f"{text} Every neighbour that they name has answered: check --peers."
        more = f"; and {len(silent) - _MOST_TO_NAME:,} more" * (len(silent) > _MOST_TO_NAME)
        return f"{text} No answer from {'; '.join(silent[:_MOST_TO_NAME])}{more}."
