"""Adds to a setup the state that its worker keeps on disk."""

import logging
from dataclasses import replace

import numpy as np

from netqdsg.errors import NodeError
from netqdsg.methods.broadcast_stepper import BROADCAST
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import OWN_WEIGHTS
from netqdsg.protocol.messages import NodeSetup
from netqdsg.store.node_files import NodeFiles

log = logging.getLogger("netqdsg")


def with_own_state(setup: NodeSetup, files: NodeFiles, private: NodeFiles | None) -> NodeSetup:
    """`files` has the state of long vectors, and `private` a site's own part of any other."""
    if setup.from_disk:
        return _from_files(setup, files)
    if not (private and setup.state.arrays):
        return setup
    node, round_ = int(setup.nodes[0]), int(setup.saved_rounds[0]) if setup.round else 0
    return replace(setup, state=private.restore(node, round_, setup.state))


def _from_files(setup: NodeSetup, files: NodeFiles) -> NodeSetup:
    found: dict[int, tuple[NodeArrays, NodeArrays]] = {}
    for place, round_ in enumerate(setup.saved_rounds.tolist()):
        try:
            if round_ >= 0:
                found[place] = files.read(int(setup.nodes[place]), round_)
        except NodeError:
            if round_ == setup.round:
                raise
            lost = "its optimizer" if OWN_WEIGHTS in setup.state.arrays else "it"
            log.warning("A node that joins has no state on this worker, so %s starts afresh.", lost)
    state, references = next(iter(found.values()), (NodeArrays(), NodeArrays()))

    def blank(place: int) -> tuple[NodeArrays, NodeArrays]:
        x = np.full((1, setup.spec.formulation.dimension), np.nan, np.float32)
        held = references.without_rows(1)
        if (heard := references.arrays.get(BROADCAST)) is not None:
            shape = setup.entries.sizes[place], heard.shape[1]
            held = NodeArrays.of_one_node({BROADCAST: np.full(shape, np.nan, heard.dtype)})
        return NodeArrays({"x": x}).over(state.without_rows(1)), held

    parts = [found.get(place) or blank(place) for place in range(len(setup.nodes))]
    states, held = zip(*parts, strict=True)
    state = setup.state.over(NodeArrays.concatenate(states))
    return replace(setup, state=state, references=NodeArrays.concatenate(held))
