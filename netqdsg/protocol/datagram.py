"""A datagram's envelope: a header, the payload and a tag. docs/datagrams.md has the layout."""

import hmac
from collections.abc import Sequence
from hashlib import blake2s
from typing import NamedTuple

WHOLE, SEGMENT, ACK, PROBE = range(4)
"""The kinds of datagram."""

# IPv6's least MTU, less the headers of IPv6 and UDP.
LARGEST = 1280 - 40 - 8
_HEADER, _TAG = 3, 6
ENVELOPE = _HEADER + _TAG
LABELS = 1 << 12
REPLAY_WINDOW = 256
_NUMBERS = 1 << 10
_FULL_NUMBER = 6
_WINDOW_MASK = (1 << REPLAY_WINDOW) - 1


def direction_key(key: bytes, sender: int, receiver: int) -> bytes:
    """The key for what one node sends to another, from the epoch's."""
    return hmac.digest(key, f"netqdsg datagram {sender} {receiver}".encode(), "sha256")


def carries_frame(datagram: bytes) -> bool:
    """Whether it holds any of a message, unlike an acknowledgement or a probe."""
    return int.from_bytes(datagram[:_HEADER]) >> 10 & 3 in (WHOLE, SEGMENT)


class Sealer:
    """Numbers and authenticates what goes to the end with this `label`."""

    __slots__ = ("_label", "_mac", "number")

    def __init__(self, key: bytes, label: int) -> None:
        self._mac, self._label = blake2s(key=key, digest_size=_TAG), label % LABELS << 12
        self.number = 0
        """The next datagram's."""

    def seal(self, kind: int, payload: bytes) -> bytes:
        """A probe has no payload of its own: it spells out its number."""
        number, mac = self.number, self._mac.copy()
        self.number = number + 1
        full = number.to_bytes(_FULL_NUMBER)
        header = (self._label | kind << 10 | number % _NUMBERS).to_bytes(_HEADER)
        signed = header + (full if kind == PROBE else payload)
        mac.update(full + signed)
        return signed + mac.digest()


class Opener:
    """Checks what comes from one neighbour, against a sliding window of the numbers seen."""

    __slots__ = ("_mac", "_seen", "highest")

    def __init__(self, key: bytes) -> None:
        self._mac = blake2s(key=key, digest_size=_TAG)
        self.highest = -1
        self._seen = 0

    def verify(self, datagram: bytes, header: int) -> int | None:
        """The datagram's full number, if it is authentic and new. It changes nothing."""
        if header >> 10 & 3 == PROBE:
            if len(datagram) != ENVELOPE + _FULL_NUMBER:
                return None
            number = int.from_bytes(datagram[_HEADER:-_TAG])
        else:
            oldest = self.highest - REPLAY_WINDOW + 1
            number = oldest + (header - oldest) % _NUMBERS
        age = self.highest - number
        if age >= 0 and (age >= REPLAY_WINDOW or number < 0 or self._seen >> age & 1):
            return None
        mac = self._mac.copy()
        mac.update(number.to_bytes(_FULL_NUMBER) + datagram[:-_TAG])
        return number if hmac.compare_digest(mac.digest(), datagram[-_TAG:]) else None

    def note(self, number: int) -> int:
        """Marks a verified number as seen, and says how far it is past the highest before it."""
        ahead = number - self.highest
        if ahead < 0:
            self._seen |= 1 << -ahead
        else:
            self._seen = (self._seen << ahead | 1) & _WINDOW_MASK if ahead < REPLAY_WINDOW else 1
            self.highest = number
        return ahead


class Opened(NamedTuple):
    """An authentic datagram for the end with this `label`."""

    label: int
    number: int
    kind: int
    payload: bytes


def open_datagram(datagram: bytes, openers: Sequence[Opener]) -> Opened | None:
    """Finds its end among a worker's. None if it is junk, forged, replayed or oversized."""
    if not ENVELOPE <= len(datagram) <= LARGEST:
        return None
    header = int.from_bytes(datagram[:_HEADER])
    for label in range(header >> 12, len(openers), LABELS):
        number = openers[label].verify(datagram, header)
        if number is not None:
            return Opened(label, number, header >> 10 & 3, datagram[_HEADER:-_TAG])
    return None
