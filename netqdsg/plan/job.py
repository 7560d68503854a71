"""A problem laid on a network, ready for any runtime."""

import logging
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.emulation.settings import Link, Network
from netqdsg.errors import InputError, calling_plugin, listing
from netqdsg.graph.membership import Event
from netqdsg.graph.spanning_tree import SpanningTree, adjacency, central_distances, spanning_tree
from netqdsg.graph.topology import Topology
from netqdsg.graph.weights import Spectrum, laplacian, spectrum
from netqdsg.inputs.events import read_events
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import AtSites
from netqdsg.methods.admm import Admm
from netqdsg.methods.base import BaseMethod, Facts
from netqdsg.methods.forecast import forecast
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.spec import RunSpec, make_spec, name_of
from netqdsg.methods.stepper import BroadcastStepper
from netqdsg.methods.timetable import NEVER, Timetable
from netqdsg.methods.training_spec import training_spec
from netqdsg.plan.choice import choose_method
from netqdsg.plan.extensions import Extensions
from netqdsg.problem.custom import LocalCustom
from netqdsg.problem.evaluator import Evaluator
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import Local
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments
from netqdsg.problem.shipping import Shipping, gzipped_sizes, shipping
from netqdsg.problem.traits import Traits
from netqdsg.protocol import acked_link
from netqdsg.protocol.schedule import Schedule
from netqdsg.settings import Settings
from netqdsg.store.fingerprint import digest, input_fingerprint
from netqdsg.units import size

log = logging.getLogger("netqdsg")

# Every round up to 128, and after that the stop is at most 1/64 of the rounds late.
_SAMPLES_FOR_A_TARGET = 64
_USUAL_SAMPLES = 4
# From here one node's checkpoint is 240 kB, and outweighs all else on its control connection.
_LONG_FROM = 10_000


@dataclass(frozen=True, eq=False)
class Stage:
    """A stretch of a run in which the network and the method's parameters stay the same."""

    present: Ints
    parts: list[Ints]
    """The nodes that can reach each other, largest part first."""
    limit: int
    """The whole run's round limit."""
    events_to_come: bool
    exchanges: float
    """It ends once `History.exchanges` has come to this."""


