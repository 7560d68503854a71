"""What the coordinator asks the sites about their rows, once they agree on the columns."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.drivers.coordinator.pool import WorkerHandle, WorkerPool
from netqdsg.errors import InputError, RunError
from netqdsg.plan.masking import too_few_to_mask
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.model import Model
from netqdsg.problem.scaling import Moments
from netqdsg.problem.traits import Traits
from netqdsg.protocol import messages as m

if TYPE_CHECKING:
    from netqdsg.drivers.coordinator.masked_sums import MaskedSums


@dataclass(frozen=True)
class SiteStatistics:
    """Each site's own answers. Those of a site that was asked earlier are remembered."""

    pool: WorkerPool
    model: Model = field(default_factory=Model)
    rows: dict[int, int] = field(default_factory=dict)
    """In use, by node, in the order in which the sites were first surveyed."""
    _answers: dict[tuple[int, type], Any] = field(default_factory=dict)

    def with_sites(self, model: Model, rows: dict[int, int]) -> "SiteStatistics":
        """A copy for a new survey, which may yet fail."""
        return replace(self, model=model, rows=rows, _answers=dict(self._answers))

    def _workers(self, nodes: Collection[int] | Ints) -> list[WorkerHandle]:
        return [worker for worker in self.pool.active if int(worker.nodes[0]) in nodes]

    async def _ask(
        self, question: Callable[[int], Any], kind: type, new: Collection[int]
    ) -> list[Any]:
        asked = self._workers(new)
        answers: list[Any] = await self.pool.ask(lambda x: question(int(x.nodes[0])), kind, asked)
        for worker, answer in zip(asked, answers, strict=True):
            self._answers[int(worker.nodes[0]), kind] = answer
        return [self._answers[node, kind] for node in self.rows]

    async def prepared(
        self, question: Callable[[int], m.Prepare], new: Collection[int]
    ) -> list[m.Prepared]:
        """For all sites that have come, of which only the `new` need be asked."""
        return await self._ask(question, m.Prepared, new)

    async def surveyed(
        self, question: m.Survey, new: Collection[int]
    ) -> tuple[Moments, Floats, bool]:
        """Likewise: their moments, their gzipped sizes, and whether those were all counted."""
        parts = await self._ask(lambda _: question, m.Surveyed, new)
        sizes = np.array([part.gzipped for part in parts], float)
        counted = all(part.all_gzipped for part in parts)
        return Moments.concatenate([part.moments for part in parts]), sizes, counted

    async def moments(self, nodes: Ints) -> Moments:
        parts = (self._answers[node, m.Surveyed].moments for node in nodes.tolist())
        return Moments.concatenate(list(parts))

    async def traits(self, formulation: Formulation, nodes: Ints) -> Traits:
        parts = await self.pool.ask(lambda _: m.Describe(formulation), Traits, self._workers(nodes))
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Traits))
        return Traits(*map(np.concatenate, columns))

    async def categories(self, nodes: Ints) -> list[list[int]]:
        """As `Schema.fitted_on` takes them."""
        return [self._answers[node, m.Prepared].categories for node in nodes.tolist()]

    async def evaluated(
        self, question: m.Evaluate, nodes: Ints, holds_out: bool
    ) -> list[m.Evaluated]:
        return await self.pool.ask(lambda _: question, m.Evaluated, self._workers(nodes))


class MaskedStatistics(SiteStatistics):
    """One total in the place of the sites' answers, so all that are there must be asked."""

    def _over(
        self, nodes: Collection[int] | Ints, error: type[Exception] = RunError
    ) -> "MaskedSums":
        from netqdsg.drivers.coordinator.masked_sums import MaskedSums

        sites = self._workers(nodes)
        if reason := too_few_to_mask(sum(self.rows[int(each.nodes[0])] > 0 for each in sites)):
            raise error(reason)
        return MaskedSums(self.pool, sites, self.model)

    async def prepared(
        self, question: Callable[[int], m.Prepare], new: Collection[int]
    ) -> list[m.Prepared]:
        return [await self._over(self.rows, InputError).prepared(question)]

    async def surveyed(
        self, question: m.Survey, new: Collection[int]
    ) -> tuple[Moments, Floats, bool]:
        total, rows = (
            await self._over(self.rows).surveyed(question),
            np.array([*self.rows.values()]),
        )
        return total.moments, total.gzipped * rows / rows.sum(), False

    async def moments(self, nodes: Ints) -> Moments:
        return (await self._over(nodes).surveyed(None)).moments

    async def traits(self, formulation: Formulation, nodes: Ints) -> Traits:
        return await self._over(nodes).traits(formulation)

    async def categories(self, nodes: Ints) -> list[list[int]]:
        return [await self._over(nodes).categories()]

    async def evaluated(
        self, question: m.Evaluate, nodes: Ints, holds_out: bool
    ) -> list[m.Evaluated]:
        return [await self._over(nodes).evaluated(question, holds_out)]
