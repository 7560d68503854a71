"""A problem as the user states it, before it is laid on a network."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, unknown
from netqdsg.inputs.plugins import import_named
from netqdsg.inputs.reading_options import READING_OPTIONS
from netqdsg.inputs.schema.statements import AtSites
from netqdsg.inputs.table import Table
from netqdsg.problem.custom import Objective, ObjectiveFactory
from netqdsg.problem.model import Model
from netqdsg.problem.training import TrainingTask, training_task
from netqdsg.settings import flag, whole

MODEL_OPTIONS = tuple(each.name for each in fields(Model) if each.name != "classes")


@dataclass(frozen=True)
class Synthetic:
    dimension: int
    rows_per_node: int


@dataclass(frozen=True)
class Custom:
    factory: ObjectiveFactory
    dimension: int | None
    solution: Floats | None = None


@dataclass(frozen=True)
class Listed:
    """Objectives that are already made, as a factory."""

    objectives: Sequence[Objective]

    def __call__(self, node: int, nodes: int) -> Objective:
        return self.objectives[node]


@dataclass(frozen=True, eq=False)
class Problem:
    """What to minimize. Make one with a `from_…` method or `synthetic`; the fields are not public.

    The objective is the sum of the nodes' own, plus any penalties. Each constructor takes these
    keywords for the model:

    Args:
        l1: Adds this times ‖w‖₁.
        l2: Adds this times ‖w‖²/2.
        box: (low, high) for each coefficient. An end may be None or infinite.
        ball: The greatest length of the coefficients.
        simplex: Whether the coefficients are from 0 up, and add up to 1.
        loss: With rows: "quadratic" (the default), "absolute", "huber", "quantile", "poisson",
            "logistic" or "hinge". With more than two classes, "logistic" is multinomial.
        huber_delta: Where the Huber loss turns linear.
        quantile: The one that the quantile loss fits, by default 0.5.
        intercept: With rows: whether to fit one. It is neither penalized nor bounded.
        standardize: With rows: whether the method works on standardized columns. The answer is
            the same, and in the table's units, either way.

    Example:
        >>> problem = Problem.from_arrays([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], l2=0.1)
    """

    _model: Model
    _source: Table | Synthetic | Custom | AtSites | TrainingTask = field(repr=False)
    _options: Mapping[str, Any] | None = None
    """The command's options that make this problem again, if any can."""
    _positive: str | None = None
    _start: Floats | None = field(default=None, repr=False)
    """Coefficients to begin from, for an estimator's `warm_start`."""

    @classmethod
    def synthetic(cls, dimension: int = 10, rows_per_node: int = 1, **model: Any) -> "Problem":
        """The paper's: uniform rows from the run's seed, no intercept, and the box [-1, 1].

        Args:
            dimension: The number of features.
            rows_per_node: The rows that each node gets.
            **model: As for `Problem`.
        """
        sizes = {"dimension": dimension, "rows_per_node": rows_per_node}
        source = Synthetic(*(whole(name, size, 1, 10**9) or 0 for name, size in sizes.items()))
        papers: dict[str, Any] = {"intercept": False, "standardize": False}
        if model.get("ball") is None and not model.get("simplex"):
            papers["box"] = (-1.0, 1.0)
        whole_model = model_of(papers | model)
        # The command has no way to undo the paper's choices.
        spelled = whole_model.constrained and not (whole_model.intercept or whole_model.standardize)
        return cls(
            whole_model, source, sizes | _as_checked(model, whole_model) if spelled else None
        )

    @classmethod
    def from_table(
        cls,
        path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        target: str | int | None = None,
        features: Sequence[str | int] = (),
        drop: Sequence[str | int] = (),
        node_column: str | int | None = None,
        missing: Sequence[str] = (),
        weight_column: str | int | None = None,
        impute: str | None = None,
        positive: Any = None,
        schema: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> "Problem":
        """Reads a table's file. A column goes by its name, or by its number from 1.

        Args:
            path: Delimited text, LIBSVM, Excel, Parquet or numpy: see docs/tables.md. Of a list
                of files each is one node, named by its stem.
            target: The column to predict. By default the last.
            features: The columns to use. By default all others.
            drop: Columns to leave out.
            node_column: Names each row's node. By default rows are dealt evenly.
            missing: Further spellings of a missing cell. A row with one is left out.
            weight_column: Holds each row's weight in the objective.
            impute: "mean" keeps a row with a missing feature. It takes the column's mean, or in a
                text column the category "(missing)".
            positive: For a classifier: the labels of the positive class, or a rule such as ">0".
            schema: A JSON file that fixes the target, the columns and their categories.
            **options: As for `Problem`, and the options for reading in docs/tables.md.
        """
        from netqdsg.inputs.tables import load_table

        paths: Any = path if isinstance(path, list | tuple) else [path]
        if not all(isinstance(each, str | os.PathLike) for each in paths):
            raise InputError("from_table takes a file's path: for a data frame, use from_arrays.")
        reading = {name: _plain(options.pop(name)) for name in READING_OPTIONS if name in options}
        model = model_of(options)
        reading |= {"target": _plain(target), "node_column": _plain(node_column)}
        reading |= {"features": _plain(features), "drop": _plain(drop)}
        reading["missing"] = [str(each) for each in np.ravel(_plain(missing))]
        reading |= {"weight_column": _plain(weight_column), "impute": impute}
        reading["schema"] = None if schema is None else _absolute(schema)
        given = {name: value for name, value in reading.items() if value not in (None, [])}
        table, files, rule = (
            load_table(paths, **given),
            list(map(_absolute, paths)),
            _rule(positive),
        )
        again = {"data": files if files[1:] else files[0], **given, "positive": rule}
        return cls(model, table, again | _as_checked(options, model), rule)

    @classmethod
    def from_arrays(
        cls,
        features: Any,
        target: ArrayLike,
        *,
        nodes: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        sample_weight: ArrayLike | None = None,
        impute: str | None = None,
        positive: Any = None,
        categorical: Sequence[str | int] | None = None,
        **model: Any,
    ) -> "Problem":
        """Takes rows that are in memory.

        Args:
            features: An array, a sparse matrix or a data frame, with a row for each observation.
                A data frame with text is read as a file would be, and so loses incomplete rows.
            target: A number for each row or, for a classifier, a label.
            nodes: Names each row's node. By default rows are dealt evenly.
            names: The features' names. By default a data frame's own, or x1, x2 and so on.
            sample_weight: Each row's weight in the objective.
            impute, positive: As for `from_table`.
            categorical: Columns to encode as categories even if they look like numbers or ids.
            **model: As for `Problem`.
        """
        from netqdsg.inputs.from_arrays import table_of_arrays

        table = table_of_arrays(features, target, nodes, names, sample_weight, impute, categorical)
        return cls(model_of(model), table, _positive=_rule(positive))

    @classmethod
    def from_objectives(
        cls,
        objectives: Sequence[Objective] | ObjectiveFactory | str,
        dimension: int | None = None,
        *,
        solution: ArrayLike | None = None,
        **model: Any,
    ) -> "Problem":
        """Takes convex functions of your own.

        Args:
            objectives: An `Objective` for each node, a `factory(node, nodes)` that makes one, or
                that factory's name as "module:factory".
            dimension: The length of x. By default the objectives' attribute of that name.
            solution: The x that minimizes the whole objective, if you know it. It gives the gaps
                and the curve `distance`, and allows `target_gap`. No node is told it.
            **model: The penalties and constraints of `Problem`.
        """
        for name in model.keys() & {"loss", "huber_delta", "quantile", "intercept", "standardize"}:
            raise InputError(f"{name} does not apply to objectives of your own: leave it out.")
        options = None
        given: Any = objectives
        if isinstance(objectives, str):
            options = {"problem": objectives, "dimension": dimension}
            options |= _as_checked(model, model_of(model))
            given = import_named(objectives)
            if task := training_task(given):
                for name in [*model, *(["dimension"] if dimension else [])]:
                    raise InputError(
                        f"{flag(name)} does not apply to a neural network: leave it out."
                    )
                return cls(Model(intercept=False, standardize=False), task, options)
        if not (callable(given) or isinstance(given, Iterable)):
            raise InputError("Give a list with one objective for each node, or a factory.")
        factory = given if callable(given) else Listed(list(given))
        point = None if solution is None else _point(solution)
        length = None if dimension is None else whole("dimension", dimension, 1, 10**9)
        source, options = Custom(factory, length, point), options if point is None else None
        return cls(model_of(model | {"intercept": False, "standardize": False}), source, options)


def _point(solution: ArrayLike) -> Floats:
    with suppress(TypeError, ValueError):
        if (point := np.array(solution, float, ndmin=1)).ndim == 1 and np.isfinite(point).all():
            return point
    raise InputError("The solution must be one vector of finite numbers.")


def _plain(value: Any) -> Any:
    """numpy's and pandas' numbers and collections as Python's, which JSON can hold."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _absolute(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _rule(positive: Any) -> str | None:
    """As `--positive` would spell it."""
    if positive is None:
        return None
    labels = positive if isinstance(positive := _plain(positive), list) else [positive]
    return ",".join(str(int(each) if isinstance(each, bool) else each) for each in labels)


def at_sites(table_options: Mapping[str, Any], model: Mapping[str, Any]) -> Problem:
    """The problem of `coordinator --sites`, with the table options that it gives for all."""
    from netqdsg.inputs.schema.file import read_schema
    from netqdsg.inputs.tables import imputes, under_schema

    options, schema = dict(table_options), None
    if "node_column" in options:
        raise InputError("Each site is one node: leave --node-column out.")
    imputes(options.get("impute"))
    if "schema" in options:
        options["schema"] = _absolute(options["schema"])
        schema = read_schema(options["schema"])
        if model_of(model).row_loss().classifies and not schema.classes:
            raise InputError(
                'So that no site need list its labels, the schema must have "classes".'
            )
    common = {name: _plain(value) for name, value in options.items() if name != "schema"}
    source = AtSites(under_schema(common, schema), schema)
    return Problem(model_of(model), source, {"sites": True, **options, **model})


def _as_checked(given: Mapping[str, Any], model: Model) -> dict[str, Any]:
    return {name: getattr(model, name) for name in given}


def model_of(options: Mapping[str, Any]) -> Model:
    for name in options.keys() - MODEL_OPTIONS:
        raise unknown("problem option", name, MODEL_OPTIONS)
    cells = {name: value for name, value in options.items() if value is not None}
    try:
        cells |= {
            name: float(cells[name])
            for name in cells.keys() & {"l1", "l2", "ball", "huber_delta", "quantile"}
        }
        cells |= {
            name: bool(cells[name])
            for name in cells.keys() & {"simplex", "intercept", "standardize"}
        }
        if "box" in cells:
            low, high = cells["box"]
            cells["box"] = (
                float(-np.inf if low is None else low),
                float(np.inf if high is None else high),
            )
    except (TypeError, ValueError):
        raise InputError(
            "l1, l2, ball, huber_delta and quantile take a number, and box takes two."
        ) from None
    return Model(**cells)
