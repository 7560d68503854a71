"""Some nodes with no barrier, as the coordinator sees them: their steps, figures and state."""

from collections.abc import Callable
from time import perf_counter
from typing import TypeVar

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.node.acked_step import AckedStep
from netqdsg.engine.node.build import NodeGroup
from netqdsg.engine.node.no_barrier_core import NoBarrierCore
from netqdsg.engine.node.pace import SHORTEST_STEP
from netqdsg.errors import blaming
from netqdsg.methods.snapshot import Snapshot
from netqdsg.protocol.acked_link import AckedLink
from netqdsg.protocol.messages import Pace, Poll, Polled

T = TypeVar("T")


class NoBarrierNodes:
    """A core for each node of a group.

    Args:
        group: The nodes.
        slow: The seconds that each adds to a step.
        first_round: That of the epoch.
        kept: The ends of links from the epoch's earlier stages, by node. Messages may
            still be under way on those, so they go on as they are. This adds its own.
    """

    def __init__(
        self, group: NodeGroup, slow: Floats, first_round: int, kept: dict[int, list[AckedLink]]
    ) -> None:
        self.cores: list[NoBarrierCore] = []
        for place, node in enumerate(group.setup.nodes.tolist()):
            with blaming([node]):
                stepper = group.acked_step(place, first_round)
            stepper.ends = kept.setdefault(node, stepper.ends)
            alone = not group.setup.any_link
            self.cores.append(NoBarrierCore(node, stepper, float(slow[place]), alone))
        self.steps = 0
        """Of all of them together."""
        self._seconds = [0.0] * len(self.cores)

    def advance(self, place: int, now: float) -> list[tuple[int, bytes]]:
        """`NoBarrierCore.advance`, counted and timed."""
        core, began = self.cores[place], perf_counter()
        before = core.steps
        try:
            frames = core.advance(now)
        except Exception:
            with blaming([core.node]):
                raise
        self.steps += core.steps - before
        self._seconds[place] += perf_counter() - began
        return frames

    def set_pace(self, pace: Pace) -> None:
        for core in self.cores:
            core.shortest_step = max(pace.shortest_step, SHORTEST_STEP)
            # A step that shrinks with the round would otherwise give slow nodes more weight.
            core.stepper.round = max(core.stepper.round, pace.least_round)

    def _each(self, action: Callable[[AckedStep], T]) -> list[T]:
        results = []
        for core in self.cores:
            with blaming([core.node]):
                results.append(action(core.stepper))
        return results

    def answer(self, poll: Poll, link_bytes: int | None = None) -> Polled:
        """`link_bytes` is what the transport really sent, if that is more than the frames."""
        cores, residuals, outputs = self.cores, None, None
        if check := poll.check:
            residuals = np.concatenate(self._each(lambda stepper: stepper.residuals(check)))
        if poll.sample:
            outputs = np.concatenate(self._each(AckedStep.sample))
        sent, _, payload, _ = map(
            int, np.concatenate([core.link_counts() for core in cores]).sum(axis=0)
        )
        used = [core.used[place] for core in cores for place in core.working]
        return Polled(
            self.steps,
            min(used, default=None),
            min((core.steps for core in cores if core.working), default=None),
            max(core.stepper.round for core in cores),
            round(1e6 * sum(self._seconds)),
            payload,
            sent if link_bytes is None else link_bytes,
            residuals,
            outputs,
        )

    def snapshot(self, final: bool = False) -> Snapshot:
        return Snapshot.concatenate(self._each(lambda stepper: stepper.snapshot(final)))

    def node_totals(self, elapsed: float) -> Floats:
        """In the columns `NODE_COLUMNS`. All that is not computing is waiting for neighbours."""
        steps, compute = [core.steps for core in self.cores], np.array(self._seconds)
        return np.column_stack([steps, compute, (elapsed - compute).clip(0), 0 * compute])
