"""python -m benchmarks.delay_line SECONDS ONE OTHER: joins two TUN devices, with a delay.

It stands in for `netem`, which not every kernel has.
"""

import contextlib
import fcntl
import os
import select
import struct
import sys
from collections import deque
from time import monotonic

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def make_device(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
    return device


def main() -> None:
    delay, (one, other) = float(sys.argv[1]), map(make_device, sys.argv[2:])
    peers = {one: other, other: one}
    flying: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait = max(flying[0][0] - monotonic(), 0) if flying else None
        for device in select.select(peers, [], [], wait)[0]:
            with contextlib.suppress(BlockingIOError):
                while True:
                    flying.append((monotonic() + delay, peers[device], os.read(device, 2048)))
        while flying and flying[0][0] <= monotonic():
            # A device that is not up yet refuses packets.
            with contextlib.suppress(OSError):
                os.write(*flying.popleft()[1:])


if __name__ == "__main__":
    main()
