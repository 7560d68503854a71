"""What the user asked for: a problem laid on a network, ready for any runtime."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.emulation.settings import Link, Network
from netqdsg.errors import listing
from netqdsg.graph.edges import edge_rows
from netqdsg.graph.entries import Entries
from netqdsg.graph.membership import Event
from netqdsg.graph.spanning_tree import adjacency, central_distances
from netqdsg.graph.topology import Topology
from netqdsg.graph.varying import VaryingRule
from netqdsg.graph.weights import laplacian
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import AtSites
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.networks import NetworkKind, network_kinds
from netqdsg.plan.extensions import Extensions
from netqdsg.problem.evaluator import Evaluator
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows
from netqdsg.problem.shipping import Shipping, gzipped_sizes, shipping
from netqdsg.protocol.packets import transfer_overhead
from netqdsg.settings import Settings

_HEARTBEAT_BYTES = 16


@dataclass(frozen=True, eq=False)
class Job:
    """What `api.prepare` makes of the user's input. Where sites keep their rows, the coordinator
    makes another once they have agreed on the columns."""

    settings: Settings
    model: Model
    topology: Topology
    mixing: Matrix
    network: Network | None
    """The emulated links."""
    method: type[BaseMethod]
    """As asked for. Under `auto`, `admm` stands for a choice that needs the data."""
    extensions: Extensions
    schema: Schema
    rows: Rows | None
    """None for the user's own objectives, and where sites keep their rows."""
    evaluator: Evaluator | None
    """None where sites keep their rows, and for a neural network."""
    events: Sequence[Event] = ()
    """Those that `--events` plans."""
    varying: VaryingRule | None = None
    held_out: Rows | None = None
    sites: AtSites | None = None
    site_sizes: tuple[Floats, bool] | None = None
    """What `gzipped_sizes` gave at the sites, once all have come."""
    start: Callable[[Model, Schema], Floats] | None = None
    """Gives the coefficients to begin from, once the columns are known: one row, or one a node."""
    compares_with_shipping: bool = False
    """Whether to say before the run if shipping the rows is cheaper. That can take a second."""
    stops_at_the_gap: bool = False
    """Whether `--target-gap` ignores `coefficients_lag`, so that methods compare fairly."""
    among_peers: bool = False
    """Whether a peer leads it, and control travels on the links."""

    @property
    def feature_names(self) -> Sequence[str]:
        return self.schema.feature_names

    @property
    def no_barrier(self) -> bool:
        return self.settings.barrier == "none"

    @property
    def one_way(self) -> bool:
        return self.topology.arcs is not None

    @property
    def network_kinds(self) -> list[NetworkKind]:
        return network_kinds(self.settings, self.one_way)

    def name_nodes(self, nodes: Sequence[int] | Ints) -> str:
        """These nodes, as a message names them."""
        titles = [self.topology.title(node) for node in nodes if 0 <= node < self.topology.size]
        return ("node " if len(titles) == 1 else "nodes ") + listing(titles)

    def among(self, present: Ints) -> "Job":
        """The job that judges answers by the rows of these nodes alone."""
        if len(present) == self.topology.size:
            return self
        rows, held_out = (each and each.only(present) for each in (self.rows, self.held_out))
        schema, evaluator = self.schema, None
        if rows:
            schema = schema.fitted_on(schema.categories_in(rows.features))
        if self.evaluator and (not rows or len(rows.target)):
            evaluator = Evaluator(self.model, self.evaluator.pooled.only(present))
        return replace(self, rows=rows, held_out=held_out, schema=schema, evaluator=evaluator)

    @cached_property
    def laplacian(self) -> Matrix:
        """L of the whole topology, with every link taken as two-way."""
        return laplacian(self.mixing)

    @cached_property
    def entries(self) -> Entries:
        starts, columns = self.laplacian.indptr.astype(int), self.laplacian.indices.astype(int)
        return Entries(np.arange(self.topology.size), starts, columns)

    @cached_property
    def link_edges(self) -> Ints:
        """The topology's edge for each of `entries.links`."""
        return edge_rows(self.entries.ends, self.topology.edges, self.topology.size)

    @cached_property
    def entry_settings(self) -> Floats:
        """The emulated link's settings for each entry. Those on the diagonal are filler."""
        settings = np.tile(astuple(Link()), (len(self.entries), 1)).astype(float)
        if self.network:
            settings[self.entries.links] = self.network.links[self.link_edges]
        return settings

    @cached_property
    def heartbeat_timeout(self) -> float:
        """As asked for, and longer by what a trace on the coordinator's links can hold one up."""
        timeout, network = self.settings.heartbeat_timeout, self.network
        if not network or network.coordinator is None:
            return timeout
        link, worst = network.coordinator, network.at_their_worst(network.coordinator)
        rise = Link(*worst).delay if Link(*link).delay_trace else 0.0
        # A heartbeat's answer can meet a second outage.
        return timeout + 2 * (network.longest_wait(link, _HEARTBEAT_BYTES) + rise)

    @cached_property
    def shipping(self) -> Shipping | None:
        """None for the user's own objectives, which have no rows to ship."""
        if (sizes := gzipped_sizes(self.rows) if self.rows else self.site_sizes) is None:
            return None
        distances = central_distances(adjacency(self.topology.size, *self.topology.edges.T))
        cost = shipping(*sizes, distances, self.model.dimension(len(self.feature_names)))
        # One connection on each link of a tree, which carries all the rows from below.
        overhead = transfer_overhead(cost.bytes, self.topology.size - 1)
        return replace(cost, wire=cost.bytes + round(overhead))
