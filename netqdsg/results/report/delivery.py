"""Loss, retransmissions and staleness by link: counted, or else predicted by the link model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.results.report.links import MOST_LISTED
from netqdsg.results.report.traffic import link_ends
from netqdsg.results.result import Result


@dataclass(frozen=True, eq=False)
class LinkDelivery:
    """Each array has an entry for each row of the links' records."""

    basis: str
    """counted, simulated or predicted."""
    unit: str
    sent: Ints
    lost: Ints
    resent: Ints
    staleness: Floats

    @classmethod
    def of(cls, result: Result) -> "LinkDelivery | None":
        links = result.records["links"]
        if "packets" in links:
            return cls(
                "simulated" if result.runtime == "sim" else "counted",
                "datagram" if result.runtime == "udp" else "message",
                *(links[name] for name in ("packets", "lost", "retransmissions", "staleness")),
            )
        if "predicted_packets" in links:
            # The model sends a packet again just when it was lost.
            sent, resent = links["predicted_packets"], links["predicted_retransmissions"]
            return cls("predicted", "packet", sent, resent, resent, np.zeros(len(sent)))
        return None

    @property
    def loss(self) -> Floats:
        """NaN where nothing was sent."""
        return np.where(self.sent > 0, self.lost / np.maximum(self.sent, 1), np.nan)

    def worst_links(self, result: Result) -> list[dict[str, Any]]:
        """By loss. The stalest link and the one with the most repeats are always among them."""
        loss, (senders, receivers, _) = self.loss, link_ends(result)
        order = np.lexsort((-self.resent, -self.staleness, -np.nan_to_num(loss)))
        troubled = (self.lost + self.resent + self.staleness > 0) & (self.sent > 0)
        if not len(order := order[troubled[order]]):
            return []
        extremes = [int(each[order].argmax()) for each in (self.staleness, self.resent)]
        places = list(dict.fromkeys([*extremes, *range(min(MOST_LISTED, len(order)))]))
        return [
            {
                "sender": result._topology.title(senders[row]),
                "receiver": result._topology.title(receivers[row]),
                "sent": self.sent[row],
                "loss": loss[row],
                "resent": self.resent[row],
                "staleness": self.staleness[row],
            }
            for row in order[sorted(places[:MOST_LISTED])]
        ]

    def colours(self, result: Result) -> tuple[Floats | None, str]:
        """For each edge, the loss in its worse direction; or with no loss, the staleness."""
        if self.lost.any():
            by_row, title = 100 * self.loss, "Loss (%)"
        elif self.staleness.any():
            by_row, title = np.where(self.sent > 0, self.staleness, np.nan), "Staleness (steps)"
        else:
            return None, ""
        values = np.full(result.edges, np.nan)
        np.fmax.at(values, link_ends(result)[2], by_row)
        return values, f"{title}, {self.basis}"
