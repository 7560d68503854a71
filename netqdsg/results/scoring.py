"""A result's scores, on the rows fitted and on those held out, and its standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.engine.outcome import Outcome
from netqdsg.plan.job import Job
from netqdsg.problem.model import Model
from netqdsg.problem.scores import SUMS, score, score_name, score_sums
from netqdsg.results.result import HeldOut

# Set by judgement: standard errors that are a tenth too small, beyond a chance of 1%.
_NOTABLE_DISPERSION, _CHANCE = 1.2, 0.01


@dataclass(frozen=True, eq=False)
class Scores:
    """Each node's sums of `problem.scores`, where it has rows and they were evaluated."""

    model: Model
    fitted: Floats | None
    held_out: Floats | None
    by_node: bool
    """False under masks, where only the total of the rows counts."""

    @classmethod
    def of(cls, job: Job, outcome: Outcome, answer: Floats) -> "Scores":
        if outcome.sites:
            return cls(
                job.model, outcome.sites.fitted, outcome.sites.held_out, not job.settings.mask
            )
        centre = float(job.rows.target.mean()) if job.rows and len(job.rows.target) else 0.0
        fitted, held_out = (
            score_sums(job.model, rows, answer, centre) if rows else None
            for rows in (job.rows, job.held_out)
        )
        return cls(job.model, fitted, held_out, not job.settings.mask)

    @property
    def counts(self) -> Ints | None:
        """Each node's fitted rows."""
        return self.fitted[:, 0].astype(int) if self.fitted is not None and self.by_node else None

    def named(self, sums: Floats | None) -> dict[str, Any]:
        """`r2` and `accuracy` over all nodes, of which one or both are None."""
        found = None if sums is None else score(self.model, sums.sum(axis=0))
        return {"r2": None, "accuracy": None, score_name(self.model): found}

    def test(self, names: tuple[str, ...]) -> HeldOut | None:
        if self.held_out is None:
            return None
        nodes = {
            name: {"rows": int(sums[0]), score_name(self.model): score(self.model, sums)}
            for name, sums in (zip(names, self.held_out, strict=True) if self.by_node else ())
        }
        return HeldOut(int(self.held_out[:, 0].sum()), **self.named(self.held_out), nodes=nodes)

    def standard_errors(self, outcome: Outcome) -> Floats | None:
        """Under squares the noise's variance comes from the residuals, as in least squares."""
        if not outcome.summation or self.fitted is None:
            return None
        # Only the root's row is filled.
        state = outcome.summation.state.arrays
        variances = state["variances"].sum(axis=0)
        if self.model.loss == "quadratic":
            rows, _, squares = self.fitted.sum(axis=0)[:3]
            freedom = rows - state["rank"].sum()
            # The Hessian of a sum of squares is twice the Gram matrix.
            variances = 2 * variances * (squares / freedom if freedom > 0 else np.nan)
        return np.asarray(np.sqrt(variances))

    def overdispersion(self, outcome: Outcome) -> str | None:
        """A warning, if counts vary more than the Poisson standard errors assume."""
        if self.model.loss != "poisson" or not outcome.summation or self.fitted is None:
            return None
        from scipy.special import chdtrc

        sums = dict(zip(SUMS, self.fitted.sum(axis=0).tolist(), strict=True))
        freedom = sums["rows"] - outcome.summation.state.arrays["rank"].sum()
        if freedom <= 0 or not (ratio := sums["pearson"] / freedom) > _NOTABLE_DISPERSION:
            return None
        if chdtrc(freedom, sums["pearson"]) > _CHANCE:
            return None
        return (
            f"The counts are overdispersed: they vary {ratio:.3g} times as much as the Poisson "
            f"model assumes, so multiply the standard errors by {ratio**0.5:.3g}."
        )
