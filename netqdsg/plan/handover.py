"""Fits a checkpoint to the stage that is to start from it."""

from dataclasses import replace

import numpy as np

from netqdsg.methods.broadcast_stepper import BROADCAST
from netqdsg.methods.link_method import LossTolerantMethod
from netqdsg.methods.link_references import ACKED, from_senders, links_of
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Change
from netqdsg.plan.stage import Stage
from netqdsg.plan.stage_graph import StageGraph
from netqdsg.store.checkpoint import Checkpoint


def change_between(before: StageGraph, stage: Stage) -> Change:
    new = stage.graph.hears & ~before.hears
    return Change(stage.graph.same_parts(before), new, new[stage.job.entries.reverse])


def needs_fresh_sums(stage: Stage, start: Checkpoint) -> bool:
    """Whether, with no event, the nodes must still go on as after a change.

    With no barrier, a node may have been saved before it had run, and the sums that a `Method`
    keeps over the nodes have drifted.
    """
    if ACKED in start.references.arrays and not stage.job.no_barrier:
        return True
    if start.on_disk or not start.state.arrays or start.history.rule.diverged:
        return False
    return bool(np.isnan(start.state.arrays["x"][stage.present]).all(axis=1).any())


def handed_over(start: Checkpoint, before: StageGraph, stage: Stage) -> Checkpoint:
    """The checkpoint for `stage`, given the graph that it was made in."""
    state, references, entries = start.state, start.references, stage.job.entries
    if start.on_disk or BROADCAST in references.arrays:
        return start
    stretch = start.history.rho_share / stage.rho_share
    if stretch != 1 and state.arrays and issubclass(method := stage.method, LossTolerantMethod):
        rows = references.arrays["x"].copy()
        links = links_of(references, "x", entries.sizes - 1)
        worked = before.hears[entries.links[links]]
        x = state.arrays["x"][entries.ends[links[worked], 0]]
        rows[worked, 2:] = x + stretch * (rows[worked, 2:] - x)
        state = method.with_other_rho(state, stretch)
        references = NodeArrays({"x": rows}, references.counts)
    return replace(start, state=state, references=from_senders(references, entries))
