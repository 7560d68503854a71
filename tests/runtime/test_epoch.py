"""A worker's nodes, driven by hand in place of a coordinator."""

import asyncio
import contextlib

import numpy as np
import pytest
from first_stage import first_stage

from netqdsg import Problem
from netqdsg.drivers.coordinator.partition import Partition
from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.drivers.transport.listener import Credentials
from netqdsg.drivers.worker.channels import Access
from netqdsg.drivers.worker.epoch import Epoch
from netqdsg.emulation.model import LinkModel
from netqdsg.protocol import messages as m
from netqdsg.store import totals


@contextlib.asynccontextmanager
async def running(**options):
    """A path of three nodes, which are allowed five rounds. A message has 3 bytes of payload."""
    options |= {"method": "qdsg", "runtime": "actors", "barrier": "local"}
    (stage, first), sent = first_stage(Problem.synthetic(3), "path:3", **options), []
    worker = WorkerHandle(None, m.Join([], "", 0, None, [], 0), np.arange(3))
    start = Partition(stage, [worker]).start(worker, 1, stage, first, 60)
    access = Access(Credentials(b"s" * 16, "run"), "")
    epoch = Epoch(start, start.rows, stage.job.extensions, sent.append, access, None)
    with contextlib.closing(epoch):
        epoch.connect()
        epoch.runner.allow(5)
        async with asyncio.timeout(60):
            yield epoch


async def until_stuck(epoch):
    """Node 0 never sends, so node 2 finishes one round and starts another."""
    while epoch.counters().links[:, totals.SENT].sum() < 4 * 6:
        await asyncio.sleep(0.001)


async def test_halting_leaves_room_for_every_round_that_has_begun():
    async with running(slow="0=1000s") as epoch:
        await until_stuck(epoch)
        assert epoch.runner.halt() == 2
        overdue = epoch.aborted()
        assert overdue.waiting_for == [(1, 0, 0), (2, 1, 1)]
        # So neither link is silent: those messages were never sent.
        assert overdue.sent_rounds == {"0": 0, "1": 1, "2": 2}


async def test_frames_that_still_wait_are_counted_as_received():
    async with running(slow="0=1000s") as epoch:
        await until_stuck(epoch)
        links = epoch.counters().links
        assert links[:, totals.RECEIVED].sum() == 4 * 6
        assert links[:, totals.PAYLOAD_RECEIVED].sum() == 4 * 3


async def test_an_emulated_frame_gets_the_draws_of_its_round(monkeypatch):
    numbers, transit = set(), LinkModel.transit
    monkeypatch.setattr(
        LinkModel, "transit", lambda s, k, size: numbers.add(k) or transit(s, k, size)
    )
    async with running(link="delay=1ms,jitter=1ms") as epoch:
        while epoch.runner.reporter.done < 5:
            await asyncio.sleep(0.001)
    assert numbers == {0, 1, 2, 3, 4}


@pytest.mark.parametrize(
    ("sent", "received"), [("SENT", "RECEIVED"), ("PAYLOAD_SENT", "PAYLOAD_RECEIVED")]
)
def test_a_dead_worker_sent_at_least_what_its_neighbour_read(sent, received):
    sent, received = getattr(totals, sent), getattr(totals, received)
    counted = totals.Totals.empty(2, 2)
    counted.links[0, [sent, received]] = 50, 40
    assert counted.with_lost_senders(np.array([1, 0])).links[:, sent].tolist() == [50, 40]
