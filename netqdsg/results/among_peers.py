"""The result of a fit among peers: what the leader adds to it, and how it reaches the others."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from netqdsg.arrays import to_bits
from netqdsg.errors import RunError, listing
from netqdsg.graph.topology import Topology
from netqdsg.inputs.wording import counted
from netqdsg.protocol import codec
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.peers.directory import View
from netqdsg.results.model_file import FittedModel, coefficient_names, model_from_json
from netqdsg.results.result import PARTS, Result
from netqdsg.store.totals import CONTROL_PARTS

# Each peer has these already, or does without them.
_NOT_SENT = ("coefficients", "classes", "settings", "command", "node", "x", "z", "records")
_SENT = [x.name for x in fields(Result) if x.name not in _NOT_SENT and not x.name.startswith("_")]
_TIME_BITS = 12


def over_all_fits(
    result: Result, view: View, expected: int, sent: dict[str, int], fits: int
) -> Result:
    """With the peers that are absent or extra, and the bytes that all have `sent` so far."""
    control = {part: sent[part] for part in CONTROL_PARTS}
    # A leader that started again has the earlier links' bytes only in its checkpoint.
    links = max(sent["links"], result.bytes.links)
    counts = replace(
        result.bytes,
        links=links,
        control=sum(control.values()),
        control_parts=control,
        repeated=(links - result.bytes.links) * (fits > 1),
        wire=sent["wire"] or None,
    )
    left = [
        {"round": 0, "event": "leave", "node": name, "peer": None, "cause": "worker"}
        for name in view.missing
    ]
    result = replace(
        result,
        nodes=result.nodes + view.absent,
        bytes=counts,
        recoveries=max(fits - 1, int(result.resumed_from is not None)),
        events=left + result.events,
    )
    if len(view.members) > expected:
        warning = (
            f"The answer has the rows of {len(view.members):,} peers, and --peers is {expected:,}."
        )
        return replace(result, warnings=[*result.warnings, warning])
    if not view.absent:
        return result
    unknown = view.absent - len(view.missing)
    absent = [listing(view.missing)] if view.missing else []
    absent += [f"{counted(unknown, 'peer')} that never came"] if unknown > 0 else []
    warning = f"The answer leaves out the rows of {' and '.join(absent)}."
    if not view.split:
        return replace(result, warnings=[*result.warnings, warning])
    warning += (
        " They may be running in another part of the network, so this is no common answer: mend "
        "the links, or lower --peers."
    )
    return replace(
        result,
        converged=False,
        status="split",
        parts=sorted([result.present, view.missing], key=len, reverse=True)
        if view.missing
        else None,
        warnings=[warning, *result.warnings],
    )


def encode_result(result: Result) -> bytes:
    """Fields go by place, and coefficients' names are left to the model."""
    cells = {name: getattr(result, name) for name in _SENT}
    for name in ("seconds", "round_latency_ms"):
        times = vars(cells[name]).values()
        cells[name] = [each and float(to_bits(each, _TIME_BITS)) for each in times]
    if result.present == result.node.tolist():
        cells["present"] = []
    if result.standard_errors:
        cells["standard_errors"] = list(result.standard_errors.values())
    return codec.dumps(list(cells.values()))


def decode_result(data: bytes, model: FittedModel, peers: list[str], **own: Any) -> Result:
    """It has no records or estimates. `own` are the peer's `settings` and `command`."""
    names = coefficient_names(model.model, model.schema)
    try:
        cells = dict(zip(_SENT, codec.loads(data), strict=True))
        cells |= {name: kind(*cells[name]) for name, kind in PARTS.items() if cells[name]}
        if errors := cells["standard_errors"]:
            cells["standard_errors"] = dict(zip(names, errors, strict=True))
    except (ProtocolError, TypeError, ValueError):
        raise _unreadable() from None
    none = np.zeros((0, len(names)))
    return Result(
        **cells | own,
        coefficients=dict(zip(names, model.coefficients.tolist(), strict=True)),
        classes=model.schema.classes,
        node=np.array(peers),
        x=none,
        z=none,
        records={},
        _topology=Topology(tuple(peers), np.zeros((0, 2), int)),
        _model=model,
    )


def encode_model(model: FittedModel, peers: list[str]) -> bytes:
    """For a peer that missed the end of the fit."""
    return codec.dumps([model.to_json(), peers])


def decode_model(data: bytes) -> tuple[FittedModel, list[str]]:
    try:
        match codec.loads(data):
            case [dict(cells), list(peers)]:
                return model_from_json(cells), list(map(str, peers))
    except ProtocolError:
        pass
    raise _unreadable()


def _unreadable() -> RunError:
    return RunError("The result from a neighbour cannot be read: run the same netqdsg everywhere.")
