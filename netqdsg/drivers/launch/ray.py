"""Workers as actors on a Ray cluster that is already running. Ray carries none of the rounds."""

import logging
import os
import pickle
import signal
import socket
import threading
from typing import Any

from netqdsg.drivers import clock
from netqdsg.drivers.launch.base import Launcher, pack_config
from netqdsg.drivers.transport.address import parse_address
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.joining import serve
from netqdsg.errors import InputError

_WAIT_SECONDS = 10.0
_CLIENT_PORT = 10001


class _NetqdsgWorker:
    # The config holds the secret, so it goes to a method: Ray stores a constructor's arguments.
    def serve(self, packed: bytes) -> None:
        clock.run(serve(pickle.loads(packed)))


class RayLauncher(Launcher):
    """Ray ends the actors by itself if the coordinator dies."""

    def __init__(self) -> None:
        try:
            import ray
        except ImportError:
            raise InputError("--launcher ray needs Ray: pip install 'netqdsg[ray]'.") from None
        self._ray = ray
        self._own_connection = not ray.is_initialized()
        if self._own_connection:
            _connect(ray)
        self.host = ray.util.get_node_ip_address()
        # All workers must run at once, and any that queued for a core would hold up the rest.
        self._kind = ray.remote(num_cpus=0)(_NetqdsgWorker)
        self._workers: dict[int, tuple[Any, Any]] = {}

    def start(self, config: WorkerConfig) -> None:
        assert config.launch is not None
        packed = pack_config(config)
        if old := self._workers.pop(config.launch, None):
            self._ray.kill(old[0])
        actor = self._kind.options(scheduling_strategy=self._place(config.launch)).remote()
        self._workers[config.launch] = actor, actor.serve.remote(packed)

    def _place(self, number: int) -> Any:
        """The live nodes in turn. Ray puts an actor that asks for no resources on a random node,
        under every strategy but a hard affinity."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        alive = [node for node in self._ray.nodes() if node["Alive"]]
        # A head node is often given no cores, to keep work off it.
        usable = [node for node in alive if node["Resources"].get("CPU")] or alive
        ids = sorted(node["NodeID"] for node in usable)
        return NodeAffinitySchedulingStrategy(ids[number % len(ids)], soft=False)

    def exit_reason(self, number: int) -> str | None:
        ended, _ = self._ray.wait([self._workers[number][1]], timeout=0)
        if not ended:
            return None
        try:
            self._ray.get(ended)
        except self._ray.exceptions.RayError as error:
            lines = str(getattr(error, "cause", None) or error).strip().splitlines()
            return f"Ray reports {lines[-1].rstrip('.') if lines else type(error).__name__}"
        return "it stopped"

    def close(self) -> None:
        for actor, _ in self._workers.values():
            self._ray.kill(actor)
        if calls := [call for _, call in self._workers.values()]:
            self._ray.wait(calls, num_returns=len(calls), timeout=_WAIT_SECONDS)
        if self._own_connection:
            self._ray.shutdown()


def _connect(ray: Any) -> None:
    orderly_stop = signal.getsignal(signal.SIGTERM)
    try:
        # What workers print must not get into --json.
        ray.init(address=_live_address(), log_to_driver=False, logging_level=logging.ERROR)
    except (RuntimeError, ray.exceptions.RayError) as error:
        # A missing token or another version, for which Ray names the remedy.
        raise InputError(f"Cannot join the Ray cluster: {' '.join(str(error).split())}") from None
    except (OSError, ValueError):
        raise InputError(
            "No Ray cluster answers: start one with `ray start --head`, or set RAY_ADDRESS to "
            "its host:port."
        ) from None
    finally:
        # Ray's own handler would exit without saving the run.
        if orderly_stop is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, orderly_stop)


def _live_address() -> str:
    """Ray itself would try a dead address for many minutes, or start a cluster of its own."""
    from ray._private.services import canonicalize_bootstrap_address

    given = os.environ.get("RAY_ADDRESS", "")
    address = given if "://" in given else canonicalize_bootstrap_address("auto")
    if not address:
        raise ConnectionError
    place = parse_address(address.rpartition("://")[2], _CLIENT_PORT)
    socket.create_connection(place, _WAIT_SECONDS).close()
    return address
