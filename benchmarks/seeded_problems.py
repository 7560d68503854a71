"""Small random problems over all losses, penalties and constraints, and a judge of answers.

The judge runs one of scipy's general solvers on formulas that are written out here, so that it
owes nothing to the package.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from netqdsg import Problem

LOSSES = ("quadratic", "absolute", "huber", "quantile", "poisson", "logistic", "classes", "hinge")
KINKED = ("absolute", "quantile", "hinge")
PENALTIES = ((), ("l1",), ("l2",), ("l1", "l2"))
CONSTRAINTS = (None, "box", None, "ball", "simplex")
GRAPHS = ("ring", "path", "star", "complete", "geometric")


@dataclass
class Drawn:
    features: np.ndarray
    target: np.ndarray
    weights: np.ndarray | None
    model: dict[str, Any]
    topology: str

    @property
    def classes(self) -> int:
        return 3 if self.model["loss"] == "logistic" and self.target.max() == 2 else 0

    @property
    def slopes(self) -> int:
        """How many there are. With a penalty or a constraint, every class has its own."""
        held = self.model.keys() & {"l1", "l2", "box", "ball", "simplex"}
        return self.features.shape[1] * (2 + bool(held) if self.classes else 1)

    def problem(self) -> Problem:
        return Problem.from_arrays(
            self.features, self.target, sample_weight=self.weights, **self.model
        )

    def objective(self, point: np.ndarray, rounding: float = 0.0) -> float:
        """With `rounding`, each |r| becomes √(r² + rounding²)."""
        model, y, slopes = self.model, self.target, point[: self.slopes]
        scores = self.features @ slopes.reshape(-1, self.features.shape[1]).T
        if self.classes:
            scores = np.pad(scores, ((0, 0), (3 - scores.shape[1], 0))) + np.append(0, point[-2:])
            losses = special.logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]
        else:
            losses = _row_losses(model, scores[:, 0] + point[-1], y, rounding)
        penalty = model.get("l1", 0) * np.hypot(slopes, rounding).sum()
        return np.dot(losses, 1 if self.weights is None else self.weights).sum() + (
            penalty + model.get("l2", 0) * slopes @ slopes / 2
        )

    def excess(self, point: np.ndarray) -> float:
        """How far the point is outside the constraint set."""
        model, slopes = self.model, point[: self.slopes]
        if "box" in model:
            return float(np.abs(slopes - slopes.clip(*model["box"])).max())
        if "ball" in model:
            return max(np.linalg.norm(slopes) / model["ball"] - 1, 0)
        return max(-slopes.min(), abs(slopes.sum() - 1)) if "simplex" in model else 0.0

    def best_from(self, point: np.ndarray) -> np.ndarray:
        """The best point that SLSQP finds from this one, as the kinks are sharpened."""
        model, count = self.model, self.slopes
        units = np.resize(1 / self.features.std(axis=0), count).clip(None, 1e3)
        units = np.append(units, np.ones(len(point) - count))
        low, high = model.get("box", (0 if "simplex" in model else -np.inf, np.inf))
        bounds = [(low / unit, high / unit) for unit in units[:count]]
        bounds += [(None, None)] * (len(point) - count)
        constraints = []
        if "ball" in model:
            room = lambda z: 1 - np.square((z * units)[:count] / model["ball"]).sum()  # noqa: E731
            constraints = [{"type": "ineq", "fun": room}]
        elif "simplex" in model:
            constraints = [{"type": "eq", "fun": lambda z: (z * units)[:count].sum() - 1}]
        z, best, size = point / units, point, self.objective(point) or 1.0
        kinked = model["loss"] in KINKED or "l1" in model
        for rounding in 10.0 ** -np.arange(2, 8) if kinked else [0.0]:
            z = optimize.minimize(
                lambda z, rounding=rounding: self.objective(z * units, rounding) / size,
                z,
                method="SLSQP",
                jac="3-point",
                bounds=bounds,
                constraints=constraints,
                options={"ftol": 1e-13, "maxiter": 60},
            ).x
            if self.excess(z * units) < 1e-9:
                best = min(best, z * units, key=self.objective)
        return best

    def fault(self, point: np.ndarray) -> str | None:
        """What is wrong with an answer, by the default tolerances that the manual promises."""
        best, loss = self.best_from(point), self.model["loss"]
        tolerance = 1e-6 if loss == "quantile" else 1e-3 if loss in KINKED else 1e-5
        if (excess := self.excess(point)) > 1e-9:
            return f"it is {excess:.1e} outside the constraint set"
        if (gap := self.objective(point) / self.objective(best) - 1) > 2 * tolerance:
            return f"its gap is {gap:.1e}"
        miss = np.linalg.norm(point - best) / np.linalg.norm(best)
        far = loss not in KINKED and miss > 10 * tolerance**0.5
        return f"its coefficients are {miss:.0%} off" if far else None


def _row_losses(model: dict[str, Any], p: np.ndarray, y: np.ndarray, rounding: float) -> np.ndarray:
    r, margin = p - y, (2 * y - 1) * p
    match model["loss"]:
        case "quadratic":
            return r * r
        case "absolute":
            return np.hypot(r, rounding)
        case "quantile":
            return np.hypot(r, rounding) / 2 + (0.5 - model["quantile"]) * r
        case "huber":
            return special.huber(model["huber_delta"], r)
        case "poisson":
            return special.kl_div(y, np.exp(p.clip(None, 300)))
        case "logistic":
            return np.logaddexp(0, -margin)
    return (1 - margin + np.hypot(1 - margin, rounding)) / 2


def draw(seed: int) -> Drawn:
    """Losses, penalties and constraints take turns, so that 160 seeds hold every combination."""
    random, loss = np.random.default_rng([seed, 26]), LOSSES[seed % 8]
    width = int(random.integers(2, 9))
    rows = int(random.integers(60, 300))
    plain = random.standard_normal((rows, width))
    plain += random.choice([0, 0.7, 2]) * random.standard_normal((rows, 1))
    signal = plain @ random.standard_normal(width)
    signal = signal / signal.std() + 0.3
    scales = 10 ** random.uniform(-2, 2, width) if random.random() < 0.4 else 1
    features = (plain + random.choice([0, 3]) * random.standard_normal(width)) * scales
    target = signal + random.choice([0.2, 0.5, 1]) * random.standard_t(4, rows)
    if loss == "poisson":
        target = random.poisson(np.exp(signal))
    elif loss in ("logistic", "classes", "hinge"):
        noisy = signal + random.logistic(size=rows)
        target = np.digitize(noisy, [-0.5, 1] if loss == "classes" else [0.3])

    model: dict[str, Any] = {"loss": "logistic" if loss == "classes" else loss}
    model |= {name: 10 ** random.uniform(-1, 1) for name in PENALTIES[seed // 8 % 4]}
    size = 10 ** random.uniform(-1, 0.3)
    if constraint := CONSTRAINTS[seed % 5]:
        box = (0, np.inf) if random.random() < 0.3 else (-size, size)
        model[constraint] = {"box": box, "ball": size, "simplex": True}[constraint]
    if loss == "quantile":
        model["quantile"] = float(random.choice([0.05, 0.1, 0.25, 0.5, 0.9]))
    elif loss == "huber":
        model["huber_delta"] = float(random.choice([0.1, 1]))

    order = np.argsort(target, kind="stable") if random.random() < 0.4 else np.arange(rows)
    weights = random.uniform(0.2, 3, rows) if random.random() < 0.25 else None
    topology = f"{random.choice(GRAPHS)}:{random.integers(3, 13)}"
    return Drawn(features[order], target[order], weights, model, topology)
