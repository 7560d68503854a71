"""Standard errors under `--mask`."""

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.masks import fixed_point
from netqdsg.methods.base import State, Tuning
from netqdsg.methods.information import InformationSum
from netqdsg.methods.link_method import Links, Message, Raw
from netqdsg.methods.masked_sum import KEYS, NO_PAYLOAD, MaskedSum
from netqdsg.methods.timetable import Timetable
from netqdsg.methods.tree_links import parent_and_children, up_and_down
from netqdsg.problem.local import Local
from netqdsg.quantize.base import Quantizer

_SIZE = fixed_point.USUAL_SIZE
# Eigenvalues below this share of the largest are rounding.
_RANK_CUT = 1e-14


class MaskedInformationSum(InformationSum):
    """Keys go up and down, and then the Hessians go up.

    Triangles do not add up, so these are the Hessians themselves. That squares the condition
    number: columns that are independent by less than about 1e-7 count as dependent.
    """

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        self._parent, children = parent_and_children(links)
        self._sum, self._parties = MaskedSum(self._parent, children), local.formulation.present - 1
        self._natural = local.formulation.natural

    @classmethod
    def timetable(cls, nodes: int, senders: Ints, receivers: Ints) -> Timetable:
        return up_and_down(nodes, senders, receivers)

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        return {KEYS: NO_PAYLOAD, "hessian": Raw(0)}

    def _own_hessian(self) -> Floats:
        scaled = self._triangle * self._natural
        return np.asarray(scaled.T @ scaled)

    def message(self, state: State, round_: int, link: int) -> Message:
        if link != self._parent or not self._sum.has_keys:
            return self._sum.keys_for(link)
        entries = fixed_point.rounded(self._own_hessian()[self._upper], _SIZE)
        return self._sum.with_subtree(
            {"hessian": fixed_point.encode(entries, _SIZE, self._parties)}
        )

    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        if not received:
            return state
        had_keys = self._sum.has_keys
        self._sum.hear(received)
        if self._parent is not None or not had_keys:
            return state
        others = fixed_point.decode(self._sum.of_the_others()["hessian"], _SIZE, self._parties)
        if others is None:
            return state | {"variances": np.full(self.local.shape, np.nan)}
        whole = self._own_hessian()
        whole[self._upper] += others
        lengths = np.sqrt(np.diag(whole).clip(0))
        units = np.where(lengths > 0, lengths, 1)
        values, vectors = np.linalg.eigh(whole / units / units[:, None], "U")
        values[values < _RANK_CUT * values[-1]] = 0
        self._triangle = np.sqrt(values)[:, None] * vectors.T * lengths / self._natural
        return state | self._inverted()
