"""One node's part in masked sums up a spanning tree, and in the exchange of keys before them.

The ring of masks visits the nodes depth first, so it crosses each link of the tree twice. The
public keys of a subtree's first and last nodes go up, and those of their neighbours on the ring
come down.
"""

import sys
from collections.abc import Mapping

from netqdsg.masks.ring import KEY_SIZE, Masks, add
from netqdsg.methods.link_method import Message, Raw

KEYS = "keys"
NO_PAYLOAD = Raw(sys.maxsize)
"""For a stream that holds no packed coordinates."""


class MaskedSum:
    """None of this is a method's state, so no checkpoint has a key or a partial sum. A node that is
    restored makes new keys, and any sum that was under way starts again.

    Args:
        parent: The link to it, or None at the root.
        children: The links to them.
    """

    def __init__(self, parent: int | None, children: list[int]) -> None:
        self._parent, self._children, self._masks = parent, children, Masks()
        self._subtrees: dict[int, bytes] = {}
        """Each child's first key and last key. A leaf's one key is both."""
        self._keys_to_send: dict[int, bytes] = {}
        self._below: list[Message] = []
        if parent is not None and not children:
            self._keys_to_send[parent] = self._masks.public_key

    @property
    def has_keys(self) -> bool:
        return self._masks.joined

    def keys_for(self, link: int) -> dict[str, bytes]:
        """What the exchange of keys adds to a message on this link."""
        return {KEYS: self._keys_to_send.pop(link)} if link in self._keys_to_send else {}

    def hear(self, received: dict[int, Message]) -> None:
        """Takes a round's messages."""
        if self._parent not in received:
            self._below = list(received.values())
        for link, message in received.items():
            if keys := bytes(message.get(KEYS, b"")):
                if link == self._parent:
                    self._join(keys[:KEY_SIZE], keys[KEY_SIZE:])
                else:
                    self._take_subtree(link, keys)

    def _take_subtree(self, child: int, keys: bytes) -> None:
        self._subtrees[child] = keys
        if len(self._subtrees) < len(self._children):
            return
        own, last = self._masks.public_key, self._subtrees[self._children[-1]][-KEY_SIZE:]
        if self._parent is None:
            self._join(last, own)
        else:
            self._keys_to_send[self._parent] = own + last

    def _join(self, before: bytes, after: bytes) -> None:
        """Given the keys on either side of this node's whole subtree."""
        subtrees = [self._subtrees[child] for child in self._children]
        firsts = [*(each[:KEY_SIZE] for each in subtrees), after]
        lasts = [self._masks.public_key, *(each[-KEY_SIZE:] for each in subtrees)]
        self._masks.join(before, firsts[0])
        for place, child in enumerate(self._children):
            self._keys_to_send[child] = lasts[place] + firsts[place + 1]

    def with_subtree(self, own: Mapping[str, bytes]) -> dict[str, bytes]:
        """By stream: this node's message under its mask, plus those of its children."""
        return {
            name: add([self._masks.hide(own[name]), *(bytes(x[name]) for x in self._below)])
            for name in sorted(own)
        }

    def of_the_others(self) -> dict[str, bytes]:
        """At the root: the sums over all other nodes. Call it once for each round of messages."""
        return self.with_subtree({name: bytes(len(each)) for name, each in self._below[0].items()})
