"""TLS over memory buffers, so that the bytes it adds pass through our own counters."""

import os
import ssl
from dataclasses import dataclass
from functools import cache

from netqdsg.errors import InputError


@dataclass(frozen=True)
class TlsFiles:
    """Both ends show a certificate that `authority` signed. Host names are not checked."""

    certificate: str
    key: str
    authority: str


@cache
def _context(files: TlsFiles, listening: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    if listening:
        context.num_tickets = 0
    try:
        context.load_cert_chain(files.certificate, files.key, password=b"")
        context.load_verify_locations(files.authority)
    except OSError as error:
        raise InputError(
            f"The TLS files cannot be used ({error.strerror or error}): give a PEM certificate, "
            "its unencrypted key, and the authority's certificate."
        ) from None
    return context


def tls_files(*paths: str | os.PathLike[str] | None) -> TlsFiles | None:
    """From the certificate, the key and the authority, checked now and not at the first link."""
    given = [os.path.abspath(path) for path in paths if path]
    if not given:
        return None
    if len(given) != 3:
        raise InputError("TLS needs all three of --tls-cert, --tls-key and --tls-ca.")
    files = TlsFiles(*given)
    _context(files, True)
    return files


class TlsLayer:
    def __init__(self, files: TlsFiles, listening: bool) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = _context(files, listening).wrap_bio(
            self._incoming, self._outgoing, listening
        )
        self._unsent = b""
        self._agreed = False

    def seal(self, plain: bytes) -> tuple[bytes, bytes]:
        """All that is ready for the wire, and the text in that.

        Text is held back until the handshake is done.
        """
        self._unsent += plain
        if not self._agreed:
            try:
                self._session.do_handshake()
                self._agreed = True
            except ssl.SSLWantReadError:
                pass
        ready = b""
        if self._agreed and self._unsent:
            ready, self._unsent = self._unsent, b""
            self._session.write(ready)
        return self._outgoing.read(), ready

    def open(self, sealed: bytes) -> bytes:
        self._incoming.write(sealed)
        pieces = []
        try:
            while piece := self._session.read(1 << 16):
                pieces.append(piece)
        except ssl.SSLWantReadError:
            pass
        return b"".join(pieces)

    def alert(self) -> bytes:
        """After a failure: what tells the peer why."""
        return self._outgoing.read()
