"""Makes nodes' cores from what the coordinator says about them."""

import logging
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from netqdsg.arrays import Ints
from netqdsg.engine.node.batch import Batch, BroadcastStep
from netqdsg.engine.node.core import NodeCore
from netqdsg.engine.node.inbox import Clock, Inbox, TimetableInbox
from netqdsg.engine.node.link_step import LinkStep
from netqdsg.engine.node.policy import RoundPolicy
from netqdsg.errors import blaming, listing
from netqdsg.methods.base import ROW_PREFIX
from netqdsg.methods.link_method import LinkMethod, Links
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.plan.extensions import Extensions
from netqdsg.problem.local import Local
from netqdsg.protocol.messages import NodeSetup

log = logging.getLogger("netqdsg")

_AFRESH = (
    "%s of round %d, so that part starts afresh, and the result will differ from an undisturbed "
    "run's."
)


def make_cores(setup: NodeSetup, extensions: Extensions, clock: Clock) -> list[NodeCore]:
    """A core for each node of `setup`, in its order, all under one `RoundPolicy`."""
    count = len(setup.nodes)
    policy = RoundPolicy(count, setup.round, setup.barrier)
    make = _link_cores if setup.timetables else _broadcast_cores
    cores: list[NodeCore] = []
    for places in np.arange(count).reshape(-1, count if setup.batched else 1):
        with blaming(setup.nodes[places].tolist()):
            cores += make(setup, extensions, places, policy, clock)
    return cores


def restore(stepper: Stepper, round_: int, state: NodeArrays, references: NodeArrays) -> None:
    """Takes the stepper to a checkpoint, if `state` holds one, and warns of what that lacks."""
    if not state.arrays:
        return
    missing = stepper.restore(round_, state, references)
    if any(key.startswith(ROW_PREFIX) for key in missing):
        log.warning(_AFRESH, "This site's --state folder has lost its part", round_)
    elif missing and 0 in stepper.method.local.nodes:
        # Every node lacks the same keys, so node 0 speaks for all.
        log.warning(_AFRESH, f"The checkpoint lacks the method's {listing(missing)}", round_)


def _local(setup: NodeSetup, extensions: Extensions, places: Ints) -> Local:
    rows = setup.rows.of(places) if setup.rows else None
    return extensions.local(setup.spec.formulation, setup.nodes[places], rows)


def _broadcast_cores(
    setup: NodeSetup,
    extensions: Extensions,
    places: Ints,
    policy: RoundPolicy,
    clock: Clock,
) -> Iterator[NodeCore]:
    nodes, spec = setup.nodes[places], setup.spec
    local = (
        extensions.local_trainer(spec, nodes)
        if spec.training
        else _local(setup, extensions, places)
    )
    starts = setup.starts[places[0] : places[-1] + 2]
    entries, heard = slice(starts[0], starts[-1]), int(starts[-1] - starts[0])
    laplacian = sparse.csr_array(
        (setup.weights[entries], np.arange(heard), starts - starts[0]), shape=(len(places), heard)
    )
    own = np.flatnonzero(setup.columns[entries] == np.repeat(local.nodes, np.diff(starts)))
    # A slice costs less than a list of one.
    mine = slice(own[0], own[0] + 1) if len(places) == 1 else own
    stepper = extensions.stepper(setup.spec, local, laplacian, mine)
    restore(stepper, setup.round, setup.state.take(places), setup.references.take(places))
    batch = Batch(stepper, clock)
    for place, node in enumerate(batch.nodes):
        neighbours = setup.columns[starts[place] : starts[place + 1]].tolist()
        lower = neighbours.index(node)
        del neighbours[lower]
        step = BroadcastStep(batch, place, len(neighbours), lower)
        yield NodeCore(node, neighbours, step, Inbox(len(neighbours), clock), policy)


def link_method(setup: NodeSetup, extensions: Extensions, places: Ints) -> LinkMethod:
    """The run's method, for the one node at `places`."""
    assert setup.timetables
    local = _local(setup, extensions, places)
    entries = np.arange(*setup.starts[places[0] : places[0] + 2])
    entries = entries[setup.columns[entries] != local.nodes[0]]
    outgoing, incoming = (each.take(entries) for each in setup.timetables)
    links = Links(setup.columns[entries], -setup.weights[entries], outgoing, incoming)
    return extensions.link_method(setup.spec, local, links)


def _link_cores(
    setup: NodeSetup,
    extensions: Extensions,
    places: Ints,
    policy: RoundPolicy,
    clock: Clock,
) -> Iterator[NodeCore]:
    method = link_method(setup, extensions, places)
    step, links = LinkStep(method, extensions.quantizer_class(setup.spec), clock), method.links
    restore(step, setup.round, setup.state.take(places), setup.references.take(places))
    inbox = TimetableInbox(links, setup.round, clock)
    yield NodeCore(int(setup.nodes[places[0]]), links.neighbours.tolist(), step, inbox, policy)
