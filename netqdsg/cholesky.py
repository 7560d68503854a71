"""The inverse of a matrix that is clearly positive definite, several times faster than by its
eigenvectors."""

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.long_step import working_on

# Beside a diagonal of about 1, this leaves the inverse six digits.
_LEAST_EIGENVALUE = 1e-10


def firm_inverse(matrix: Floats, least: float = 0.0) -> Floats | None:
    """None unless every eigenvalue is certainly above `least`, and far above rounding."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    working_on("inverting a Hessian")
    root, failed = dpotrf(matrix.T, lower=True)
    if failed or not len(matrix):
        return None
    root = dtrtri(root, lower=True, overwrite_c=True)[0]
    inverse: Floats = root.T @ root
    return inverse if np.linalg.norm(inverse) * max(least, _LEAST_EIGENVALUE) < 1 else None
