"""Estimators in scikit-learn's style. They need the extra: pip install '.[sklearn]'."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_softmax

from netqdsg.api.problem import MODEL_OPTIONS, Problem
from netqdsg.api.solve import solve
from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.inputs.from_arrays import checked_weights
from netqdsg.inputs.repeated_rows import distinct_rows
from netqdsg.problem.design import by_class
from netqdsg.problem.multinomial import softmax
from netqdsg.results.model_file import coefficient_names
from netqdsg.results.result import Result

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("netqdsg.sklearn needs scikit-learn 1.6 or newer: install it.") from error

__all__ = ["NetworkClassifier", "NetworkRegressor"]

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _warns_of_nodes_by_position(fit: Callable[_P, _T]) -> Callable[_P, _T]:
    @wraps(fit)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _T:
        if len(args) > 3 and args[3] is not None:
            warnings.warn(
                "The third argument of fit is nodes, where scikit-learn has sample_weight: "
                "write nodes= or sample_weight=.",
                stacklevel=2,
            )
        return fit(*args, **keywords)

    return checked


class _NetworkModel(BaseEstimator):  # type: ignore[misc]
    _losses: tuple[str, ...]
    result_: Result

    def __init__(
        self,
        loss: str,
        l1: float,
        l2: float,
        fit_intercept: bool,
        topology: Any,
        method: Any,
        bits: int | None,
        runtime: str,
        options: dict[str, Any] | None,
        warm_start: bool,
    ) -> None:
        self.loss, self.l1, self.l2, self.fit_intercept = loss, l1, l2, fit_intercept
        self.topology, self.method, self.bits = topology, method, bits
        self.runtime, self.options, self.warm_start = runtime, options, warm_start

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _merges_rows(self, nodes: Any) -> bool:
        """Not where the count of rows matters."""
        options = self.options or {}
        return nodes is None and not (
            options.get("standard_errors") or options.get("test_fraction")
        )

    def _problem(
        self, features: Any, target: Floats, nodes: Any, weights: Floats | None
    ) -> Problem:
        if self.loss not in self._losses:
            raise InputError(f"loss is {self.loss!r}: choose from {', '.join(self._losses)}.")
        model: dict[str, Any] = {"loss": self.loss, "l1": self.l1, "l2": self.l2}
        model |= {"intercept": self.fit_intercept, "quantile": getattr(self, "quantile", None)}
        model |= {name: v for name, v in (self.options or {}).items() if name in MODEL_OPTIONS}
        if self._merges_rows(nodes):
            # No one holds any row in particular, so the fit may depend on the weighted set alone.
            given = np.ones(len(target)) if weights is None else weights
            places, totals = distinct_rows(features, target, given)
            if len(places) < len(target) or (given != 1).any():
                features, target, weights = features[places], target[places], totals
        names = getattr(self, "feature_names_in_", None)
        return Problem.from_arrays(
            features, target, nodes=nodes, names=names, sample_weight=weights, **model
        )

    def _solve(
        self, features: Any, target: Any, nodes: Any, weights: Floats | None, classes: int = 0
    ) -> tuple[Floats, Floats]:
        """A row of slopes and an intercept for each of a row's predictions."""
        problem = self._problem(features, np.asarray(target, float), nodes, weights)
        model = replace(problem._model, classes=classes)
        if self.warm_start and hasattr(self, "result_"):
            earlier = self.result_.z.mean(axis=0)
            if len(earlier) == model.dimension(features.shape[1]) and np.isfinite(earlier).all():
                problem = replace(problem, _start=earlier)
        options = {"method": self.method, "bits": self.bits, "runtime": self.runtime}
        options |= {
            name: v for name, v in (self.options or {}).items() if name not in MODEL_OPTIONS
        }
        topology = "ring:4" if self.topology is None and nodes is None else self.topology
        result = solve(problem, topology, **options)
        if not result.converged and result.warnings:
            warnings.warn(result.warnings[0], ConvergenceWarning, stacklevel=3)
        if self._merges_rows(nodes):
            result = replace(
                result, rows=len(target) if weights is None else int(np.count_nonzero(weights))
            )
        self.result_, self.n_iter_ = result, result.rounds
        return by_class(model, np.array(list(result.coefficients.values())))

    def _scores(self, features: Any) -> Floats:
        check_is_fitted(self)
        features = validate_data(self, features, accept_sparse="csr", reset=False)
        slopes = self.coef_[0] if self.coef_.shape[:-1] == (1,) else self.coef_.T
        return np.asarray(features @ slopes + self.intercept_)


