"""The few numbers about each node that tuning needs, where this process has all the objectives."""

from functools import cached_property

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.plan.job import Job
from netqdsg.problem.custom import LocalCustom
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import Local
from netqdsg.problem.scaling import Moments
from netqdsg.problem.traits import Traits


class PooledStatistics:
    """It keeps the last objectives that it made, since a large table is slow to standardize."""

    def __init__(self, job: Job) -> None:
        self._job, self.all_nodes = job, np.arange(job.topology.size)
        self._last: Local | None = None

    @cached_property
    def formulation(self) -> Formulation:
        """That of a new run."""
        job, nodes = self._job, self._job.topology.size
        if moments := self.moments(self.all_nodes):
            return Formulation.from_moments(job.model, moments, job.method.bounded)
        plain = Formulation.plain(job.model, len(job.feature_names), nodes, job.method.bounded)
        local = self.local(plain, self.all_nodes)
        assert isinstance(local, LocalCustom)
        self._last = local.sized()
        return self._last.formulation

    def moments(self, nodes: Ints) -> Moments | None:
        """None if the problem has no rows."""
        rows = self._job.rows
        if rows and len(nodes) < len(rows.counts):
            rows = rows.of(nodes)
        return Moments.of(rows, self._job.model.row_loss().ignores_outliers) if rows else None

    def local(self, formulation: Formulation, nodes: Ints) -> Local:
        last, rows = self._last, self._job.rows
        if not (last and last.formulation is formulation and np.array_equal(last.nodes, nodes)):
            self._last = last = None
            rows = rows.of(nodes) if rows and len(nodes) < len(rows.counts) else rows
            self._last = last = self._job.extensions.local(formulation, nodes, rows)
        return last

    def traits(self, formulation: Formulation, nodes: Ints) -> Traits:
        return Traits.of(self.local(formulation, nodes))

    def release(self) -> None:
        """Frees the standardized rows, which only the nodes need once the method is tuned."""
        self._last = None
