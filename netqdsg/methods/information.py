"""Standard errors: the nodes' Hessians at the answer, added up along a spanning tree."""

import math

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.graph.spanning_tree import adjacency, tree_towards_root
from netqdsg.methods.base import BaseMethod, State, Tuning
from netqdsg.methods.link_method import LinkMethod, Links, Message, Raw
from netqdsg.methods.registry import import_method
from netqdsg.methods.timetable import NEVER, Timetable
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.smooth import SmoothRows
from netqdsg.quantize.base import Quantizer

# Singular values below this share of the largest are rounding, so their columns are dependent.
_RANK_CUT = 1e-12


class InformationSum(LinkMethod):
    """Each node sends its parent, once, a triangle R for which RᵀR is its subtree's Hessian.

    R is sent in float64, and is never squared, so that badly conditioned tables keep their digits.
    The root inverts the sum, and only the inverse's diagonal leaves it.
    """

    result_keys = ("x", "variances", "rank")
    reports_error = True
    local: LocalRows

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        self._dimension = local.shape[1]
        self._upper = np.triu_indices(self._dimension)
        # Kept out of the state, so that it never reaches the coordinator in a checkpoint. After a
        # fault the sum starts again.
        self._triangle = self._folded(SmoothRows(self.local).hessian_root(local.start()[0]))
        self._has_sent = False

    def _folded(self, *parts: Floats) -> Floats:
        padding = np.zeros((self._dimension, self._dimension))
        return np.asarray(np.linalg.qr(np.vstack([*parts, padding]), mode="r"))

    @classmethod
    def masked_form(cls) -> type[BaseMethod] | None:
        return import_method("masked_information:MaskedInformationSum")

    @classmethod
    def timetable(cls, nodes: int, senders: Ints, receivers: Ints) -> Timetable:
        """Each node sends once, along a shortest path to the root. The deepest sends first."""
        tree = tree_towards_root(adjacency(nodes, senders, receivers))
        upward = tree.parents[senders] == receivers
        first = np.where(upward, tree.height - tree.depths[senders], NEVER)
        return Timetable(first, np.full(len(senders), 2 * tree.height))

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        return {"triangle": Raw(0)}

    def start(self) -> State:
        return {
            "x": self.local.start(),
            "variances": np.zeros(self.local.shape),
            "rank": np.zeros((1, 1)),
        }

    def message(self, state: State, round_: int, link: int) -> Message:
        self._has_sent = True
        return {"triangle": self._triangle[self._upper].astype("<f8").tobytes()}

    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        for message in received.values():
            below = np.zeros_like(self._triangle)
            below[self._upper] = np.frombuffer(bytes(message["triangle"]), "<f8")
            self._triangle = self._folded(self._triangle, below)
        height = int(self.links.incoming.period.max(initial=1)) // 2
        return state | self._inverted() if round_ + 1 >= height and not self._has_sent else state

    def _inverted(self) -> State:
        """The inverse Hessian's diagonal in the table's units, with NaN where there is none."""
        formulation, lengths = self.local.formulation, np.linalg.norm(self._triangle, axis=0)
        lengths = np.where(lengths > _RANK_CUT * lengths.max(), lengths, lengths.max() or 1)
        _, sizes, directions = np.linalg.svd(self._triangle / lengths)
        seen = sizes > _RANK_CUT * sizes[0]
        changes = formulation.scaling.changes(directions / lengths)
        variances = np.square(changes[seen] / sizes[seen, None]).sum(axis=0)
        # A coefficient that a flat direction moves is not determined by the data.
        free = np.square(changes[~seen]).sum(axis=0) > 1e-12 * np.square(changes).sum(axis=0)
        variances = np.where(free, np.nan, variances / formulation.objective_unit)
        return {"variances": variances[None], "rank": np.array([[float(seen.sum())]])}

    def check_numbers(self, state: State, rounds_done: int) -> Floats:
        return np.array([[0.0, math.inf]])
