"""A link without a socket of its own, whose bytes go to a function."""

import asyncio
from collections.abc import Callable
from typing import Any

from netqdsg.drivers.transport.connection import Connection


class _Outlet(asyncio.Transport):
    def __init__(self, send: Callable[[bytes], None]) -> None:
        super().__init__()
        self._send = send

    def write(self, data: Any) -> None:
        self._send(data)

    def close(self) -> None:
        pass

    def is_closing(self) -> bool:
        return False

    def get_write_buffer_size(self) -> int:
        return 0


class RelayedConnection(Connection):
    """Writes to `send`. Whoever gets the other end's bytes calls `data_received`."""

    def __init__(self, send: Callable[[bytes], None]) -> None:
        super().__init__()
        self.connection_made(_Outlet(send))

    def hand_over(self, protocol: asyncio.Protocol) -> None:
        return None
