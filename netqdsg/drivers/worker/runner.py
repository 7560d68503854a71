"""What runs a worker's nodes for one stage, and what it is given by the epoch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.drivers.clock import Timer
from netqdsg.drivers.transport.channel import Receiver, discard
from netqdsg.drivers.transport.mesh import Route
from netqdsg.drivers.worker.channels import WorkerChannels
from netqdsg.emulation.datagrams import DatagramModel
from netqdsg.emulation.replay import Traces
from netqdsg.engine.node.build import NodeGroup
from netqdsg.errors import blaming
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.problem.training import LocalTrainer
from netqdsg.protocol import messages as m
from netqdsg.protocol.acked_link import AckedLink
from netqdsg.protocol.framing import ProtocolError
from netqdsg.store.node_files import NodeFiles

if TYPE_CHECKING:
    from netqdsg.drivers.worker.timeline import WorkerRecorder

Send = Callable[[bytes], None]


@dataclass(frozen=True, eq=False)
class EpochParts:
    """All that lasts from one stage to the next."""

    start: m.Start
    channels: WorkerChannels
    timer: Timer
    datagram_model: DatagramModel | None
    traces: Traces
    acked_links: dict[int, list[AckedLink]]
    files: NodeFiles
    send: Callable[[Any], None]
    """Takes a message for the coordinator."""
    spawn: Callable[[Coroutine[Any, Any, None], Iterable[int]], None]
    """Runs it in the background until the stage ends. An error in it is one at these nodes."""
    counters: Callable[[], m.Counters]
    on_silence: Callable[[str, list[Route]], None]
    recorder: "WorkerRecorder | None"


class Counts(NamedTuple):
    """Since the stage began, with a row for each link and for each node: see `store.totals`."""

    links: Floats
    nodes: Floats
    deliveries: Floats | None = None


class StageRunner(ABC):
    """Joins the cores of a group to the epoch's channels.

    Args:
        group: The nodes that are present.
        parts: The epoch's.
        places: The nodes' places among all that the worker holds.
    """

    def __init__(self, group: NodeGroup, parts: EpochParts, places: Ints) -> None:
        self.group, self._parts, self.places = group, parts, places
        self.entries = parts.start.held.of(places)
        """The group's entries, among those that the worker holds."""
        self.receivers: dict[Route, Receiver] = {}
        """By node and neighbour."""

    @property
    def _slow(self) -> Floats:
        emulation = self._parts.start.emulation
        return emulation.slow[self.places] if emulation else np.zeros(len(self.places))

    def _sends(self, node: int, neighbours: Sequence[int]) -> list[Send]:
        """What writes a frame on each of a node's links. One that was not made gets none."""
        channels = (self._parts.channels.channels.get((node, each)) for each in neighbours)
        return [channel.send if channel else discard for channel in channels]

    def turns(self, links: list[Route]) -> Iterator[int]:
        """See `Turns`. Only a trunk asks."""
        return iter(())

    @property
    @abstractmethod
    def steppers(self) -> list[Stepper]: ...

    @abstractmethod
    def held_references(self) -> NodeArrays:
        """Those that the next stage's setup needs, if only links change."""

    def follow(self, earlier: "StageRunner") -> None:
        """Takes over from the same nodes' last stage what no setup holds."""
        self.steppers[0].saturated = sum(each.saturated for each in earlier.steppers)

    def score(self, order: m.ScoreModel) -> m.ModelScores:
        rows = []
        for local in (each.method.local for each in self.steppers):
            if not isinstance(local, LocalTrainer):
                raise ProtocolError("this run has no neural network to score")
            with blaming(local.nodes.tolist()):
                rows.append(local.trainer.score_model(order.weights.copy(), order.module_state))
        return m.ModelScores(np.array(rows))

    @abstractmethod
    def start_actors(self) -> None: ...

    @abstractmethod
    def handle(self, message: Any) -> bool:
        """Obeys a message that steers the nodes, and says whether this was one."""

    @property
    @abstractmethod
    def progress(self) -> int:
        """What a heartbeat tells."""

    @abstractmethod
    def counts(self) -> Counts: ...

    def unsent(self) -> Ints | int:
        """For each entry: the bytes that count as sent, and that its channel has not yet seen."""
        return 0

    @abstractmethod
    def overdue(self) -> m.Aborted:
        """What holds the nodes up, without the counters."""
