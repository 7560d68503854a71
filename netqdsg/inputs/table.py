"""A table as the solver takes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Matrix
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.wording import counted


@dataclass(frozen=True, eq=False)
class Table:
    """The rows in use, with text columns encoded."""

    features: Matrix
    """(rows, features), finite unless it `imputes`. Sparse where the file is sparse and wide."""
    target: NDArray[Any]
    """float64, or text where the column holds class labels."""
    feature_names: Sequence[str]
    target_name: str
    row_nodes: NDArray[Any] | None = None
    """The node column's cell in each row, as text."""
    notes: tuple[str, ...] = ()
    """What was dropped, encoded or assumed on the way in."""
    weights: Floats | None = None
    schema: Schema | None = None
    """None where the features are the columns."""
    imputes: bool = False
    """Whether NaN stands for cells to fill. That waits until any rows have been held out."""
    empty_nodes: tuple[str, ...] = ()
    """Those that have a file, but no row in use."""
    last_line: int = 0
    """Of a LIBSVM file's rows."""

    def own_schema(self) -> Schema:
        return self.schema or Schema(self.target_name, list(self.feature_names))

    def under(self, schema: Schema) -> "Table":
        """With a feature for the base that `Schema.for_model` gave up, if it did."""
        if schema.without_base is None:
            return self
        from netqdsg.inputs.tabular.features import notes_under

        others = self.own_schema().category_places[schema.without_base]
        base = 1 - self.features[:, others].sum(axis=1)
        return replace(
            self,
            features=np.insert(self.features, others.start, base, axis=1),
            feature_names=schema.feature_names,
            notes=tuple(notes_under(schema, self.notes)),
            schema=schema,
        )

    def description(self) -> str:
        rows, features = counted(len(self.target), "row"), len(self.feature_names)
        return f"{rows} and {counted(features, 'feature')}, with the target {self.target_name!r}"
