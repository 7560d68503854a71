"""What a peer knows of the graph, from each peer's latest announcement of its own links.

Announcements spread to every peer, so all that are connected come to the same `View`. The leader
and the tree follow from the view, and need no vote.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from netqdsg.graph.spanning_tree import adjacency, narrow_tree
from netqdsg.graph.topology import Topology
from netqdsg.inputs.wording import natural_order
from netqdsg.protocol.framing import ProtocolError

LONGEST_NAME = 64
# Beyond the peers that are expected: room for latecomers, and for names that have left.
_SPARE_NAMES = 256
# A peer's control bytes grow with its links in the tree. With two, the tree would be a slow path.
_MOST_TREE_LINKS = 3


@dataclass(frozen=True)
class Announcement:
    """One peer's word on itself. It replaces any with a lower `version`."""

    name: str
    serial: int
    started: int
    """When its process did, in microseconds. That tells two processes of one name apart."""
    neighbours: list[str] = field(default_factory=list)
    ready: bool = False
    """Whether it has stopped waiting for further links."""
    begun: bool = False
    """Whether it has stopped waiting for further peers."""
    ended: list[str] = field(default_factory=list)
    """Former neighbours that closed their connection, as against those that fell silent."""
    unanswered: list[str] = field(default_factory=list)
    """After a long wait: the addresses at which no neighbour has answered."""
    namesake: int = 0
    """When another process of this name started, if it has heard of one."""
    refusal: str = ""
    """After a long wait: why a link was first refused, by either end."""

    @property
    def version(self) -> tuple[int, int]:
        return self.serial, self.started


@dataclass(frozen=True, eq=False)
class View:
    """Peers that are connected, and agree on their links. They are numbered by their names."""

    members: list[Announcement]
    absent: int
    """How many fewer they are than were expected."""
    missing: list[str]
    """The names that are known of those."""
    split: bool
    """Whether the absent ones may be running, in another part of the network."""
    unexplained: bool
    """Whether one of the missing was not seen to end, and so may only be looking for its links."""

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.members]

    @property
    def links(self) -> list[tuple[str, list[str]]]:
        """Equal for two views of the same graph."""
        return [(each.name, each.neighbours) for each in self.members]

    @cached_property
    def id(self) -> bytes:
        """It changes with any announcement, and never comes back."""
        versions = [(each.name, each.version) for each in self.members]
        return hashlib.sha256(repr(versions).encode()).digest()[:4]

    @cached_property
    def topology(self) -> Topology:
        numbers = {name: number for number, name in enumerate(self.names)}
        ends = [(numbers[x.name], numbers[y]) for x in self.members for y in x.neighbours]
        edges = sorted((low, high) for low, high in ends if low < high)
        return Topology(tuple(self.names), np.array(edges, int).reshape(-1, 2))

    @cached_property
    def parents(self) -> list[int]:
        """Of the tree that control travels on. Its root is that of `--method tree`."""
        graph = adjacency(len(self.members), *self.topology.edges.T)
        parents: list[int] = narrow_tree(graph, _MOST_TREE_LINKS).tolist()
        return parents

    @property
    def leader(self) -> str:
        return self.names[self.parents.index(-1)]

    @property
    def ready(self) -> bool:
        return all(each.ready for each in self.members)

    @property
    def begun(self) -> bool:
        return any(each.begun for each in self.members)


class Directory:
    """That of the peer with this `name`, which `started` then, and waits for `expected` peers."""

    def __init__(self, name: str, started: int, expected: int) -> None:
        self._name, self._expected = name, expected
        self.announcements = {name: Announcement(name, 0, started)}
        self.living_namesake = 0
        """When a running peer of the same name started, once one has answered us."""
        self._connected: list[Announcement] | None = None
        self._view: View | None = None
        """Both are kept until an announcement changes, since they are asked for all the time."""

    @property
    def own(self) -> Announcement:
        return self.announcements[self._name]

    def announce(self, **changes: Any) -> None:
        """Any call leads to a new view, even with no changes."""
        changes.setdefault("serial", self.own.serial + 1)
        self._keep(replace(self.own, **changes))

    def _keep(self, announcement: Announcement) -> None:
        self.announcements[announcement.name] = announcement
        self._connected = self._view = None

    def hear(self, news: Announcement) -> None:
        self._check(news)
        known = self.announcements.get(news.name)
        if news.name != self._name:
            if not known or news.version > known.version:
                self._keep(news)
        elif news.started != self.own.started:
            # Most likely it is this peer before a restart, which cannot have heard of us.
            alive = news.namesake == self.own.started
            if alive or news.version > self.own.version:
                self.announce(serial=max(news.serial, self.own.serial) + 1, namesake=news.started)
            if alive:
                self.living_namesake = news.started

    def _check(self, news: Announcement) -> None:
        most = self._expected + _SPARE_NAMES
        if len(self.announcements) >= most and news.name not in self.announcements:
            raise ProtocolError(f"it announced more than {most:,} peers")
        names = [news.name, *news.neighbours, *news.ended]
        size = sum(map(len, news.unanswered)) + len(news.unanswered) + len(news.refusal)
        if len(names) > most or max(map(len, names)) > LONGEST_NAME or size > LONGEST_NAME * most:
            raise ProtocolError("an announcement is too long")
        if not 0 <= news.serial < 2**62 or len({news.name, *news.neighbours}) <= len(
            news.neighbours
        ):
            raise ProtocolError("an announcement is not valid")

    def news_for(self, known: dict[str, tuple[int, int]]) -> list[Announcement]:
        """For a neighbour that has these versions."""
        return [
            each
            for each in self.announcements.values()
            if each.serial and each.version > known.get(each.name, (0, 0))
        ]

    def _lists(self, name: str, neighbour: str) -> bool:
        return name in self.announcements and neighbour in self.announcements[name].neighbours

    def listing(self, neighbour: str) -> set[str]:
        """The peers that last said that they have a link to this one."""
        return {name for name in self.announcements if self._lists(name, neighbour)}

    def connected(self) -> list[Announcement]:
        """The peers that links lead to, if both ends of each have announced it."""
        if self._connected:
            return self._connected
        found, waiting = {self._name}, [self._name]
        while waiting:
            name = waiting.pop()
            for other in self.announcements[name].neighbours:
                if other not in found and self._lists(other, name):
                    found.add(other)
                    waiting.append(other)
        self._connected = [self.announcements[name] for name in sorted(found, key=natural_order)]
        return self._connected

    def view(self) -> View | None:
        """None while only one end of some link has announced it."""
        if self._view:
            return self._view
        members = self.connected()
        if not all(self._lists(other, x.name) for x in members for other in x.neighbours):
            return None
        absent = max(self._expected - len(members), 0)
        missing = self.announcements.keys() - {each.name for each in members} if absent else set()
        ended = {name for each in self.announcements.values() for name in each.ended}
        split = bool(absent) and self._may_be_split(len(members), absent, missing, ended)
        names = sorted(missing, key=natural_order)
        self._view = View(members, absent, names, split, unexplained=bool(missing - ended))
        return self._view

    def _may_be_split(self, present: int, absent: int, missing: set[str], ended: set[str]) -> bool:
        """A host that has died looks like one that is cut off. So peers count as lost only if they
        are fewer than the rest, and no two of them can still be talking to each other."""
        still_linked = (
            not {name, other} <= ended
            for name in missing
            for other in self.announcements[name].neighbours
            if other not in self.announcements or self._lists(other, name)
        )
        return absent >= present or absent - len(missing) > 1 or any(still_linked)
