"""How long lost packets hold up a message, over TCP and over UDP.

`make bench ONLY=tcp_loss` compares the TCP rules with the kernel.
"""

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats
from netqdsg.emulation.packets import LinkColumns, Losses, Packets

# Linux waits at least this long, beyond the round trip, before its timer sends a packet again.
_TIMER_FLOOR = 0.2
# Real timers double for longer. Under heavy loss, that would put emulated rounds past any deadline.
_MOST_DOUBLINGS = 3
_INITIAL_WINDOW = 10


def tcp_waits(
    links: LinkColumns, packets: Packets, losses: Losses, followed: NDArray[np.bool_]
) -> Floats:
    """For each loss, the seconds by which it puts off the end of its message.

    `followed` says for each loss whether the link's next message gets through without waiting
    for this one.
    """
    rows, repeats = losses.links, losses.repeats
    trip, count = 2 * links.delay[rows], packets.count[rows]
    # The acknowledgements of later packets reveal a loss, while the rest of the message goes out.
    # A long message loses one more round trip, since the sender slows down for the repair.
    rest = (count - 1 - losses.places) * losses.airtime
    inside = np.maximum((repeats + (count > _INITIAL_WINDOW)) * trip - rest, 0)
    # The next message leaves about one delay later, and RACK allows a quarter of a round trip
    # for reordering. With no such message, only the timer reveals the loss of the last packet.
    last = followed * 1.75 * trip + _backoff(repeats - followed) * (trip + _TIMER_FLOOR)
    return np.where(losses.is_last, last, inside)


def udp_waits(links: LinkColumns, losses: Losses) -> Floats:
    """The same for datagrams, which are sent again after two round trips."""
    return _backoff(losses.repeats) * 2 * (2 * links.delay[losses.links] + losses.airtime)


def window_seconds(links: LinkColumns, packets: Packets) -> Floats:
    """The least time in which CUBIC, whose window shrinks at each loss, sends each message.

    The window is the mean that the loss rate allows: Reno's, or CUBIC's own where that is larger.
    """
    trip, loss = 2 * links.delay, np.maximum(links.loss, 1e-300)
    window = np.maximum(np.sqrt(1.5 / loss), 1.054 * (trip / loss) ** 0.75)
    return np.asarray(links.cubic * np.maximum(packets.count / window - 1, 0) * trip)


def _backoff(timeouts: Floats) -> Floats:
    """The sum of so many waits, of which the first is 1 and each is twice the one before."""
    doubled = np.minimum(timeouts, _MOST_DOUBLINGS)
    return np.asarray(2**doubled - 1 + (timeouts - doubled) * 2**_MOST_DOUBLINGS)