@dataclass(eq=False)
class Job:
    """What `api.prepare` makes of the user's input. The costly parts are worked out on demand."""

    settings: Settings
    model: Model
    topology: Topology
    mixing: Matrix
    network: Network | None
    method: type[BaseMethod]
    """As asked for. Under `auto`, `admm` stands for the choice that `spec` will make."""
    extensions: Extensions
    schema: Schema
    """Where sites keep their rows, the coordinator sets this and the model's classes."""
    rows: Rows | None
    """None for the user's own objectives, and where sites keep their rows."""
    evaluator: Evaluator | None
    """None where sites keep their rows, and for a neural network."""
    compares_with_shipping: bool = False
    """Whether to say before the run if shipping the rows is cheaper. That can take a second."""
    stops_at_the_gap: bool = False
    """Whether `--target-gap` ignores `coefficients_lag`, so that methods compare fairly."""
    held_out: Rows | None = None
    sites: AtSites | None = None
    start: Floats | None = None
    """Coefficients to begin from."""
    stage: Stage | None = None
    """Set on the copy that runs one stage: see `stages.py`."""

    @property
    def feature_names(self) -> Sequence[str]:
        return self.schema.feature_names

    @property
    def present(self) -> Ints:
        """The nodes that take part now."""
        return self.stage.present if self.stage else np.arange(self.topology.size)

    @property
    def present_links(self) -> Ints:
        """Those of `link_entries` that are in their rows, whether the links work or not."""
        return self.link_entries[np.isin(self.entry_nodes[self.link_entries], self.present)]

    @property
    def asynchronous(self) -> bool:
        return self.settings.barrier == "none"

    @property
    def frame_overhead(self) -> int:
        """The bytes that a frame has beyond one behind a barrier."""
        return acked_link.HEADER_SIZE * self.asynchronous

    @cached_property
    def events(self) -> list[Event]:
        """Those that `--events` plans."""
        if self.settings.events is None:
            return []
        events, limit = read_events(self.settings.events, self.topology), self.settings.rounds
        if events and limit and limit <= events[-1].round:
            raise InputError(
                f"The last event is in round {events[-1].round:,}, and --rounds {limit} would stop "
                "the run before that: raise it, or leave it out."
            )
        return events

    @property
    def at_sites(self) -> bool:
        return self.sites is not None

    @property
    def long_vectors(self) -> bool:
        """Whether nodes' vectors stay with their workers until the end."""
        dimension = self.spec.formulation.dimension
        return bool(self.spec.training or (dimension >= _LONG_FROM and not self.timetable))

    @property
    def sums_own_objectives(self) -> bool:
        """Whether the curve must do without the outputs, and add up what each node says."""
        return self.evaluator is None or (self.long_vectors and not self.schedule.samples)

    @property
    def method_name(self) -> str:
        return self.spec.method

    @property
    def running_method(self) -> type[BaseMethod]:
        """The class that the nodes run, which `auto` and `admm` choose once they know the data."""
        return self.extensions.method_class(self.spec)

    def name_nodes(self, nodes: Sequence[int] | Ints) -> str:
        """These nodes, as a message names them."""
        titles = [self.topology.title(node) for node in nodes if 0 <= node < self.topology.size]
        return ("node " if len(titles) == 1 else "nodes ") + listing(titles)

    @cached_property
    def laplacian(self) -> Matrix:
        return laplacian(self.mixing)

    @cached_property
    def entry_nodes(self) -> Ints:
        """The row of each entry of L."""
        return np.repeat(np.arange(self.topology.size), np.diff(self.laplacian.indptr))

    @cached_property
    def link_entries(self) -> Ints:
        """The entries of L that are links, which is all but the diagonal."""
        return np.flatnonzero(self.entry_nodes != self.laplacian.indices)

    @cached_property
    def reverse_entries(self) -> Ints:
        """For each entry (i, j) of L, the place of (j, i)."""
        return np.lexsort((self.entry_nodes, self.laplacian.indices))

    @cached_property
    def entry_links(self) -> Floats:
        """The emulated link's settings for each entry of L. Those on the diagonal are filler."""
        assert self.network
        nodes, ends = self.topology.size, (self.entry_nodes, self.laplacian.indices)
        keys = np.minimum(*ends) * nodes + np.maximum(*ends)
        edges = np.searchsorted(self.topology.edges @ np.array([nodes, 1]), keys)
        return np.asarray(np.vstack([self.network.links, astuple(Link())])[edges])

    @cached_property
    def timetable(self) -> Timetable | None:
        """For a `LinkMethod`: for each entry (i, j) of L, when i sends to j."""
        if not issubclass(method := self.running_method, LinkMethod):
            return None
        real, entries = self.link_entries, len(self.entry_nodes)
        ends = self.entry_nodes[real], self.laplacian.indices[real].astype(int)
        links = method.timetable(self.topology.size, *ends)
        whole = Timetable(np.full(entries, NEVER), np.ones(entries, int))
        whole.first[real], whole.period[real] = links.first, links.period
        if self.topology.arcs is not None:
            keys = np.array([self.topology.size, 1])
            is_arc = np.isin(np.column_stack(ends) @ keys, self.topology.arcs @ keys)
            whole.first[real[~is_arc]] = NEVER
        return whole

    @cached_property
    def tree(self) -> SpanningTree:
        return spanning_tree(adjacency(self.topology.size, *self.topology.edges.T))

    @cached_property
    def gzipped_sizes(self) -> tuple[Floats, bool] | None:
        """Where sites keep their rows, the coordinator sets this from what they say."""
        return gzipped_sizes(self.rows) if self.rows else None

    @cached_property
    def shipping(self) -> Shipping | None:
        """None for the user's own objectives, which have no rows to ship."""
        if self.gzipped_sizes is None:
            return None
        distances = central_distances(adjacency(self.topology.size, *self.topology.edges.T))
        return shipping(
            *self.gzipped_sizes, distances, self.model.dimension(len(self.feature_names))
        )

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum(self.mixing)

    @cached_property
    def schedule(self) -> Schedule:
        if self.evaluator is None:
            return Schedule(0, self.spec.rounds)
        samples = self.settings.samples
        if samples is None:
            samples = 0 if self.long_vectors and self.settings.runtime != "sim" else _USUAL_SAMPLES
        least = _SAMPLES_FOR_A_TARGET if self.settings.target_gap else 0
        return Schedule(max(samples, least), self.spec.rounds)

    @cached_property
    def local(self) -> Local:
        """All nodes' objectives, where this process has them."""
        nodes, bounded = self.topology.size, self.method.bounded
        if self.rows:
            moments = Moments.of(self.rows, self.model.row_loss().ignores_outliers)
            formulation = Formulation.from_moments(self.model, moments, bounded)
            if self.start is not None:
                start = formulation.scaling.variables(self.start[None])[0]
                formulation = replace(formulation, start=start)
        else:
            formulation = Formulation.plain(self.model, len(self.feature_names), nodes, bounded)
        local = self.extensions.local(formulation, np.arange(nodes), self.rows)
        return local.sized() if isinstance(local, LocalCustom) else local

    @cached_property
    def traits(self) -> Traits:
        return Traits.of(self.local)

    def facts_from(self, formulation: Formulation, traits: Traits) -> Facts:
        quantizer, links = self.extensions.quantizer, len(self.topology.edges)
        edges, arcs = self.topology.edges, self.topology.arcs
        arcs = np.concatenate([edges, edges[:, ::-1]]) if arcs is None else arcs
        return Facts(
            formulation, traits, lambda: self.spectrum, quantizer, lambda: self.tree, links, arcs
        )

    def spec_from(self, formulation: Formulation, traits: Traits) -> RunSpec:
        """Lets `auto` finish its choice, and tunes the method."""
        if len(broken := np.flatnonzero(np.isnan(traits.value) | np.isnan(traits.slope))):
            raise InputError(f"The objective of {self.name_nodes(broken)} is NaN at the start.")
        facts, method = self.facts_from(formulation, traits), self.method
        if self.settings.method == "auto" and method is Admm:
            method, reason = choose_method(facts, self.settings, self.network)
            log.info("--method auto picks %s: %s.", name_of(method), reason)
        with calling_plugin():
            spec = make_spec(method, facts, self.settings)
        if self.events and not self.settings.rounds:
            spec = replace(spec, rounds=spec.rounds + self.events[-1].round)
        if self.compares_with_shipping and self.shipping:
            ours = forecast(
                self.extensions.method_class(spec),
                facts,
                spec.tuning,
                spec.rounds,
                self.frame_overhead,
            )
            if self.shipping.bytes < ours.bytes:
                log.info(
                    "Gzipping the rows and shipping them to one node would be cheaper: %s, against "
                    "a predicted %s for %s.",
                    size(self.shipping.bytes),
                    size(ours.bytes),
                    spec.method,
                )
        return spec

    @cached_property
    def spec(self) -> RunSpec:
        """Where sites keep their rows, the coordinator sets this once it has asked them."""
        if task := self.extensions.training:
            return training_spec(
                task, self.method, self.extensions.quantizer, self.settings, self.topology.size
            )
        return self.spec_from(self.local.formulation, self.traits)

    def release_local(self) -> None:
        """Frees the standardized rows, which only the nodes need once the method is tuned."""
        if self.rows:
            vars(self).pop("local", None)

    def stepper(self) -> BroadcastStepper:
        """For all nodes at once. Only a `Method` has one."""
        return self.extensions.stepper(self.spec, self.local, self.laplacian, slice(None))

    @cached_property
    def fingerprint(self) -> str:
        """Where sites keep their rows, the coordinator adds theirs."""
        names = self.topology.names
        if self.topology.arcs is not None:
            names = (*names, digest(self.topology.arcs))
        if self.events:
            names = (*names, digest(np.array(self.events)))
        if self.at_sites:
            return input_fingerprint(names, self.model, self.mixing, None)
        if task := self.extensions.training:
            return input_fingerprint(
                (*names, task.description(self.settings.seed).layout), self.model, self.mixing, None
            )
        data = self.rows or self.traits.value
        return input_fingerprint((*names, *self.feature_names), self.model, self.mixing, data)
