"""Masks that cancel around a ring of parties.

A message is one long integer, modulo 256 to the power of its length. A party adds a random integer
that it shares with the next party on the ring, and subtracts one that it shares with the party
before. A ring stays connected without any one party, so none of them can unmask a partial sum.
"""

from collections.abc import Iterable

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from netqdsg.errors import RunError

KEY_SIZE = 32


def add(messages: Iterable[bytes]) -> bytes:
    """The sum of masked messages. Over all parties, their masks cancel."""
    listed = list(messages)
    if len({len(each) for each in listed}) != 1:
        raise RunError("The parts of a masked sum differ in length.")
    return to_message(sum(map(int.from_bytes, listed)), len(listed[0]))


def to_message(number: int, size: int) -> bytes:
    return (number & (1 << 8 * size) - 1).to_bytes(size)


class Masks:
    """One party's. Its private key comes from the operating system, and is never saved."""

    def __init__(self) -> None:
        self._private: X25519PrivateKey | None = X25519PrivateKey.generate()
        self.public_key = self._private.public_key().public_bytes_raw()
        self._streams: list[CipherContext] = []

    @property
    def joined(self) -> bool:
        return bool(self._streams)

    def join(self, before: bytes, after: bytes) -> None:
        """Takes the public keys of its two neighbours on the ring, which it can do only once."""
        private, own, self._private = self._private, self.public_key, None
        if not private or len({before, own, after}) < 3:
            raise RunError("Masks need fresh keys from three parties.")
        for other, pair in ((before, before + own), (after, own + after)):
            shared = private.exchange(X25519PublicKey.from_public_bytes(other))
            key = HKDF(SHA256(), 32, None, b"netqdsg mask" + pair).derive(shared)
            # The key serves this one stream, so the nonce may be constant.
            self._streams.append(Cipher(ChaCha20(key, bytes(16)), None).encryptor())

    def hide(self, message: bytes) -> bytes:
        """All parties must hide messages of the same lengths, in the same order.

        The streams only move forward, so no mask is used twice.
        """
        before, after = (int.from_bytes(each.update(bytes(len(message)))) for each in self._streams)
        return to_message(int.from_bytes(message) + after - before, len(message))
