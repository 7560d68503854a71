"""Each end proves that it holds the run's secret, without sending it.

caller: Hello  →  listener: Challenge  →  caller: Proof  →  listener: Proof, or Refusal
"""

import hmac
from dataclasses import dataclass

from netqdsg.protocol import codec
from netqdsg.protocol.framing import ProtocolError

VERSION = 6
FRAME_LIMIT = 512
NONCE_SIZE = 16
_MAGIC = "nq"
_REFUSAL = "no"
# Every version starts its refusal of another with these words.
_OTHER_VERSION = "protocol version"


class Refused(ProtocolError):
    """The listener turned us away, or could not prove itself. Trying again will not help."""


class WrongVersion(Refused):
    """The listener speaks another version of the protocol."""


@dataclass(frozen=True)
class Hello:
    run: str
    """Empty from a worker that has not joined a run yet."""
    route: list[int]
    """Empty towards the coordinator; between workers, the epoch and the link's two ends."""
    nonce: bytes


@dataclass(frozen=True)
class Challenge:
    run: str
    nonce: bytes


def refusal(reason: str) -> bytes:
    return codec.dumps([_REFUSAL, reason[:200]])


def _proof(secret: bytes, role: bytes, transcript: bytes) -> bytes:
    # The role keeps one end's proof from being played back as the other's.
    return hmac.digest(secret, role + transcript, "sha256")[:16]


def _proves(body: bytes, expected: bytes) -> bool:
    return hmac.compare_digest(body, codec.dumps(expected))


class Caller:
    def __init__(self, secret: bytes, run: str, route: list[int], nonce: bytes) -> None:
        self._secret, self.run = secret, run
        self.hello = codec.dumps([_MAGIC, VERSION, Hello(run, route, nonce)])
        self._transcript = self.hello

    def answer(self, body: bytes) -> bytes:
        challenge = codec.build(Challenge, self._unless_refused(body))
        if self.run and challenge.run != self.run:
            raise Refused(f"it belongs to run {challenge.run!r}, not {self.run!r}")
        self.run = challenge.run
        self._transcript += body
        return codec.dumps(_proof(self._secret, b"caller", self._transcript))

    def conclude(self, body: bytes) -> None:
        self._unless_refused(body)
        if not _proves(body, _proof(self._secret, b"listener", self._transcript)):
            raise Refused("it does not hold the run's secret")

    @staticmethod
    def _unless_refused(body: bytes) -> object:
        match plain := codec.loads(body):
            case [str(word), str(reason)] if word == _REFUSAL:
                raise (WrongVersion if reason.startswith(_OTHER_VERSION) else Refused)(reason)
        return plain


class Listener:
    def __init__(self, secret: bytes, run: str, nonce: bytes) -> None:
        self._secret, self._run, self._nonce = secret, run, nonce
        self._transcript = b""
        self.route: list[int] = []

    def challenge(self, body: bytes) -> bytes:
        match codec.loads(body):
            case [str(magic), int(version), fields] if magic == _MAGIC:
                if version != VERSION:
                    raise ProtocolError(
                        f"{_OTHER_VERSION} {version} is not {VERSION}: install the same "
                        "netqdsg on both ends"
                    )
            case _:
                raise ProtocolError("it does not speak the netqdsg protocol")
        hello = codec.build(Hello, fields)
        if hello.run and hello.run != self._run:
            raise ProtocolError(f"the worker belongs to another run, {hello.run[:40]!r}")
        self.route = hello.route
        reply = codec.dumps(Challenge(self._run, self._nonce))
        self._transcript = body + reply
        return reply

    def conclude(self, body: bytes) -> bytes:
        if not _proves(body, _proof(self._secret, b"caller", self._transcript)):
            raise ProtocolError("the secret is wrong")
        return codec.dumps(_proof(self._secret, b"listener", self._transcript))
