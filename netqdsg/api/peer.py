"""One peer's run, from its options to its result: the part that `drivers.peer` leaves to us."""

import contextlib
import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.api.prepare import prepare
from netqdsg.api.problem import MODEL_OPTIONS, Problem
from netqdsg.api.session import verdict_of
from netqdsg.api.start import Start
from netqdsg.arrays import Floats
from netqdsg.drivers.hooks import Hooks, Verdict
from netqdsg.drivers.peer.traffic import Traffic
from netqdsg.engine.outcome import Outcome, Progress
from netqdsg.errors import InputError, RunError
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import AtSites
from netqdsg.inputs.text import read_text
from netqdsg.plan.choice import caveats
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint
from netqdsg.problem.model import Model
from netqdsg.protocol.peers.directory import View
from netqdsg.protocol.peers.messages import Ending
from netqdsg.results import among_peers
from netqdsg.results.assemble import assemble
from netqdsg.results.folder import replacing
from netqdsg.results.model_file import FittedModel, coefficient_names
from netqdsg.results.result import Result
from netqdsg.settings import Settings, flag
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.fingerprint import digest
from netqdsg.system import create_private, make_private_folder

log = logging.getLogger("netqdsg")

_EACH_PEERS_OWN = (
    *("checkpoint_seconds", "round_timeout", "join_timeout", "restarts"),
    *("tls_cert", "tls_key", "tls_ca"),
)


@dataclass(frozen=True)
class OwnPart:
    """What a peer's result says of the peer itself."""

    node: str
    leader: str | None
    """None if the result came from a neighbour, after the fit."""
    control_bytes: int
    """Sent and received on its own links."""
    wire_bytes: int | None
    """Sent by it."""


def shared_options(problem: Problem, settings: Settings, peers: int) -> dict[str, str]:
    """Those that all peers must have, by flag. A file stands for a hash of what it holds."""
    assert isinstance(problem._source, AtSites)
    values: dict[str, Any] = {name: getattr(problem._model, name) for name in MODEL_OPTIONS}
    values |= {x.name: getattr(settings, x.name) for x in fields(Settings)}
    values |= {"peers": peers, "param": sorted(settings.param.items()) or None}
    for name in ("intercept", "standardize"):
        values[f"no_{name}"] = not values.pop(name)
    start = None if settings.start is None else Start.of(settings.start, 1)
    files = {
        "schema": problem._source.schema,
        "events": settings.events and read_text(settings.events).split(),
        "start": start and (start.names, start.values.tolist()),
    }
    for name, content in files.items():
        values[name] = content and f"a file with the hash {digest(np.array([repr(content)]))[:8]}"
    return {
        flag(name): "not given" if value is None or value is False else str(value)
        for name, value in values.items()
        if name not in _EACH_PEERS_OWN
    }


