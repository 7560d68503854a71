"""What IP, TCP and UDP add to the bytes that a socket is given."""

SEGMENT = 1448
"""The most that TCP carries in one of Ethernet's packets."""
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


def transfer_overhead(size: float, connections: int) -> float:
    """What TCP and IPv4 add at best to bulk transfers of `size` bytes in all.

    Each connection takes two packets to open, one for an answer, three to close, and on average
    half of one that is not full. Linux at best acknowledges about one packet in 16.
    """
    packets = 6.5 * connections + size / SEGMENT * 17 / 16
    return packets * tcp_header() + 2 * SYN_OPTIONS * connections
