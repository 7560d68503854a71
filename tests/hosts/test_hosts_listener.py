"""Connections that say nothing, or speak another version."""

import asyncio
import contextlib

import pytest

from netqdsg import InputError
from netqdsg.drivers.transport import listener
from netqdsg.drivers.transport.listener import Credentials, Listener, dial
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.joining import serve
from netqdsg.protocol import handshake

CREDENTIALS = Credentials(b"s" * 16, "run")


@contextlib.asynccontextmanager
async def _listening():
    async def admit(connection, route):
        connection.close()

    server = Listener(CREDENTIALS, admit)
    try:
        async with asyncio.timeout(120):
            yield "127.0.0.1", await server.listen(("127.0.0.1", 0))
    finally:
        server.close()


async def test_a_silent_connection_is_dropped_but_may_try_again(monkeypatch, caplog):
    monkeypatch.setattr(listener, "HANDSHAKE_SECONDS", 0.05)
    async with _listening() as address:
        reader, writer = await asyncio.open_connection(*address)
        assert await reader.read() == b""
        writer.close()
    assert "it stayed silent" in caplog.text


async def test_many_silent_connections_do_not_keep_a_worker_out(monkeypatch, caplog):
    monkeypatch.setattr(listener, "_MOST_PENDING", 4)
    async with _listening() as address:
        silent = [await asyncio.open_connection(*address) for _ in range(12)]
        connection, run = await dial(address, Credentials(CREDENTIALS.secret, ""), [])
        assert run == "run"
        assert caplog.text.count("too many connections") == 12 + 1 - 4
        for each in (connection, *(writer for _, writer in silent)):
            each.close()


@pytest.mark.parametrize("older", ["worker", "coordinator"])
async def test_a_worker_of_another_version_is_told_so(monkeypatch, caplog, older):
    """The listener reads the version when it checks, and the caller when it is made."""
    caller = handshake.Caller

    def other_caller(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(handshake, "VERSION", 1 if older == "worker" else 2)
            return caller(*arguments)

    monkeypatch.setattr(handshake, "Caller", other_caller)
    monkeypatch.setattr(handshake, "VERSION", 2 if older == "worker" else 1)
    async with _listening() as address:
        with pytest.raises(InputError, match=r"protocol version .* install the same netqdsg"):
            await serve(WorkerConfig(address, CREDENTIALS))
    assert "protocol version" in caplog.text
