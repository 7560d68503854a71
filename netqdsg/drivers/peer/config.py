"""What a peer is started with, and what it asks of its caller."""

from dataclasses import dataclass
from typing import Protocol

from netqdsg.arrays import Floats
from netqdsg.drivers.hooks import Hooks
from netqdsg.drivers.peer.traffic import Traffic
from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.engine.outcome import Outcome
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint
from netqdsg.protocol.peers.directory import View
from netqdsg.protocol.peers.messages import Ending
from netqdsg.settings import Settings


@dataclass(frozen=True)
class PeerConfig:
    name: str
    listen: Address
    neighbours: list[Address]
    expected: int
    """How many peers to wait for."""
    settings: Settings
    options: dict[str, str]
    """Those that all peers must share, by flag."""
    worker: WorkerConfig
    """With the site and the credentials."""


class Caller(Protocol):
    """Makes jobs and results, and keeps the files."""

    def prepare(self, view: View, reached: Floats | None) -> tuple[Job, StartPoint, Hooks]:
        """For the leader. `reached` is its own estimate from a fit on another graph, if any."""

    def conclude(self, outcome: Outcome, view: View, sent: dict[str, int], fits: int) -> Ending:
        """For the leader. `sent` is by all peers, and `fits` includes those cut short."""

    def drop_checkpoint(self) -> None:
        """The one that `prepare` gave cannot be used."""

    def model(self) -> bytes:
        """For an `Ending`, once the site has been delivered one."""

    def finish(self, ending: Ending, view: View | None, traffic: Traffic) -> None:
        """Saves and shows it. Without a model in it, `view` is that of the fit."""