class NetworkRegressor(RegressorMixin, _NetworkModel):  # type: ignore[misc]
    """A linear model, fitted across a network.

    Args:
        loss: "quadratic", "absolute", "huber", "quantile" or "poisson".
        l1: Adds this times ‖w‖₁ to the sum of the rows' losses.
        l2: Adds this times ‖w‖²/2.
        fit_intercept: Whether to fit an intercept, which is never penalized.
        topology: As for `netqdsg.solve`. By default a ring over `nodes`, or else of 4.
        method, bits, runtime: As for `netqdsg.solve`.
        options: A dict of further keywords for `Problem` or `solve`.
        warm_start: Whether a later `fit` begins at the last one's answer.
        quantile: The one that the quantile loss fits, by default 0.5.

    Attributes:
        coef_, intercept_: The mean of the nodes' answers.
        result_: The run's `Result`.
    """

    _losses = ("quadratic", "absolute", "huber", "quantile", "poisson")

    def __init__(
        self,
        loss: str = "quadratic",
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        fit_intercept: bool = True,
        topology: Any = None,
        method: Any = "auto",
        bits: int | None = None,
        runtime: str = "sim",
        options: dict[str, Any] | None = None,
        warm_start: bool = False,
        quantile: float | None = None,
    ) -> None:
        super().__init__(
            loss, l1, l2, fit_intercept, topology, method, bits, runtime, options, warm_start
        )
        self.quantile = quantile

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    @_warns_of_nodes_by_position
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        nodes: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Runs the network, and returns the estimator.

        Args:
            X: The features, dense or sparse.
            y: The target.
            nodes: Names each row's node. By default rows are dealt evenly, and repeated ones
                are first merged into one with their total weight. Give it by keyword.
            sample_weight: Each row's weight in the objective. Standard errors take it for a
                precision, and not for a sampling weight.
        """
        features, target = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        weights = None if sample_weight is None else checked_weights(sample_weight, len(target))
        slopes, intercepts = self._solve(features, target, nodes, weights)
        self.coef_, self.intercept_ = slopes[0], float(intercepts[0])
        return self

    def predict(self, X: Any) -> Floats:
        """The predicted target of each row.

        Args:
            X: Rows with the features that `fit` was given.
        """
        scores = self._scores(X)
        return np.exp(scores) if self.result_.settings.get("loss") == "poisson" else scores


class NetworkClassifier(ClassifierMixin, _NetworkModel):  # type: ignore[misc]
    """A linear classifier, fitted across a network.

    Args:
        loss: "logistic", which is multinomial for more than two classes, or "hinge" for two.
        l1: Adds this times ‖w‖₁ to the sum of the rows' losses.
        l2: Adds this times ‖w‖²/2. It is scikit-learn's 1/C.
        fit_intercept: Whether to fit an intercept, which is never penalized.
        topology: As for `netqdsg.solve`. By default a ring over `nodes`, or else of 4.
        method, bits, runtime: As for `netqdsg.solve`.
        options: A dict of further keywords for `Problem` or `solve`.
        warm_start: Whether a later `fit` begins at the last one's answer.
        class_weight: A dict from a label to a factor on its rows' weights, or "balanced", which
            gives each class the same total weight.

    Attributes:
        coef_, intercept_: The mean of the nodes' answers.
        result_: The run's `Result`.
    """

    # For an estimator that was pickled before it had this parameter.
    class_weight: dict[Any, float] | str | None = None
    _losses = ("logistic", "hinge")

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l1: float = 0.0,
        l2: float = 1.0,
        fit_intercept: bool = True,
        topology: Any = None,
        method: Any = "auto",
        bits: int | None = None,
        runtime: str = "sim",
        options: dict[str, Any] | None = None,
        warm_start: bool = False,
        class_weight: dict[Any, float] | str | None = None,
    ) -> None:
        super().__init__(
            loss, l1, l2, fit_intercept, topology, method, bits, runtime, options, warm_start
        )
        self.class_weight = class_weight

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.loss != "hinge"
        return tags

    @_warns_of_nodes_by_position
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        nodes: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Runs the network, and returns the estimator.

        Args:
            X: The features, dense or sparse.
            y: The target.
            nodes: Names each row's node. By default rows are dealt evenly, and repeated ones
                are first merged into one with their total weight. Give it by keyword.
            sample_weight: Each row's weight in the objective. Standard errors take it for a
                precision, and not for a sampling weight.
        """
        features, labels = validate_data(self, X, y, accept_sparse="csr")
        check_classification_targets(labels)
        weights = None if sample_weight is None else checked_weights(sample_weight, len(labels))
        if self.class_weight is not None:
            weights = self._with_class_weights(labels, weights)
        self.classes_ = np.unique(labels if weights is None else labels[weights > 0])
        count, numbers = len(self.classes_), np.searchsorted(self.classes_, labels)
        if count == 1:
            raise InputError("y holds one class: give rows of two.")
        if count > 2 and self.loss == "hinge":
            raise InputError(
                "Only binary classification is supported. For more, use loss='logistic'."
            )
        slopes, intercepts = self._solve(features, numbers, nodes, weights, count * (count > 2))
        self.result_ = _relabelled(self.result_, list(map(str, self.classes_)))
        if count > 2:
            # Only differences between classes matter, and scikit-learn's add up to zero.
            intercepts = intercepts - intercepts.mean()
            assert self.result_._model
            slopes = slopes - slopes.mean(axis=0) * (not self.result_._model.model.regularized)
        self.coef_, self.intercept_ = slopes, intercepts
        return self

    def _with_class_weights(self, labels: NDArray[Any], weights: Floats | None) -> Floats:
        classes, numbers = np.unique(labels, return_inverse=True)
        weights = np.ones(len(labels)) if weights is None else weights
        if isinstance(self.class_weight, dict):
            factors = compute_class_weight(self.class_weight, classes=classes, y=labels)
        elif self.class_weight == "balanced":
            totals = np.bincount(numbers, weights)
            factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
        else:
            raise InputError(f"class_weight is {self.class_weight!r}: give a dict, or 'balanced'.")
        if not (np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
            raise InputError("class_weight must hold numbers from 0 up, and some above 0.")
        return np.asarray(weights * factors[numbers])

    def decision_function(self, X: Any) -> Floats:
        """Each row's score, which is positive for the second of two `classes_`, or one for each.

        Args:
            X: Rows with the features that `fit` was given.
        """
        return self._scores(X)

    def predict(self, X: Any) -> NDArray[Any]:
        """The predicted class of each row.

        Args:
            X: Rows with the features that `fit` was given.
        """
        scores = self._scores(X)
        return np.asarray(self.classes_[scores.argmax(1) if scores.ndim > 1 else 1 * (scores > 0)])

    @available_if(lambda self: self.loss == "logistic")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Floats:
        """Each row's chance of each of `classes_`. Only the logistic loss has this.

        Args:
            X: Rows with the features that `fit` was given.
        """
        return softmax(self._scores_by_class(X))

    @available_if(lambda self: self.loss == "logistic")  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`, which stays finite where that rounds to 0.

        Args:
            X: Rows with the features that `fit` was given.
        """
        return np.asarray(log_softmax(self._scores_by_class(X), axis=1))

    def _scores_by_class(self, features: Any) -> Floats:
        scores = self._scores(features)
        return scores if scores.ndim > 1 else np.outer(scores, [0, 1])


def _relabelled(result: Result, classes: list[str]) -> Result:
    """With the classes' own labels, in place of the numbers that were fitted."""
    assert result._model
    fitted = replace(result._model, schema=replace(result._model.schema, classes=classes))
    names, errors = coefficient_names(fitted.model, fitted.schema), result.standard_errors
    return replace(
        result,
        classes=classes,
        coefficients=dict(zip(names, result.coefficients.values(), strict=True)),
        standard_errors=errors and dict(zip(names, errors.values(), strict=True)),
        _model=fitted,
    )
