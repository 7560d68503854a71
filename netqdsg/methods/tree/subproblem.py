"""The root's subproblem: a quadratic model plus a weighted 1-norm, in the constraint set."""

from contextlib import suppress

import numpy as np

from netqdsg.arrays import Floats, norm
from netqdsg.problem.constraints import Ball, Constraint, Simplex


def least_subgradient(x: Floats, gradient: Floats, weights: Floats) -> Floats:
    """The shortest subgradient of the loss plus Σ weights·|x|. It is 0 at the optimum."""
    at_zero = gradient - gradient.clip(-weights, weights)
    return np.where(x == 0, at_zero, gradient + weights * np.sign(x))


def minimize_model(
    matrix: Floats,
    gradient: Floats,
    x: Floats,
    weights: Floats,
    allowed: Constraint | None = None,
) -> Floats:
    """The allowed y that minimizes gradient·s + sᵀ·matrix·s/2 + Σ weights·|y|, where s = y - x.

    `matrix` must be positive definite, and x allowed. Zeros and the walls of a box are met exactly.
    """
    if isinstance(allowed, Ball):
        return _in_ball(matrix, gradient, x, weights, allowed)
    far, plane = np.full(len(x), np.inf), None
    low, high = (allowed.low, allowed.high) if allowed else (-far, far)
    if isinstance(allowed, Simplex):
        high, plane = far, np.append(allowed.units, np.zeros(len(x) - len(allowed.units)))
    return _active_set(matrix, gradient, x, weights, low, high, plane)


def _active_set(
    matrix: Floats,
    gradient: Floats,
    x: Floats,
    weights: Floats,
    low: Floats,
    high: Floats,
    plane: Floats | None,
) -> Floats:
    """Solves with the signs held, and stops at the first variable to reach a zero or a wall.

    When none does, it frees the one that is pulled hardest. Each pass lowers the model, and keeps
    plane·y as it is.
    """
    y, signs, size = x.copy(), np.sign(x), np.sqrt(np.diag(matrix))
    fixed, held = ((x == 0) & (weights > 0)) | (x <= low) | (x >= high), np.zeros(len(x), bool)
    for _ in range(20 * len(x)):
        free, push = np.flatnonzero(~fixed), np.zeros(len(x))
        slope = (gradient + matrix @ (y - x) + weights * signs)[free] / size[free]
        scaled = matrix[np.ix_(free, free)] / size[free] / size[free, None]
        move = -np.linalg.solve(scaled, slope) / size[free]
        if plane is not None and plane[free].any():
            across = np.linalg.solve(scaled, plane[free] / size[free]) / size[free]
            multiplier = (plane[free] @ move) / (plane[free] @ across)
            # The two may be long and cancel, so the move is found again with the plane's push.
            push = multiplier * plane
            move = -np.linalg.solve(scaled, slope + push[free] / size[free]) / size[free]
            move -= (plane[free] @ move) / (plane[free] @ across) * across
        ends = np.where(move > 0, high[free], low[free])
        shrinking = (move * signs[free] < 0) & (weights[free] > 0)
        ends[shrinking & (np.sign(ends) != signs[free])] = 0
        reach = np.where(move != 0, (ends - y[free]) / np.where(move != 0, move, 1), np.inf)
        if reach.min(initial=np.inf) < 1:
            y[free] += reach.min() * move
            blocked = free[reach.argmin()]
            y[blocked], fixed[blocked] = ends[reach.argmin()], True
            held[blocked] = reach.min() <= 0  # Only rounding made it seem worth freeing.
            continue
        y[free] += move
        pull = gradient + matrix @ (y - x) + push
        up = np.where(y < high, -pull - np.where(y < 0, -weights, weights), 0)
        down = np.where(y > low, pull + np.where(y > 0, weights, -weights), 0)
        excess = np.where(fixed & ~held, np.maximum(up, down), 0) / size
        if excess[freed := excess.argmax()] <= 0:
            break
        fixed[freed], signs[freed] = False, np.sign(y[freed] or up[freed] - down[freed])
    return y


def _in_ball(matrix: Floats, gradient: Floats, x: Floats, weights: Floats, ball: Ball) -> Floats:
    """The ball acts as a ridge, whose weight is found by a search."""
    from scipy.optimize import brentq

    axes, y = np.append(ball.units / ball.radius, np.zeros(len(x) - len(ball.units))), x

    def excess(ridge: float) -> float:
        nonlocal y
        stiffness, slope = ridge * axes * axes, gradient + matrix @ (y - x)
        y = minimize_model(matrix + np.diag(stiffness), slope + stiffness * y, y, weights)
        return 1 - 1 / max(norm(axes * y), 1e-100)

    if excess(0.0) > 0:
        enough = 1.0
        while excess(enough) > 0:
            enough *= 100
        # Rounding may put both ends on one side, and y is then as good as on the sphere.
        with suppress(ValueError):
            excess(brentq(excess, 0, enough, xtol=1e-300, rtol=1e-12, disp=False))
    return np.asarray(ball.project(y[None])[0])
