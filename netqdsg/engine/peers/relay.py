"""One peer's part in carrying control messages between the leader and the other peers.

On the way down, a message for several nodes crosses each link once. On the way up, the peer waits
for the whole of its subtree to answer, and passes on what `merging.py` makes of the answers.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from netqdsg.engine.peers.merging import Answer, merged
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError, body_of, frame
from netqdsg.protocol.peers.messages import Part

# Nodes answer these with nothing, so they do not change whose answers are awaited.
_UNANSWERED = (m.Release, m.Committed)
_BY_ROUND = (m.Report, m.Saved, m.Arrived)
# A node answers a question once or twice, so more than this for each node is a flood.
_MOST_ANSWERS = 16
# What Python takes to hold an answer, beside its body.
_BYTES_TO_HOLD = 1024


@dataclass
class _Group:
    """Answers of one kind and round."""

    answers: list[Answer] = field(default_factory=list)
    nodes: set[int] = field(default_factory=set)
    size: int = 0


class Relay:
    """For the `node` in the tree with these `parents`. See `Begin` for `totals_only`."""

    def __init__(self, node: int, parents: Sequence[int], totals_only: bool) -> None:
        self._node, self._totals_only = node, totals_only
        self.subtrees: dict[int, set[int]] = {node: {node}}
        """By child. This node stands for itself alone."""
        for other in range(len(parents)):
            step = other
            while step >= 0 and parents[step] != node:
                step = parents[step]
            if step >= 0:
                self.subtrees.setdefault(step, set()).add(other)
        self._all = self._asked = set[int]().union(*self.subtrees.values())
        self._groups: dict[tuple[Any, ...], _Group] = {}
        self._answers = 0
        self.at_once: set[type] = {m.Fault, m.Missed, m.SavedPart}
        """The kinds that only some nodes send, so that there is nothing to wait for."""

    def down(self, parts: Sequence[Part]) -> dict[int, list[Part]]:
        """The parts for each child, and for this node."""
        shares: dict[int, list[Part]] = {}
        asked: set[int] = set()
        for part in parts:
            nodes = _nodes(part, self._all)
            if m.kind_of(part.body) not in _UNANSWERED:
                asked |= nodes
            for child, subtree in self.subtrees.items():
                if own := nodes & subtree:
                    shares.setdefault(child, []).append(_part(own, subtree, part.body))
        if asked:
            self._asked, self._answers = asked, 0
        return shares

    def up(self, child: int, parts: Sequence[Part], limit: int) -> list[list[Answer]]:
        """Takes a child's parts, or this node's, and returns each group that can now go on.

        It holds at most `limit` bytes.
        """
        keys = {}
        for part in parts:
            nodes, message = _nodes(part, self.subtrees[child]), m.decode(frame(part.body))
            key = _key(message)
            group = keys[key] = self._groups.setdefault(key, _Group())
            group.answers.append((nodes, message))
            group.nodes |= nodes
            group.size += len(part.body) + _BYTES_TO_HOLD
            self._answers += not isinstance(message, _BY_ROUND)
        too_much = sum(each.size for each in self._groups.values()) > limit
        if too_much or self._answers > _MOST_ANSWERS * len(self._all):
            raise ProtocolError("it sent more than was asked for")
        ready = []
        for key, group in keys.items():
            if key in self._groups and (group.nodes >= self._asked or key[0] in self.at_once):
                ready += self._release(key)
        return ready

    def _release(self, key: tuple[Any, ...]) -> list[list[Answer]]:
        """A node's reports and states must stay in order, even if some nodes sent no such state."""
        earlier = []
        if key[0] == "rounds":
            earlier = sorted(each for each in self._groups if each[0] == "rounds" and each < key)
        groups = [self._groups.pop(each).answers for each in (*earlier, key)]
        if key[0] is m.Aborted:
            self._groups.clear()
        return groups

    def packed(self, group: Sequence[Answer]) -> list[Part]:
        """A group for the parent."""
        by_body: dict[bytes, set[int]] = {}
        for nodes, message in merged(group, self._totals_only):
            by_body.setdefault(body_of(m.encode(message)), set()).update(nodes)
        return [_part(nodes, self._all, body) for body, nodes in by_body.items()]


def _key(message: Any) -> tuple[Any, ...]:
    if isinstance(message, m.Report):
        return "rounds", message.round, 0
    if isinstance(message, m.Saved):
        return "rounds", message.round, 1 + message.final
    return type(message), getattr(message, "round", 0)


def _nodes(part: Part, subtree: set[int]) -> set[int]:
    if not subtree.issuperset(part.nodes):
        raise ProtocolError("it named a node that the link does not lead to")
    return set(part.nodes) or subtree


def _part(nodes: Collection[int], subtree: Collection[int], body: bytes) -> Part:
    return Part([] if len(nodes) == len(subtree) else sorted(nodes), body)
