"""What a node's core needs from the arithmetic behind it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from netqdsg.arrays import Ints
from netqdsg.methods.stepper import Stepper


class NodeStep(ABC):
    """One node's arithmetic, from frames to frames. Links go by their place among its own."""

    stepper: Stepper
    leads: bool = True
    """Whether this node reports for its stepper. Of nodes that share one, only the first does."""
    payload_sent: int | Ints = 0
    """So far: one number for each link, or one that holds for them all."""
    payload_taken: int | Ints = 0
    round_payload: int = 0
    """Sent in the latest round, over all links."""
    round_bytes: int = 0
    """The same for whole frames."""

    @abstractmethod
    def make_frames(self, round_: int) -> Sequence[bytes]:
        """A frame for each link, or no bytes for a link that is idle in this round."""

    @abstractmethod
    def accept(self, frames: list[bytes]) -> None:
        """Takes this round's frame from each link."""

    @abstractmethod
    def update(self, round_: int) -> float:
        """Ends the round. Returns the seconds of its arithmetic that fall to this node."""

    @abstractmethod
    def payload_in(self, link: int, frames: Sequence[bytes], round_: int) -> int:
        """The payload of frames that wait on a link, the first being for `round_` or later."""

    @property
    def sizes_differ(self) -> bool:
        """Whether a round's frames may differ in size, so that `round_bytes` does not give each."""
        return self.stepper.quantizer.variable_length
