"""The one way out of a site. docs/disclosure.md says what each kind of message holds."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from netqdsg.drivers.transport.address import Address, format_address
from netqdsg.drivers.transport.connection import Recipient, Traffic
from netqdsg.drivers.transport.listener import Credentials
from netqdsg.drivers.worker.audit import AuditLog
from netqdsg.drivers.worker.site import Site
from netqdsg.errors import RunError, Shareable, refusal
from netqdsg.inputs.schema.statements import Summary
from netqdsg.problem.traits import Traits
from netqdsg.protocol import codec
from netqdsg.protocol import messages as m
from netqdsg.protocol.datagram import carries_frame
from netqdsg.protocol.framing import body_of
from netqdsg.store.node_files import NodeFiles

log = logging.getLogger("netqdsg")

KINDS: dict[type | str, str] = {
    "tls": "tls",
    "handshake": "handshake",
    **dict.fromkeys(("refusal", m.Bye), "refusal"),
    m.Join: "join",
    Summary: "table-summary",
    m.Hashes: "value-hashes",
    m.Selected: "categories-and-notes",
    m.Encoded: "class-labels",
    m.Prepared: "column-sums",
    m.Surveyed: "means-and-spreads",
    Traits: "objective-summary",
    m.Evaluated: "loss-and-scores",
    m.Key: "public-key",
    m.MaskedSum: "masked-sum",
    **dict.fromkeys((m.Report, m.Polled), "progress-report"),
    m.Saved: "checkpoint",
    **dict.fromkeys((m.FrameSizes, m.Aborted), "traffic-counts"),
    **dict.fromkeys((m.Ready, m.Arrived, m.Reached, m.Missed, m.Written, m.Progress), "status"),
    m.TimelinePart: "timeline",
    m.Clock: "clock",
    m.Heartbeat: "heartbeat",
    **dict.fromkeys((m.Fault, m.Unreached), "error"),
    "link": "link-message",
    m.Relayed: "relayed-link-message",
    "acknowledgement": "link-acknowledgement",
}
"""All that may leave, with its name in the log: control messages by class, the rest by a word."""

_WITHHELD = "The site failed. The reason may quote its data, so only its own terminal shows it."


class SiteEgress:
    """Messages pass `public_part` before they are encoded, and all bytes pass `permits`.

    Args:
        site: Its policy and its state folder are used.
        credentials: Every socket that is opened with them from now on passes through this.
        audit: Where to log, if anywhere.
        has_plugin: Whether the rounds run the user's own code.
    """

    kinds = KINDS

    def __init__(
        self, site: Site, credentials: Credentials, audit: Path | None, has_plugin: bool
    ) -> None:
        self._site, self._credentials, self._has_plugin = site, credentials, has_plugin
        self._log = AuditLog(audit) if audit else None
        self._start: m.Start | None = None
        self._failure: RunError | None = None
        self.run = ""
        """Among peers: the run's id, which their credentials lack."""
        credentials.egress = self

    @property
    def private_files(self) -> NodeFiles:
        """For the state that may not leave."""
        return NodeFiles(self._site.state_folder, self.run or self._credentials.run)

    def begin_stage(self, order: m.Start | m.Restage) -> None:
        """Raises `InputError` if the site may not take part in it."""
        if self._site.requires_mask and order.setup and not order.setup.spec.tuning.masked:
            raise refusal("require-mask", "it takes part in no unmasked round. Add --mask.")
        if isinstance(order, m.Start):
            self._start = replace(order, setup=None)

    def public_part(self, message: Any) -> Any:
        """Private state goes to the site's disk instead, and a failure's text to its terminal."""
        if isinstance(message, m.Saved):
            assert self._start
            node, snapshot = int(self._start.held.nodes[0]), message.snapshot
            public = self.private_files.withhold(node, message.round, snapshot.state)
            return replace(message, snapshot=replace(snapshot, state=public))
        if isinstance(message, m.Fault) and (reason := self._outside(message)) != message.reason:
            log.error("This site failed: %s", message.reason)
            return replace(message, reason=reason)
        return message

    def _outside(self, fault: m.Fault) -> str:
        if isinstance(fault.reason, Shareable):
            return fault.reason.outside
        # In the rounds, our own errors of input are about the coordinator's options.
        harmless = ("link", "silence") if self._has_plugin else ("link", "silence", "input")
        return fault.reason if fault.kind in harmless else _WITHHELD

    def permits(
        self, traffic: Traffic, plain: bytes, size: int, to: Recipient, address: Address
    ) -> bool:
        """Logs what is of a known kind. After anything else, or a failure, nothing may leave."""
        key: type | str = traffic if plain else "tls"
        if key == "datagram":
            key = "link" if carries_frame(plain) else "acknowledgement"
        elif key == "control":
            key = type(message := m.decode(plain))
            if isinstance(message, m.Relayed):
                to = self._neighbour_at(message.peer)
        numbers_only = key in ("tls", "link", "acknowledgement")
        return self.permits_kind(key, [] if numbers_only else [body_of(plain)], size, to, address)

    def permits_kind(
        self, key: type | str, bodies: list[bytes], size: int, to: Recipient, address: Address
    ) -> bool:
        """The same for a message whose kind is known. Its text is in `bodies`, as msgpack."""
        if self._failure:
            return False
        try:
            if key not in self.kinds:
                raise RunError(f"A site may not send {key}, so this one has stopped: report this.")
            if self._log:
                text = list(_strings(list(map(codec.loads, bodies))))
                self._log.add(self._name(to), format_address(address), self.kinds[key], size, text)
        except RunError as error:
            self._failure = error
        return not self._failure

    def _name(self, to: Recipient) -> str:
        names = (self._start and self._start.routes.names) or {}
        return to if isinstance(to, str) else f"node {names.get(str(to), to)}"

    def _neighbour_at(self, worker: int) -> int:
        assert self._start
        return int(self._start.held.columns[self._start.routes.hosts == worker][0])

    def raise_failure(self) -> None:
        """Raises the reason for which nothing may leave any more, if there is one."""
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._failure = self._failure or RunError("The worker has ended.")
        if self._log:
            self._log.close()


def _strings(value: Any) -> Iterator[str]:
    """All that are in a decoded message, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict):
        for each in value.items() if isinstance(value, dict) else value:
            yield from _strings(each)
