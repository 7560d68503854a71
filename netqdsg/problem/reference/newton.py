"""Newton's method, for logistic and Poisson fits with no walls and no L1 penalty."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.cholesky import firm_inverse
from netqdsg.problem.reference.program import Program

# Twice what real tables take. One that needs more may have no minimum.
_MOST_STEPS = 24


def newton(program: Program) -> Floats | None:
    """None also where the Hessian is nearly singular, which `follow_path` copes with."""
    formulation, design, loss = program.formulation, program.design, program.loss
    model, ridge = formulation.model, formulation.l2
    if not formulation.loss.may_lack_optimum or model.l1 or model.constrained:
        return None
    point, size = np.zeros(formulation.dimension), None
    value = program.value(point)
    for _ in range(_MOST_STEPS):
        predictions = design @ point
        gradient = loss.slope(predictions, program.target) @ design + ridge * point
        hessian = loss.hessian(design, predictions, program.target) + np.diag(ridge)
        size = np.sqrt(np.diag(hessian)) if size is None else size
        if (inverse := firm_inverse(hessian / size / size[:, None])) is None:
            return None
        step = -inverse @ (gradient / size) / size
        # Where labels can be separated, the value settles but the predictions never do.
        if -gradient @ step <= 1e-10 * value and np.abs(design @ step).max() < 1e-3:
            return np.asarray(point + step)
        for _ in range(40):
            if (found := program.value(point + step)) <= value:
                break
            step = step / 2
        else:
            return None
        point, value = point + step, found
    return None
