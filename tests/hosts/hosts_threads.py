"""A sites run over loopback sockets, with threads in place of processes, which is much quicker."""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from hosts_relay import Relay

from netqdsg.api.options import split_options
from netqdsg.api.session import Request, run_request
from netqdsg.drivers.endpoint import Endpoint
from netqdsg.drivers.hooks import Hooks
from netqdsg.drivers.transport.listener import Credentials
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.joining import serve
from netqdsg.drivers.worker.site import Site
from netqdsg.results.model_file import FittedModel
from netqdsg.settings import Settings

SECRET = b"a secret for these tests alone"


def fit_at_sites(files, own=None, policies=None, streams=None, **options):
    """The result, and the model that each site got. `own` has each site's own table options,
    and `policies` its policy. The list `streams` gets the bytes on the coordinator's sockets."""
    problem, _, rest = split_options({"sites": True, **options})
    models = {}

    def site(node):
        def keep(*parts):
            models[node] = FittedModel(*parts)

        state, policy = files[node].parent / "state", policies and policies[node]
        return Site(files[node], own[node] if own else {}, state, keep, policy)

    with socket.socket() as holder, ExitStack() as relays, ThreadPoolExecutor(1) as pool:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        address = dialled = holder.getsockname()
        if streams is not None:
            relay = relays.enter_context(Relay(address[1]))
            relays.callback(lambda: streams.extend(relay.streams))
            dialled = "127.0.0.1", relay.port
        configs = [
            WorkerConfig(
                dialled,
                Credentials(SECRET, "", None),
                claims=[str(node)],
                site=site(node),
                join_timeout=20,
            )
            for node in range(len(files))
        ]

        async def workers():
            await asyncio.gather(*map(serve, configs))

        pool.submit(asyncio.run, workers())
        endpoint = Endpoint(address, SECRET)
        result = run_request(
            Request(problem, f"path:{len(files)}", Settings.of(rest), endpoint=endpoint), Hooks()
        )
    return result, [models[node] for node in range(len(files))]
