"""Starts a coordinator: its port, and the workers that it launches or waits for."""

import asyncio
import logging
import secrets
import shutil
from contextlib import ExitStack
from pathlib import Path
from tempfile import gettempdir

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers import clock
from netqdsg.drivers.coordinator.assignment import Assignment, LaunchedAssignment, worker_groups
from netqdsg.drivers.coordinator.coordinator import Coordinator
from netqdsg.drivers.coordinator.partition import hosts_of
from netqdsg.drivers.coordinator.pool import WorkerPool
from netqdsg.drivers.endpoint import Endpoint
from netqdsg.drivers.hooks import Hooks
from netqdsg.drivers.launch.base import Launcher
from netqdsg.drivers.launch.local import LocalLauncher
from netqdsg.drivers.transport.address import format_address, is_loopback
from netqdsg.drivers.transport.listener import Credentials, Listener
from netqdsg.drivers.transport.tls import tls_files
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.engine.outcome import Outcome
from netqdsg.plan.job import Job
from netqdsg.plan.node_setup import node_setup
from netqdsg.plan.stage import stage_at
from netqdsg.plan.start_point import StartPoint
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.node_files import NodeFiles
from netqdsg.system import allow_open_files

log = logging.getLogger("netqdsg")


def coordinate(
    job: Job, start_point: StartPoint, hooks: Hooks, endpoint: Endpoint | None
) -> Outcome:
    # Out here, because an impatient Ctrl-C can stop the loop before its tasks have cleaned up.
    with ExitStack() as cleanup:
        return clock.run(_coordinate(job, start_point, hooks, endpoint, cleanup))


async def _coordinate(
    job: Job, start_point: StartPoint, hooks: Hooks, endpoint: Endpoint | None, cleanup: ExitStack
) -> Outcome:
    settings, pool = job.settings, WorkerPool(job, hooks)
    tls = tls_files(settings.tls_cert, settings.tls_key, settings.tls_ca)
    credentials = Credentials(
        endpoint.secret if endpoint else secrets.token_bytes(32), start_point.run, tls
    )
    assignment: Assignment
    listener = Listener(credentials, lambda connection, route: assignment.admit(connection, route))
    try:
        if endpoint:
            from netqdsg.drivers.coordinator.open_assignment import OpenAssignment

            allow_open_files(settings.workers or job.topology.size)
            assignment = OpenAssignment(job, pool)
            port = await listener.listen(endpoint.listen)
            log.info(
                "Run %s waits for workers on %s.",
                start_point.run,
                format_address((endpoint.listen[0], port)),
            )
            if is_loopback(listener.host) and not is_loopback(endpoint.listen[0]):
                log.warning(
                    "Here that name means %s, which no other host can reach: to let them, give "
                    "--listen 0.0.0.0:%d.",
                    listener.host,
                    port,
                )
        else:
            groups = worker_groups(job)
            allow_open_files(_most_sockets(job, groups))
            folder = hooks.state_folder or Path(gettempdir(), f"netqdsg-{secrets.token_hex(8)}")
            if not hooks.state_folder:
                cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            if start_point.saved:
                _write_node_files(job, start_point.saved, NodeFiles(folder, start_point.run))
            launcher = _launcher(job, len(groups), hooks)
            cleanup.callback(launcher.close)
            config = WorkerConfig(("", 0), credentials, job.extensions, state_folder=folder)
            assignment = LaunchedAssignment(job, pool, launcher, config, groups)
            if settings.runtime == "actors":
                from netqdsg.drivers.launch.in_process import InProcessLauncher

                assert isinstance(launcher, InProcessLauncher)
                launcher.accept = lambda connection: asyncio.ensure_future(
                    assignment.admit(connection, [])
                )
            elif launcher.host:
                config.coordinator = launcher.host, await listener.listen((launcher.host, 0))
            assignment.launch()
        return await Coordinator(job, start_point, hooks, pool, assignment).run()
    finally:
        # In this order, so that a worker which is still starting finds no closed port to report.
        cleanup.close()
        listener.close()


def _write_node_files(job: Job, saved: Checkpoint, files: NodeFiles) -> None:
    """`sim` keeps long vectors in its checkpoint, and workers look for a returning node's file."""
    if saved.on_disk or not (job.settings.may_change and saved.state.arrays):
        return
    if (stage := stage_at(job, saved)).long_vectors:
        for node in np.flatnonzero(stage.saved_rounds >= 0).tolist():
            setup = node_setup(stage, np.array([node]), saved, may_batch=False)
            files.write(node, int(stage.saved_rounds[node]), setup.state, setup.references)


def _launcher(job: Job, workers: int, hooks: Hooks) -> Launcher:
    if job.settings.runtime == "actors":
        from netqdsg.drivers.launch.in_process import InProcessLauncher

        return InProcessLauncher()
    if job.settings.launcher == "ray":
        from netqdsg.drivers.launch.ray import RayLauncher

        return RayLauncher()
    return LocalLauncher(workers, hooks.worker_started)


def _most_sockets(job: Job, groups: list[Ints]) -> int:
    """In any one process. The coordinator has a socket and a pipe for each worker."""
    if job.settings.multiplex or job.settings.runtime != "tcp":
        return 2 * len(groups)
    hosts = hosts_of(groups, job.topology.size)
    return max(int(np.bincount(hosts, job.topology.degrees).max()), 2 * len(groups))
