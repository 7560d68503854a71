"""Why a fit may be hard: checked on the pooled rows, where they are few enough."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.problem.model import Model
from netqdsg.problem.reference.program import Program
from netqdsg.problem.rows import Rows

# Cells of the design. Each check then takes a second or two at most.
_MOST_FOR_A_LINEAR_PROGRAM, _MOST_FOR_SINGULAR_VALUES = 200_000, 5_000_000


def _cells(model: Model, rows: Rows) -> int:
    return len(rows.target) * (model.classes or 1) * model.dimension(rows.features.shape[1])


def is_badly_conditioned(model: Model, rows: Rows) -> bool:
    """Whether some standardized columns are nearly dependent. False if that is not known."""
    if not 0 < _cells(model, rows) <= _MOST_FOR_SINGULAR_VALUES:
        return False
    program = Program.of(model, rows)
    return bool(program.features.any()) and not program.well_conditioned


def is_separated(model: Model, rows: Rows) -> bool:
    """Whether some direction lowers a row's loss for ever and raises none. False if not known."""
    if not 0 < _cells(model, rows) <= _MOST_FOR_A_LINEAR_PROGRAM:
        return False
    from scipy.optimize import LinearConstraint, milp

    program = Program.of(model, rows)
    margins, most = _margins(model, program.features @ program.whitening, rows.target)
    if not margins.size:
        return False
    found = milp(
        -margins.sum(axis=0),
        constraints=LinearConstraint(margins, 0, most),
        bounds=(-np.inf, np.inf),
    )
    # Such a direction can be stretched until one margin is 1.
    return bool(found.status == 0 and found.fun < -0.5)


def _margins(model: Model, design: Floats, target: Floats) -> tuple[Floats, Floats | float]:
    """A row for each prediction's gain, and the most that it may be."""
    if model.loss == "poisson":
        return -design, 1.0 * (target == 0)
    if not model.classes:
        return design * target[:, None], 1.0
    by_row = design.reshape(len(target), model.classes, design.shape[1])
    own = by_row[np.arange(len(target)), target.astype(int)]
    return (own[:, None] - by_row).reshape(design.shape), 1.0
