"""When to send a datagram only so that a NAT or a firewall remembers a path."""

from dataclasses import dataclass

CHECK_SECONDS = 5.0
# Some NATs forget a path after 30 s, though RFC 4787 asks for 120. A path that has long been idle
# relies on the RFC, to save bytes. If it is forgotten all the same, the next keep-alive opens it.
_SHORT_GAP, _LONG_GAP, _LONG_AFTER = 20.0, 100.0, 600.0


@dataclass
class KeepAlive:
    """For the path to one worker. Ask it every `CHECK_SECONDS`."""

    _sent: int = 0
    _idle: float = 0.0
    _silent: float = 0.0

    def is_due(self, sent: int) -> bool:
        """Takes the count of all datagrams on the path. If one is due, call `note` after it."""
        if sent != self._sent:
            self._sent, self._idle, self._silent = sent, 0.0, 0.0
        # The last one may have left just after the check before this.
        self._idle += CHECK_SECONDS
        self._silent += CHECK_SECONDS
        return self._silent >= (_SHORT_GAP if self._idle < _LONG_AFTER else _LONG_GAP)

    def note(self, sent: int) -> None:
        """Takes the count after a keep-alive, which does not end the idle time."""
        self._sent, self._silent = sent, 0.0
