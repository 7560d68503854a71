"""A site's part in the sums that the coordinator asks for under `--mask`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import RunError
from netqdsg.masks import fixed_point
from netqdsg.masks.ring import Masks
from netqdsg.problem.traits import Traits
from netqdsg.protocol import messages as m


class MaskedAnswers:
    """Keeps the site's plain answers to itself. `answer` gives the one to a question."""

    def __init__(self, answer: Callable[[Any], Any]) -> None:
        self._answer = answer
        self._kept: dict[type, Any] = {}
        self._masks: Masks | None = None

    def answer(self, request: m.AskKey | m.AskSum) -> m.Key | m.MaskedSum:
        if isinstance(request, m.AskKey):
            self._masks = Masks()
            return m.Key(self._masks.public_key)
        masks, self._masks = self._masks, None
        if not masks:
            raise RunError("Each masked sum needs fresh keys.")
        masks.join(*request.neighbours)
        if request.question:
            plain = self._answer(request.question)
            self._kept[type(plain)] = plain
        addends = np.concatenate([np.ravel(each) for each in self._addends(request)], dtype=float)
        return m.MaskedSum(masks.hide(fixed_point.encode(addends, request.size, request.parties)))

    def _addends(self, request: m.AskSum) -> list[Any]:
        """In the order in which `drivers.coordinator.masked_sums` reads their totals."""
        kept = self._kept
        match request.statistic:
            case "cells":
                sums = kept[m.Prepared].sums
                return [kept[m.Prepared].held_out, [] if sums is None else sums]
            case "categories":
                return [kept[m.Prepared].categories]
            case "means":
                return _first_moments(kept[m.Surveyed])
            case "squares":
                own = kept[m.Surveyed].moments
                return [own.squares + own.totals * np.square(own.means - request.centres)]
            case "value":
                return [kept[Traits].rows, kept[Traits].value]
            case "losses":
                own = kept[m.Evaluated]
                return [own.losses, own.scores, [] if own.gradient is None else own.gradient]
            case "sides":
                return [np.unpackbits(kept[m.Evaluated].class_sides.astype(np.uint8))]
        raise RunError("The coordinator asked for a sum of no known kind.")


def _first_moments(own: m.Surveyed) -> list[Any]:
    moments = own.moments
    clipped: Floats = np.zeros((1, 2)) if moments.clipped is None else moments.clipped
    sizes = [moments.counts, moments.totals, moments.sparse, own.gzipped]
    return [*sizes, moments.totals * clipped, moments.totals * moments.means]
