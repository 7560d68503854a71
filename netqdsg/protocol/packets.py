"""What IP, TCP and UDP add to the bytes that a socket is given."""

SYN_OPTIONS = 8
"""What the first packet in each direction has beyond the usual header."""


def _ip_header(host: str) -> int:
    return 40 if ":" in host and not host.startswith("::ffff:") else 20


def tcp_header(host: str = "", timestamps: bool = True) -> int:
    """With IP's, in each packet to or from this numeric address."""
    return _ip_header(host) + 20 + 12 * timestamps


def refused_dial(host: str) -> int:
    """A first packet, and the reset that answers it."""
    return tcp_header(host) + SYN_OPTIONS + tcp_header(host, timestamps=False)


def udp_header(host: str = "") -> int:
    return _ip_header(host) + 8
