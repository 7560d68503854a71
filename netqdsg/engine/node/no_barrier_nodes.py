"""Some nodes with no barrier, as the coordinator sees them: their steps, figures and state."""

from collections.abc import Callable
from time import perf_counter
from typing import TypeVar

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.node.acked_step import AckedStep
from netqdsg.engine.node.build import link_method, restore
from netqdsg.engine.node.no_barrier_core import NoBarrierCore
from netqdsg.engine.node.pace import SHORTEST_STEP
from netqdsg.errors import blaming
from netqdsg.methods.edge_admm import EdgeAdmm
from netqdsg.methods.snapshot import Snapshot
from netqdsg.plan.extensions import Extensions
from netqdsg.protocol.messages import NodeSetup, Poll, Polled

T = TypeVar("T")


class NoBarrierNodes:
    """A core for each node of `setup`. `slow` has the seconds that each adds to a step."""

    def __init__(self, setup: NodeSetup, extensions: Extensions, slow: Floats) -> None:
        self.cores: list[NoBarrierCore] = []
        for place, node in enumerate(setup.nodes.tolist()):
            places = np.array([place])
            with blaming([node]):
                method = link_method(setup, extensions, places)
                assert isinstance(method, EdgeAdmm)
                stepper = AckedStep(method, extensions.quantizer_class(setup.spec))
                state, references = setup.state.take(places), setup.references.take(places)
                restore(stepper, setup.round, state, references)
            self.cores.append(NoBarrierCore(node, stepper, float(slow[place]), not setup.any_link))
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

    def limit_pace(self, shortest_step: float) -> None:
        for core in self.cores:
            core.shortest_step = max(shortest_step, SHORTEST_STEP)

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
            residuals = np.concatenate(self._each(lambda stepper: stepper.residuals_at(check)))
        if poll.sample:
            outputs = np.concatenate(self._each(AckedStep.output))
        messages = sum(sum(core.sent) for core in cores)
        used = [core.used[place] for core in cores for place in core.working]
        return Polled(
            self.steps,
            min(used, default=None),
            min((core.steps for core in cores if core.working), default=None),
            round(1e6 * sum(self._seconds)),
            messages * cores[0].payload_size,
            messages * cores[0].frame_size if link_bytes is None else link_bytes,
            residuals,
            outputs,
        )

    def snapshot(self) -> Snapshot:
        return Snapshot.concatenate(self._each(AckedStep.snapshot))

    def node_totals(self, elapsed: float) -> Floats:
        """In the columns `NODE_COLUMNS`. All that is not computing is waiting for neighbours."""
        steps, compute = [core.steps for core in self.cores], np.array(self._seconds)
        return np.column_stack([steps, compute, (elapsed - compute).clip(0), 0 * compute])
