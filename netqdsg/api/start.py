"""`--start`: the coefficients that a run begins from."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, listing
from netqdsg.inputs.schema.schema import Schema
from netqdsg.problem.model import Model
from netqdsg.results.model_file import MODEL_FILE, coefficient_names, read_model
from netqdsg.results.result import Result
from netqdsg.results.saved import load


@dataclass(frozen=True, eq=False)
class Start:
    """`names` are those of the columns of `values`, if the user gave more than an array."""

    values: Floats
    names: list[str] | None = None

    @classmethod
    def of(cls, given: Any, nodes: int) -> "Start":
        if isinstance(given, str | os.PathLike):
            given = _read(Path(given).expanduser())
        given = given.coefficients if isinstance(given, Result) else given
        names = list(given) if isinstance(given, Mapping) else None
        try:
            values = np.array(given if names is None else list(given.values()), float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError(
                "The start must be a model's file, a run's folder, a Result or an array of numbers."
            ) from None
        if values.ndim > 2 or len(values) not in (1, nodes):
            raise InputError(
                f"The start has the shape {values.shape}, and there are {nodes:,} nodes: give one "
                "vector for all, or a row for each."
            )
        if not np.isfinite(values).all():
            raise InputError("The start holds NaN or infinity: if its run diverged, use another.")
        return cls(values, names)

    def __call__(self, model: Model, schema: Schema) -> Floats:
        """In the order of these coefficients. A category that is new starts at 0."""
        wanted = coefficient_names(model, schema)
        if self.names is None:
            if self.values.shape[1] != len(wanted):
                raise InputError(
                    f"The start has length {self.values.shape[1]:,}, and the problem has "
                    f"{len(wanted):,} coefficients, in this order: {listing(wanted)}."
                )
            return self.values
        given = dict(zip(self.names, self.values[0].tolist(), strict=True))
        for verb, some, others in (("lacks", wanted, given), ("also has", given, set(wanted))):
            odd = [name for name in some if name not in others]
            if odd := [name for name in odd if not any(f"{x}=" in name for x in schema.categories)]:
                raise InputError(
                    f"The start {verb} {listing(odd)}: give one that was fitted on the same "
                    "columns and classes."
                )
        return np.array([[given.get(name, 0.0) for name in wanted]])


def _read(path: Path) -> dict[str, float]:
    if path.is_dir() and not (path / MODEL_FILE).exists():
        return load(path).coefficients
    fitted = read_model(path / MODEL_FILE if path.is_dir() else path)
    names = coefficient_names(fitted.model, fitted.schema)
    return dict(zip(names, fitted.coefficients.tolist(), strict=True))
