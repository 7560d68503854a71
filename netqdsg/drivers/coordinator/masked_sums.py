"""The coordinator's statistics under `--mask`. Each is the answer that one site with all the rows
would give."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.masks import fixed_point, ring
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.model import Model
from netqdsg.problem.scaling import Moments
from netqdsg.problem.scores import SUMS
from netqdsg.problem.separation import can_be_separated
from netqdsg.problem.traits import Traits
from netqdsg.protocol import messages as m

# Enough for counts of up to a hundred sites. More sites make the sum try a larger size.
_COUNT_SIZE = 2


class MaskedSums:
    """Over these `sites`, which stand on the ring of masks in this order."""

    def __init__(self, pool: WorkerPool, sites: Sequence[WorkerHandle], model: Model) -> None:
        self._pool, self._sites, self._model = pool, list(sites), model

    async def _sum(
        self,
        statistic: str,
        question: Callable[[int], Any] | None = None,
        centres: Floats | None = None,
        size: int = fixed_point.USUAL_SIZE,
    ) -> Floats:
        """`question` takes a node. Without one, the sites use the answers that they have kept."""
        pool, sites, count = self._pool, self._sites, len(self._sites)
        while True:
            keys = [key.public for key in await pool.ask(lambda _: m.AskKey(), m.Key, sites)]
            requests = {
                site: m.AskSum(
                    statistic,
                    question(int(site.nodes[0])) if question else None,
                    centres,
                    (keys[place - 1], keys[(place + 1) % count]),
                    count,
                    size,
                )
                for place, site in enumerate(sites)
            }
            parts = await pool.ask(requests.__getitem__, m.MaskedSum, sites)
            total = ring.add(part.message for part in parts)
            if (sums := fixed_point.decode(total, size, count)) is not None:
                return sums
            question, size = None, fixed_point.larger(size)

    async def prepared(self, question: Callable[[int], m.Prepare]) -> m.Prepared:
        held_out, *sums = await self._sum("cells", question)
        cells = np.reshape(sums, (1, 2, -1)) if sums else None
        return m.Prepared(int(held_out), cells, await self.categories())

    async def categories(self) -> list[int]:
        """For each category: how many sites have it in their fitted rows."""
        return list(map(int, await self._sum("categories", size=_COUNT_SIZE)))

    async def surveyed(self, question: m.Survey | None) -> m.Surveyed:
        """The squares are taken about the pooled means, in a second sum, to keep their digits."""
        first = await self._sum("means", lambda node: question)
        rows, weight, sparse, gzipped = first[:4].tolist()
        clipped, means = np.hsplit(first[None, 4:] / (weight or 1), [2])
        moments = Moments(
            np.array([int(rows)]),
            means,
            (await self._sum("squares", centres=means))[None],
            sparse > 0,
            clipped if self._model.row_loss().ignores_outliers else None,
            np.array([weight]),
        )
        return m.Surveyed(moments, int(gzipped), False)

    async def traits(self, formulation: Formulation) -> Traits:
        """Only the totals that `tree` is tuned from, which the first site stands for."""
        rows, value = await self._sum("value", lambda node: m.Describe(formulation))
        first = np.arange(len(self._sites)) == 0
        cells: dict[str, Any] = {each.name: np.zeros(len(first)) for each in fields(Traits)}
        return Traits(**cells | {"rows": first * int(rows), "value": np.where(first, value, 0.0)})

    async def evaluated(self, question: m.Evaluate, holds_out: bool) -> m.Evaluated:
        sums = await self._sum("losses", lambda node: question)
        count = len(question.points)
        losses, scores, gradient = np.split(sums, [count, count + (1 + holds_out) * len(SUMS)])
        sides = None
        if can_be_separated(self._model):
            bits = np.packbits(await self._sum("sides", size=_COUNT_SIZE) > 0)
            sides = bits.astype(int).reshape(self._model.classes or 1, -1)
        scores = scores.reshape(1 + holds_out, -1)
        return m.Evaluated(losses, scores, sides, gradient if len(gradient) else None)
