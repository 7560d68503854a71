"""An interior-point method, for the cases in which scipy has no solver that proves its answer."""

from contextlib import suppress

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.long_step import working_on
from netqdsg.problem.reference.barrier import Barrier, soft_loss
from netqdsg.problem.reference.program import Program, triangle

# The relative error aimed for, and the largest accepted if rounding stops the path early.
_SMOOTH, _KINKED = (1e-12, 1e-10), (1e-9, 1e-7)
_MOST_WORK = 1.5e10
_WORK_FOR_A_ROW = 1000
_USUAL_STEPS, _MOST_STEPS = 60, 600


def follow_path(program: Program) -> Floats | None:
    count, width = program.features.shape
    steps = _MOST_WORK / ((count + width) * (width * width + _WORK_FOR_A_ROW))
    loss = program.formulation.loss
    if steps < (_USUAL_STEPS / 3 if loss.may_lack_optimum else _USUAL_STEPS):
        return None
    newton = _Newton(program, min(2 * int(steps), _MOST_STEPS))
    softened_rows = 0 if loss.curved_everywhere else count
    terms = newton.barrier.count + 2 * softened_rows + 1
    aim, accepted = _SMOOTH if loss.curvature else _KINKED
    point = previous = newton.barrier.start()
    softness, error = max(program.value(point), 1.0) / terms, np.inf
    while (centre := newton.centre(point, softness)) is not None:
        previous, point = point, centre
        value = program.value(point)
        # No objective is negative, so the value bounds the error too.
        error = min(terms * softness, value)
        if error <= aim * value or value <= program.negligible / 100:
            break
        softness /= 10
    value = program.value(point)
    if not loss.may_lack_optimum:
        return point if error <= accepted * value or value <= program.negligible else None
    # Where some labels can be separated, the value settles but their margins never do.
    settled = np.abs(program.features @ (point - previous)).max() < 0.01
    if not program.free:
        # A lone wall can also park them so far out that the loss no longer feels them.
        settled &= np.abs(program.features @ point).max() < 25
    return point if error <= accepted * value and (settled or _has_minimum(program)) else None


def _root(table: Floats) -> Floats:
    """R with RᵀR = tableᵀ·table: by the faster Cholesky, where that keeps half of the digits."""
    from scipy.linalg.lapack import dpocon

    gram = table.T @ table
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(gram, upper=True)
        if len(root) and dpocon(root / np.sqrt(np.diag(gram)), 1.0)[0] > 1e-8:
            return np.asarray(root)
    return triangle(table)


def _has_minimum(program: Program) -> bool:
    """Whether a penalty or the walls keep separable labels from pulling the point away for ever."""
    model = program.formulation.model
    ends = np.array(program.formulation.asked_bounds)[:, : len(program.formulation.scaling.units)]
    return bool(model.l1 or model.l2 or np.isfinite(ends).all())


def _directions(program: Program) -> Floats:
    """Columns that span the allowed moves, leaving out any that change nothing."""
    formulation = program.formulation
    if program.free:
        return program.whitening
    directions = np.eye(formulation.dimension)
    if not formulation.model.simplex:
        return directions
    units = formulation.scaling.units
    pivot = int(units.argmax())
    directions[pivot, : len(units)] = -units / units[pivot]
    return np.delete(directions, pivot, axis=1)


class _Newton:
    def __init__(self, program: Program, steps: int) -> None:
        self.barrier = Barrier(program)
        self._program, self._steps_left = program, steps
        self._directions = _directions(program)
        self._features = program.features @ self._directions

    def centre(self, point: Floats, softness: float) -> Floats | None:
        """The minimum of the softened objective, or None if it cannot be reached."""
        while self._steps_left > 0:
            working_on("solving centrally")
            self._steps_left -= 1
            predictions = self._program.features @ point
            move, gain = self._move(point, predictions, softness)
            if not np.isfinite(gain):
                return None
            if gain <= 0.01 * softness:
                return point
            length = self._length(point, predictions, move, gain, softness)
            if length == 0:
                return None
            point = point + length * move
        return None

    def _rows(self, predictions: Floats, softness: float) -> tuple[Floats, Floats]:
        program = self._program
        return soft_loss(program.loss, predictions, program.target, softness)

    def _move(self, point: Floats, predictions: Floats, softness: float) -> tuple[Floats, float]:
        """Newton's step, and the rate at which the objective falls along it."""
        from scipy.linalg import solve_triangular

        slopes, curvatures = self._rows(predictions, softness)
        gradient, diagonal, outer = self.barrier.derivatives(point, softness)
        own = np.vstack([np.sqrt(diagonal)[:, None] * self._directions, outer @ self._directions])
        program = self._program
        if program.formulation.loss.curved_everywhere:
            of_rows = program.loss.hessian_root(self._features, predictions, program.target)
        else:
            of_rows = np.sqrt(curvatures)[:, None] * self._features
        root = _root(np.vstack([own, of_rows]))
        downhill = -(slopes @ self._features + gradient @ self._directions)
        if not len(downhill):
            return np.zeros_like(point), 0.0
        half = solve_triangular(root, downhill, trans="T", check_finite=False)
        move = self._directions @ solve_triangular(root, half, check_finite=False)
        return move, float(half @ half)

    def _length(
        self, point: Floats, predictions: Floats, move: Floats, gain: float, softness: float
    ) -> float:
        """Bisects on the slope, which keeps its digits long after values have lost theirs."""
        change = self._program.features @ move
        short, long, length = 0.0, 1.0, 1.0
        for _ in range(80):
            slope, trial = np.inf, point + length * move
            if self.barrier.contains(trial):
                of_rows = self._rows(predictions + length * change, softness)[0] @ change
                slope = float(of_rows + self.barrier.derivatives(trial, softness)[0] @ move)
            if slope <= 0.01 * gain:
                short = length
                if short >= 0.9 * long or slope >= -0.3 * gain:
                    break
            else:
                long = length
            length = (short + long) / 2 if short else long / 4
        return short
