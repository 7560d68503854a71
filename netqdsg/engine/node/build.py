"""Makes nodes' steppers and cores from what the coordinator says about them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Bools, Ints
from netqdsg.engine.node.acked_step import (
    AckedStep,
    LinkMessageStep,
    LossTolerantStep,
    NewestValueStep,
)
from netqdsg.engine.node.broadcast_step import Batch, BroadcastStep, PartialBroadcastStep
from netqdsg.engine.node.core import NodeCore
from netqdsg.engine.node.inbox import Clock, Inbox, TimetableInbox
from netqdsg.engine.node.link_step import LinkStep
from netqdsg.engine.node.policy import RoundPolicy, SkippingPolicy
from netqdsg.engine.node.step import NodeStep
from netqdsg.engine.node.varying_step import VaryingStep
from netqdsg.errors import blaming, listing
from netqdsg.graph.edges import edge_rows
from netqdsg.graph.varying import VaryingGraph
from netqdsg.methods.base import ROW_PREFIX, BaseMethod, Method
from netqdsg.methods.broadcast_stepper import BROADCAST, BroadcastStepper
from netqdsg.methods.link_method import LinkMethod, Links, LossTolerantMethod
from netqdsg.methods.link_references import without_links
from netqdsg.methods.low_rank_stepper import LowRankStepper
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.methods.timetable import Timetable, VaryingTimetable
from netqdsg.methods.varying_stepper import VaryingStepper
from netqdsg.plan.extensions import Extensions
from netqdsg.problem.local import Local
from netqdsg.protocol.messages import NodeSetup

log = logging.getLogger("netqdsg")

_AFRESH = (
    "%s of round %d, so that part starts afresh, and the result will differ from an undisturbed "
    "run's."
)


class NodeGroup:
    """The nodes of a setup, which go by their place in it."""

    def __init__(self, setup: NodeSetup, extensions: Extensions) -> None:
        self.setup, self._extensions = setup, extensions
        self.kind = extensions.method_class(setup.spec)
        self._quantizer = extensions.quantizer_class(setup.spec)

    @property
    def broadcasts(self) -> bool:
        """Whether, behind a barrier, a node sends all of its neighbours the same message."""
        return issubclass(self.kind, Method) and not self.setup.varying

    @cached_property
    def timetables(self) -> tuple[Timetable, Timetable] | None:
        """The setup's, in the run's own rounds, and with any `--varying`."""
        setup, spec, entries = self.setup, self.setup.spec, self.setup.entries
        if not setup.timetables:
            return None
        outgoing, incoming = (each.starting_at(spec.tuning.since) for each in setup.timetables)
        if not (varying := setup.varying):
            return outgoing, incoming
        graph = VaryingGraph(varying, self._extensions.varying, spec.rounds)
        heard = np.zeros(len(entries), int)
        heard[entries.links] = 2 * edge_rows(entries.ends, varying.edges, varying.nodes)
        heard += entries.rows > entries.columns
        return (
            VaryingTimetable(outgoing.first, outgoing.period, graph, heard ^ 1),
            VaryingTimetable(incoming.first, incoming.period, graph, heard),
        )

    def cores(self, clock: Clock) -> list[NodeCore]:
        """A core for each node, all under one `RoundPolicy`."""
        setup, count = self.setup, len(self.setup.nodes)
        policy, cores = RoundPolicy(count, setup.round, setup.barrier), []
        if setup.skips and self.timetables:
            due = self.timetables[1].due
            policy = SkippingPolicy(count, setup.round, lambda round_: bool(due(round_).any()))
        for places in np.arange(count).reshape(-1, count if setup.batched else 1):
            with blaming(setup.nodes[places].tolist()):
                for place, step in zip(places.tolist(), self._steps(places, clock), strict=True):
                    neighbours = setup.entries.columns[self._link_entries(place)].tolist()
                    inbox = Inbox(len(neighbours), clock)
                    if self.timetables:
                        inbox = TimetableInbox(self.links(place), setup.round, clock)
                    cores.append(NodeCore(int(setup.nodes[place]), neighbours, step, inbox, policy))
        return cores

    def _steps(self, places: Ints, clock: Clock) -> Iterator[NodeStep]:
        if self.broadcasts:
            yield from self._broadcast_steps(places, clock)
        elif isinstance(method := self._method(places), LinkMethod):
            step = LinkStep(method, self._quantizer, clock)
            self._restore(step, places)
            yield step
        else:
            degree = len(self._link_entries(int(places[0])))
            yield VaryingStep(self.varying_stepper(method, places), degree, clock)

    def _link_entries(self, place: int) -> Ints:
        entries = self.setup.entries
        first, end = entries.starts[place : place + 2] - [place, place + 1]
        return entries.links[first:end]

    def links(self, place: int) -> Links:
        setup, own = self.setup, self._link_entries(place)
        assert self.timetables
        outgoing, incoming = (each.take(own) for each in self.timetables)
        new = setup.change.new_in[own] if setup.change else np.zeros(len(own), bool)
        return Links(setup.entries.columns[own], -setup.weights[own], outgoing, incoming, new)

    def _method(self, places: Ints) -> BaseMethod:
        setup, spec, nodes = self.setup, self.setup.spec, self.setup.nodes[places]
        local: Local
        if spec.training:
            local = self._extensions.local_trainer(spec, nodes)
        else:
            rows = setup.rows and setup.rows.of(places)
            local = self._extensions.local(spec.formulation, nodes, rows)
        if not issubclass(self.kind, LinkMethod):
            return self.method_on(local)
        links = self.links(int(places[0]))
        if setup.change and np.isnan(setup.state.rows_of("x", places)).all():
            links = replace(links, new=np.zeros(len(links.new), bool))
        return self.kind(local, spec.tuning, links, spec.tolerance)

    def method_on(self, local: Local) -> BaseMethod:
        return self.kind(local, self.setup.spec.tuning)

    @cached_property
    def heard(self) -> Bools:
        """For each entry: whether its node decodes that message, as it does its own."""
        entries, own = self.setup.entries, self.setup.entries.rows == self.setup.entries.columns
        return own | self.timetables[1].used if self.timetables else np.ones(len(entries), bool)

    def _broadcast_steps(self, places: Ints, clock: Clock) -> Iterator[NodeStep]:
        setup, entries, method = self.setup, self.setup.entries, self._method(places)
        assert isinstance(method, Method)
        span = slice(entries.starts[places[0]], entries.starts[places[-1] + 1])
        heard = span.start + np.flatnonzero(self.heard[span])
        starts = np.searchsorted(heard, entries.starts[places[0] : places[-1] + 2])
        laplacian = sparse.csr_array(
            (setup.weights[heard], np.arange(len(heard)), starts), shape=(len(places), len(heard))
        )
        own = np.flatnonzero(entries.columns[heard] == entries.rows[heard])
        # A slice costs less than a list of one.
        mine = slice(own[0], own[0] + 1) if len(places) == 1 else own
        stepper = BroadcastStepper(method, self._quantizer, laplacian, entries.columns[heard], mine)
        saved = setup.references.arrays.get(BROADCAST)
        self.restore(
            stepper, places, NodeArrays({} if saved is None else {BROADCAST: saved[heard]})
        )
        batch = Batch(stepper, clock)
        for row, place in enumerate(places.tolist()):
            lower, links = int(own[row] - starts[row]), self._link_entries(place)
            if not self.timetables:
                yield BroadcastStep(batch, row, len(links), lower)
                continue
            new = setup.change.new_out[links] if setup.change else np.zeros(len(links), bool)
            yield PartialBroadcastStep(batch, row, lower, self.links(place), new, int(starts[row]))

    def varying_stepper(self, method: BaseMethod, places: Ints) -> VaryingStepper:
        """For the nodes at these places, whose `method` it is."""
        entries = self.setup.entries
        own = entries.of(places)
        own = own[entries.rows[own] != entries.columns[own]]
        assert self.timetables
        outgoing, incoming = (each.take(own) for each in self.timetables)
        assert isinstance(method, Method)
        assert isinstance(outgoing, VaryingTimetable)
        assert isinstance(incoming, VaryingTimetable)
        ends = np.column_stack([entries.rows[own], entries.columns[own]])
        kind = LowRankStepper if LowRankStepper.is_for(method, self._quantizer) else VaryingStepper
        stepper = kind(method, self._quantizer, ends, outgoing, incoming)
        self._restore(stepper, places)
        return stepper

    def acked_step(self, place: int, first_round: int) -> AckedStep:
        """For a run with no barrier."""
        method, links = self._method(places := np.array([place])), self.links(place)
        stepper: AckedStep
        if isinstance(method, Method):
            stepper = NewestValueStep(method, self._quantizer, links, first_round)
        elif isinstance(method, LossTolerantMethod):
            stepper = LossTolerantStep(method, self._quantizer, links, first_round)
        else:
            assert isinstance(method, LinkMethod)
            stepper = LinkMessageStep(method, self._quantizer, links, first_round)
        self._restore(stepper, places)
        return stepper

    @cached_property
    def _link_references(self) -> NodeArrays:
        """Those that still hold, where each link has its own. Both of its ends drop the same."""
        setup, references, entries = self.setup, self.setup.references, self.setup.entries
        if BROADCAST in references.arrays:
            return NodeArrays()
        if setup.change and issubclass(self.kind, LinkMethod):
            return references if self.kind.keeps_references else NodeArrays()
        if setup.change and setup.varying:
            new = setup.change.new_in | setup.change.new_out
            return without_links(references, entries.sizes - 1, new[entries.links])
        return references

    def _restore(self, stepper: Stepper, places: Ints) -> None:
        self.restore(stepper, places, self._link_references.take(places))

    def restore(self, stepper: Stepper, places: Ints, references: NodeArrays) -> None:
        """Takes the stepper to the setup's round, and warns of any state that the setup lacks."""
        setup = self.setup
        stepper.biased = setup.spec.biased
        if setup.collect_bits:
            stepper.collect_in(setup.collect_bits)
        if not setup.state.arrays:
            return
        state = setup.state if len(places) == len(setup.nodes) else setup.state.take(places)
        missing = stepper.restore(setup.round, state, references, setup.change)
        if any(key.startswith(ROW_PREFIX) for key in missing):
            log.warning(_AFRESH, "This site's --state folder has lost its part", setup.round)
        elif missing and 0 in stepper.method.local.nodes:
            # Every node lacks the same keys, so node 0 speaks for all.
            log.warning(
                _AFRESH, f"The checkpoint lacks the method's {listing(missing)}", setup.round
            )

    def forget_state(self) -> None:
        """Frees the setup's state, once the nodes have it."""
        self.setup = replace(self.setup, state=NodeArrays(), references=NodeArrays())
        vars(self).pop("_link_references", None)

    def held_references(self, cores: Sequence[NodeCore]) -> NodeArrays:
        """All that these cores' steppers hold, in the form of `NodeSetup.references`."""
        steppers = [core.step.stepper for core in cores if core.step.leads]
        if not self.broadcasts:
            return NodeArrays.concatenate([each.references() for each in steppers])
        entries = self.setup.entries
        places = np.searchsorted(entries.nodes, [core.node for core in cores])
        heard = self.heard[entries.of(places)]
        parts = [each.heard_references for each in steppers if isinstance(each, BroadcastStepper)]
        rows = np.concatenate(parts) if parts[1:] else parts[0]
        padded = NodeArrays({BROADCAST: rows}, {BROADCAST: heard.astype(int)}).padded(BROADCAST)
        return NodeArrays({BROADCAST: padded}, {BROADCAST: entries.sizes[places]})
