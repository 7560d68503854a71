"""What `lockstep.py` needs from the nodes that it simulates."""

from typing import Protocol

from netqdsg.arrays import Floats
from netqdsg.methods.snapshot import Snapshot


class SimulatedNetwork(Protocol):
    """All nodes of a run. Arrays have a row for each node, in order."""

    @property
    def round(self) -> int:
        """The rounds that are done."""

    def step(self) -> tuple[int, int]:
        """Runs one round. Returns its bytes of payload and of whole frames, over all links."""

    def residuals(self) -> Floats: ...

    def outputs(self) -> Floats: ...

    def snapshot(self, final: bool) -> Snapshot: ...

    def link_bytes(self) -> Floats:
        """Since it was made: the first four of `LINK_COLUMNS`, for each link or for all alike."""

    def size_changes(self) -> list[int]:
        """As `FrameSizes` holds them, since the last call."""
