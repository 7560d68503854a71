"""A checkpoint to bytes in the newest format, and from bytes of any released format."""

import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from netqdsg.errors import InputError
from netqdsg.methods.broadcast_stepper import BROADCAST
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.protocol import codec
from netqdsg.protocol.framing import ProtocolError
from netqdsg.store import schema
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.fingerprint import has_default
from netqdsg.store.totals import STEPS

T = TypeVar("T")


def _extended(kind: type[T], old: Any, **changes: Any) -> T:
    return kind(**vars(old) | changes)


def _from_format_1(old: schema.CheckpointV1) -> schema.CheckpointV2:
    """Format 1 kept the references among the method's state, and no counts of rows."""
    state = dict(old.state)
    references = {BROADCAST: state.pop("reference")} if state else {}
    tuning = _extended(
        schema.TuningV2, old.recipe.tuning, fixed_bits=True, batch_size=None, local_steps=None
    )
    plain = old.recipe.formulation
    formulation = _extended(
        schema.FormulationV2,
        plain,
        model=_extended(schema.ModelV2, plain.model, quantile=None, classes=0),
        scaling=_extended(
            schema.ScalingV2, plain.scaling, mean_weight=1.0, classes=0, slope_sets=1
        ),
        start=None,
    )
    rule = _extended(
        schema.StoppingRuleV2, old.history.rule, reported=False, stalled=False, any_offset=False
    )
    return schema.CheckpointV2(
        run=old.run,
        inputs=old.inputs,
        probes=None,
        site_hashes=None,
        on_disk=False,
        spec=_extended(
            schema.RunSpecV2, old.recipe, formulation=formulation, tuning=tuning, training=None
        ),
        timetable=None,
        round=old.round,
        state=schema.NodeArraysV2(state, {}),
        references=schema.NodeArraysV2(references, {}),
        outputs=old.outputs,
        saturated=old.saturated,
        history=_extended(schema.HistoryV2, old.history, rule=rule, size_changes=[], training=[]),
        totals=_extended(schema.TotalsV2, old.ledger, relayed=0),
    )


def _from_format_2(old: schema.CheckpointV2) -> schema.CheckpointV3:
    """Format 2 knew only fixed networks that lose nothing."""
    unchanged = {"events": [], "exchanges": old.round, "rho_share": 1.0, "simulated": []}
    return _extended(
        schema.CheckpointV3,
        old,
        history=_extended(schema.HistoryV3, old.history, **unchanged),
        totals=_extended(schema.TotalsV3, old.totals, deliveries=None, rejected=0),
        site_tables=None,
    )


def _from_format_3(old: schema.CheckpointV3) -> schema.CheckpointV4:
    """Format 3 had no run on a biased network."""
    rule = _extended(schema.StoppingRuleV4, old.history.rule, unconfirmed=0)
    history = _extended(schema.HistoryV4, old.history, rule=rule)
    return _extended(schema.CheckpointV4, old, history=history)


def _from_format_4(old: schema.CheckpointV4) -> schema.CheckpointV5:
    """Format 4 had no masks, no curves of the last iterates, no timeline and no count of headers.

    Nor did it count messages apart from datagrams. A node sends about one on each link in a step.
    """
    if (deliveries := old.totals.deliveries) is not None:
        deliveries = np.column_stack([deliveries, deliveries[:, STEPS]])
    tuning = _extended(schema.TuningV5, old.spec.tuning, masked=False)
    spec = _extended(schema.RunSpecV5, old.spec, tuning=tuning)
    history = _extended(schema.HistoryV5, old.history, iterates=[])
    totals = _extended(schema.TotalsV5, old.totals, deliveries=deliveries, timeline=[], wire=None)
    return _extended(schema.CheckpointV5, old, spec=spec, history=history, totals=totals)


FORMAT = 5
_RECORDS: dict[int, Any] = {
    1: schema.CheckpointV1,
    2: schema.CheckpointV2,
    3: schema.CheckpointV3,
    4: schema.CheckpointV4,
    5: schema.CheckpointV5,
}
_MIGRATIONS: list[Callable[[Any], Any]] = [
    _from_format_1,
    _from_format_2,
    _from_format_3,
    _from_format_4,
]
"""From each format to the next."""


def encode_checkpoint(checkpoint: Checkpoint) -> bytes:
    if checkpoint.on_disk and not checkpoint.history.events:
        # Whatever came for the result will come again, unless its node has left.
        checkpoint = replace(checkpoint, state=NodeArrays(), outputs=np.zeros((0, 0)))
    body = codec.dumps(_convert(_RECORDS[FORMAT], checkpoint), named=True)
    # zlib's checksum also catches a file that was damaged later.
    return codec.dumps({"format": FORMAT, "body": zlib.compress(body, 1)})


def decode_checkpoint(data: bytes) -> Checkpoint:
    """Raises `InputError` for a damaged file, or one from a later release."""
    try:
        match codec.loads(data):
            case {"format": int(version)} if version > FORMAT:
                raise InputError(
                    f"The checkpoint has format {version}: upgrade netqdsg to read it."
                )
            case {"format": int(version), "body": bytes(body)} if version >= 1:
                stored = codec.build(_RECORDS[version], codec.loads(zlib.decompress(body)))
                for migrate in _MIGRATIONS[version - 1 :]:
                    stored = migrate(stored)
                return _convert(Checkpoint, stored)
    except (ProtocolError, zlib.error, KeyError):
        pass
    raise InputError("The checkpoint is damaged: start the run again with `netqdsg run`.")


def _convert(kind: type[T], source: Any) -> T:
    """Copies fields by name, from a working class to a stored record or back.

    A field that only `kind` has takes its default. One that only `source` has must hold its
    default, since its value would otherwise be lost.
    """
    hints, cells = get_type_hints(kind), {}
    for field in fields(source):
        value = getattr(source, field.name)
        if field.name not in hints:
            if not has_default(field, value):
                raise TypeError(f"{kind.__name__} cannot store {field.name}: add a format.")
        elif is_dataclass(value):
            hint = hints[field.name]
            record: Any = next(filter(is_dataclass, (hint, *get_args(hint))))
            cells[field.name] = _convert(record, value)
        elif isinstance(value, list) and value and is_dataclass(value[0]):
            cells[field.name] = [_convert(get_args(hints[field.name])[0], each) for each in value]
        else:
            cells[field.name] = value
    return kind(**cells)
