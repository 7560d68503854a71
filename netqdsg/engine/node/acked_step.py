"""The arithmetic of one node that has no barrier: it quantizes against acknowledged values."""

import numpy as np

from netqdsg.arrays import Floats, Octets
from netqdsg.engine.node.link_step import LinkStepper
from netqdsg.methods.edge_admm import EdgeAdmm
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stopping import node_residuals
from netqdsg.protocol.acked_link import AckedLink
from netqdsg.protocol.link_codec import RECEIVED, SENT
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.stream import next_reference


class AckedStep(LinkStepper):
    """A step's links are quantized in one call, so the quantizer must not depend on the round."""

    method: EdgeAdmm

    def __init__(self, method: EdgeAdmm, quantizer: type[Quantizer] | None) -> None:
        super().__init__(method, quantizer)
        self._restore_references(NodeArrays())

    def _restore_references(self, references: NodeArrays) -> None:
        values = np.zeros((len(self.method.links.neighbours), 2, self.quantizer.dimension))
        for row in references.arrays.get("x", ()):
            values[int(row[0]), int(row[1])] = row[2:]
        self.links = [AckedLink(each[SENT], each[RECEIVED]) for each in values]

    def save(self) -> tuple[NodeArrays, NodeArrays]:
        """Only the senders' references, since the two ends are not saved at the same moment."""
        rows = np.zeros((len(self.links), 2 + self.quantizer.dimension))
        for place, link in enumerate(self.links):
            rows[place, :2], rows[place, 2:] = (place, SENT), link.reference
        return NodeArrays.of_one_node(self.state), NodeArrays.of_one_node({"x": rows})

    def make_messages(self, places: list[int]) -> None:
        """Gives each of these links a new message, from the state as it is."""
        links = [self.links[place] for place in places]
        references = np.array([link.reference for link in links])
        values = self.method.messages(self.state)[places]
        messages, clamped = self.quantizer.encode(values, references, 0)
        self.saturated += clamped
        following = self._decode(messages, references)[1]
        for link, message, reference in zip(links, messages, following, strict=True):
            link.add(message.tobytes(), reference)

    def step(self, places: list[int]) -> None:
        """Takes in the message that waits on each of these links, and solves for x."""
        links, heard = [self.links[place] for place in places], self.state["z"][:0]
        if links:
            parts, references = zip(*(link.waiting() for link in links), strict=True)
            messages = np.frombuffer(b"".join(parts), np.uint8).reshape(len(links), -1)
            heard, following = self._decode(messages, np.array(references))
            for link, reference in zip(links, following, strict=True):
                link.take(reference)
        self._end_round(self.method.step(self.state, places, heard))

    def _decode(self, messages: Octets, references: Floats) -> tuple[Floats, Floats]:
        decoded = self.quantizer.decode(messages, references, 0)
        return decoded, next_reference(self.quantizer, references, decoded)

    def residuals_at(self, check: int) -> Floats:
        """All nodes must use the same random direction, so the coordinator numbers the checks."""
        return node_residuals(self.method, self._before, self.state, check)
