"""The difference between two stages' setups, so that a change of links costs a few bytes."""

from dataclasses import replace
from typing import Any

import numpy as np

from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Change
from netqdsg.methods.timetable import Timetable
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.messages import NodeSetup, Patch, Relink


def _arrays(setup: NodeSetup) -> list[Any]:
    entries = setup.entries
    every = Timetable.always(entries.rows != entries.columns)
    outgoing, incoming = setup.timetables or (every, every)
    return [setup.weights, outgoing.first, outgoing.period, incoming.first, incoming.period]


def difference(old: NodeSetup, new: NodeSetup) -> Relink:
    """Both must be for the same nodes."""
    assert new.change
    patches = [
        Patch(np.flatnonzero(before != after).tolist(), after[before != after].tolist())
        for before, after in zip(_arrays(old), _arrays(new), strict=True)
    ]
    spec, earlier = new.spec, old.spec.tuning.parameters
    return Relink(
        new.round,
        spec.rounds,
        spec.tolerance,
        spec.biased,
        new.change.same_nodes,
        new.any_link,
        {name: each for name, each in spec.tuning.parameters.items() if each != earlier.get(name)},
        patches,
        [np.flatnonzero(each).tolist() for each in (new.change.new_in, new.change.new_out)],
        new.varying.idle.tolist() if new.varying else None,
        new.skips,
    )


def relinked(old: NodeSetup, order: Relink, state: NodeArrays, references: NodeArrays) -> NodeSetup:
    """The inverse of `difference`, with the state and the references that the nodes have now."""
    after = [each.copy() for each in _arrays(old)]
    new_in, new_out = np.zeros((2, len(old.entries)), bool)
    try:
        for array, patch in zip(after, order.arrays, strict=True):
            array[patch.places] = patch.values
        for array, places in zip((new_in, new_out), order.new, strict=True):
            array[places] = True
    except (IndexError, TypeError, ValueError):
        raise ProtocolError("a change of links does not fit the nodes") from None
    tuning = old.spec.tuning
    tuning = replace(tuning, parameters=tuning.parameters | order.parameters, since=order.round)
    return replace(
        old,
        spec=replace(
            old.spec,
            tuning=tuning,
            rounds=order.last_round,
            tolerance=order.tolerance,
            biased=order.biased,
        ),
        weights=after[0],
        timetables=(Timetable(*after[1:3]), Timetable(*after[3:])),
        varying=old.varying and replace(old.varying, idle=np.array(order.idle or [], int)),
        schedule=replace(old.schedule, last=order.last_round),
        round=order.round,
        state=state,
        references=references,
        change=Change(order.same_nodes, new_in, new_out),
        from_disk=False,
        any_link=order.any_link,
        skips=order.skips,
    )
