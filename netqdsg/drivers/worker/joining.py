"""How a worker finds its coordinator, and finds it again."""

import asyncio
import logging
import random
import signal
from collections.abc import Coroutine
from contextlib import closing
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

from netqdsg.drivers.transport.address import format_address
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.listener import cause_of, dial
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.worker import Worker
from netqdsg.errors import InputError, RunError
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.handshake import VERSION, WrongVersion
from netqdsg.protocol.liveness import dial_cost, redial_pause
from netqdsg.protocol.messages import Bye
from netqdsg.protocol.packets import refused_dial

if TYPE_CHECKING:
    from netqdsg.drivers.worker.egress import SiteEgress

log = logging.getLogger("netqdsg")
T = TypeVar("T")

# Each refused try costs 100 bytes, and a coordinator takes about a second to start.
_SHORTEST_PAUSE = 0.5


async def serve(config: WorkerConfig) -> Bye:
    """Takes part until the coordinator sends `Bye`, joining again whenever it is lost."""
    if not config.site:
        return await _take_part(config, None)
    from netqdsg.drivers.worker.egress import SiteEgress

    egress = SiteEgress(config.site, config.credentials, config.audit, config.extensions.has_plugin)
    with closing(egress):
        return await _take_part(config, egress)


async def _take_part(config: WorkerConfig, egress: "SiteEgress | None") -> Bye:
    while True:
        connection, tries = await _reach(config, egress)
        dialled = tries * refused_dial(connection.host("peername"))
        bye = await Worker(config, connection, egress).run(listening=True, dialled=dialled)
        if egress:
            egress.raise_failure()
        if bye:
            return bye
        if connection.broke_protocol:
            raise RunError(
                f"Cannot follow the coordinator ({connection.lost}): run the same version of "
                "netqdsg on both ends."
            )
        if not config.join_timeout:
            return Bye(1, "")
        log.warning("Lost the coordinator (%s); trying again.", connection.lost)
        await asyncio.sleep(redial_pause(0))


async def until_signalled(work: Coroutine[Any, Any, T]) -> T | None:
    """Its value, or None if Ctrl-C or SIGTERM came first.

    They need handlers, since uvloop takes a `KeyboardInterrupt` in a callback for a broken
    connection.
    """
    loop, serving = asyncio.get_running_loop(), asyncio.ensure_future(work)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(serving.cancel))
    try:
        return await serving
    except asyncio.CancelledError:
        return None
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)


async def _reach(config: WorkerConfig, egress: "SiteEgress | None") -> tuple[Connection, int]:
    """Also how many tries failed."""
    began, tries = monotonic(), 0
    give_up = began + config.join_timeout
    place = format_address(config.coordinator)
    while True:
        try:
            async with asyncio.timeout(
                max(give_up - monotonic(), 1) if config.join_timeout else None
            ):
                connection, config.credentials.run = await dial(
                    config.coordinator, config.credentials, []
                )
            return connection, tries
        except WrongVersion:
            raise InputError(
                f"The coordinator at {place} does not speak protocol version {VERSION}, as this "
                "worker does: install the same netqdsg on both ends."
            ) from None
        except ProtocolError as error:
            raise InputError(
                f"Cannot join the coordinator at {place} ({error}): check the address, the "
                "secret and the --tls options."
            ) from None
        except OSError as error:
            if egress:
                egress.raise_failure()
            if monotonic() >= give_up:
                raise RunError(
                    f"The coordinator at {place} did not answer for {config.join_timeout:g} s "
                    f"({cause_of(error)}): start it, or check --coordinator."
                ) from None
            if not tries:
                log.info("Waiting for the coordinator at %s (%s).", place, cause_of(error))
            cost = dial_cost(error)
        tries, pause = tries + 1, max(redial_pause(monotonic() - began, cost), _SHORTEST_PAUSE)
        # At random, so that workers which lost the coordinator together do not return together.
        await asyncio.sleep(min(pause * random.uniform(0.75, 1), max(give_up - monotonic(), 0)))