class PeerRun:
    """The `Caller` of one peer. Give its `keep_model` to the site.

    Args:
        name: The peer's.
        problem: One whose rows are at sites.
        settings: As the user gave them.
        peers: How many are expected.
        state_folder: For the checkpoints of a leader.
        show: Takes the result as soon as it is there. Its model has yet to be saved.
    """

    def __init__(
        self,
        name: str,
        problem: Problem,
        settings: Settings,
        peers: int,
        state_folder: Path,
        show: Callable[[Result, OwnPart], None],
    ) -> None:
        self._name, self._problem, self._show = name, problem, show
        # Each fit is on one graph, with all of its nodes.
        self._settings = replace(settings, on_loss="wait")
        self.options = shared_options(problem, settings, peers)
        self.progress: Callable[[Progress], None] = lambda progress: None
        self._began, self._folder, self._expected = perf_counter(), state_folder, peers
        self._resumed_from: int | None = None
        self._checkpoint = Path()
        self._model: FittedModel | None = None
        self._peers: list[str] = []
        # Bad options stop the peer before it connects.
        job = prepare(problem, f"path:{peers}", replace(self._settings, events=None))
        self.extensions = job.extensions
        for warning in caveats(job.method, job.network_kinds):
            log.warning("%s", warning)

    def keep_model(self, model: Model, schema: Schema, answer: Floats, converged: bool) -> None:
        self._model = FittedModel(model, schema, answer, converged)

    @property
    def _stem(self) -> str:
        return "peer-" + digest(np.array([self._name, repr(sorted(self.options.items()))]))[:16]

    def prepare(self, view: View, reached: Floats | None) -> tuple[Job, StartPoint, Hooks]:
        job = replace(prepare(self._problem, view.topology, self._settings), among_peers=True)
        if reached is not None:
            job = replace(job, start=lambda *fit: _if_it_fits(reached, *fit))
        graph = digest(np.array([repr(view.links)]))[:16]
        self._checkpoint = self._folder / f"{self._stem}-{graph}.msgpack"
        saved = self._saved()
        self._resumed_from = saved.round if saved else None
        if saved:
            log.info("Resuming from round %d.", saved.round)
        path = self._checkpoint
        hooks = Hooks(
            progress=self.progress,
            keep=lambda checkpoint: _keep(checkpoint, path),
            verdict=(lambda _: Verdict(False)) if view.split else verdict_of,
        )
        return job, StartPoint(saved.run if saved else secrets.token_hex(4), saved), hooks

    def _saved(self) -> Checkpoint | None:
        if not self._checkpoint.exists():
            return None
        from netqdsg.store.checkpoint_file import decode_checkpoint

        try:
            return decode_checkpoint(self._checkpoint.read_bytes())
        except (InputError, OSError) as error:
            log.warning(
                "%s cannot be read (%s), so the fit starts afresh.", self._checkpoint, error
            )
            return None

    def drop_checkpoint(self) -> None:
        with contextlib.suppress(OSError):
            self._checkpoint.unlink()

    def conclude(self, outcome: Outcome, view: View, sent: dict[str, int], fits: int) -> Ending:
        if outcome.failure:
            return Ending(1, outcome.failure)
        result = assemble(outcome, self._began, {}, None, self._resumed_from)
        result = replace(result, shipping=outcome.job.shipping if result.edges else None)
        result = among_peers.over_all_fits(result, view, self._expected, sent, fits)
        reason = verdict_of(outcome).no_answer or "The network has split" * view.split
        return Ending(int(bool(reason)), reason, among_peers.encode_result(result))

    def model(self) -> bytes:
        return among_peers.encode_model(self._model, self._peers) if self._model else b""

    def finish(self, ending: Ending, view: View | None, traffic: Traffic) -> None:
        if not ending.result:
            return
        if view:
            self._peers = view.names
        else:
            self._model, self._peers = among_peers.decode_model(ending.model)
        assert self._model
        result = among_peers.decode_result(
            ending.result, self._model, self._peers, settings={}, command=None
        )
        leader, wire = view.leader if view else None, traffic.totals()["wire"] or None
        self._show(result, OwnPart(self._name, leader, traffic.control, wire))
        for path in self._folder.glob(f"{self._stem}-*.msgpack"):
            with contextlib.suppress(OSError):
                path.unlink()


def _if_it_fits(reached: Floats, model: Model, schema: Schema) -> Floats:
    """Other peers may bring other categories. Any start leads to the same answer."""
    size = len(coefficient_names(model, schema))
    return reached if reached.shape[1] == size else np.zeros((1, size))


def _keep(checkpoint: Checkpoint, path: Path) -> None:
    from netqdsg.store.checkpoint_file import encode_checkpoint

    try:
        make_private_folder(path.parent)
    except OSError as error:
        raise RunError(f"Cannot make {path.parent} ({error.strerror}): check --state.") from None
    with replacing(path, shared=True) as draft, create_private(draft) as file:
        file.write(encode_checkpoint(checkpoint))
