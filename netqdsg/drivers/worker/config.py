"""What a worker is started with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.listener import Credentials
from netqdsg.plan.extensions import Extensions

if TYPE_CHECKING:
    # Only a site should pay for importing the readers of tables.
    from netqdsg.drivers.worker.site import Site


@dataclass
class WorkerConfig:
    """All that a worker needs in order to join a run."""

    coordinator: Address
    credentials: Credentials
    extensions: Extensions = field(default_factory=Extensions)
    launch: int | None = None
    """Its number with the launcher that started it, if one did."""
    claims: list[str] = field(default_factory=list)
    """The nodes that it asks for, by id or label."""
    site: "Site | None" = None
    listen: Address | None = None
    """By default, a free port on the address from which it reaches the coordinator."""
    advertise: Address | None = None
    join_timeout: float = 0.0
    """The seconds for which it tries to reach the coordinator. At 0 it tries once."""
    allows_relay: bool = True
    state_folder: Path = Path(".netqdsg-state")
    """For the state of long vectors."""
    audit: Path | None = None
    """At a site: the file that logs each message that leaves."""
    links: Callable[[int], Connection] | None = None
    """In a peer, whose links stand already: gives a new epoch's link to the node of this number."""
