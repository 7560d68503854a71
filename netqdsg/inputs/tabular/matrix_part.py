"""A LIBSVM table as a `Part`. Its columns are numbers, and those that it lacks are zeros."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Matrix
from netqdsg.errors import shareable_error
from netqdsg.inputs.schema.part import Part
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import Contents, Selection, Summary
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.grid import counts_of_numbers


class MatrixPart(Part):
    def __init__(self, table: Table) -> None:
        self._table = table

    def summary(self) -> Summary:
        table = self._table
        names = list(table.feature_names)
        return Summary(table.target_name, names, len(table.target), {}, False, False, True)

    def value_counts(self, name: str, in_use: bool = False) -> dict[str, int]:
        """Only the target can hold labels."""
        return counts_of_numbers(self._table.target)

    def select(self, selection: Selection) -> Contents:
        if selection.text or selection.text_target:
            raise shareable_error(
                "LIBSVM holds only numbers, and another table has text in its columns."
            )
        return Contents(len(self._table.target), [], False, [], list(self._table.notes))

    def encode(self, schema: Schema) -> Table:
        features = in_columns(self._table, schema.columns)
        return replace(
            self._table, features=features, feature_names=schema.feature_names, schema=schema
        )

    def cells(self) -> list[np.ndarray]:
        return [self._table.features, self._table.target]

    all_cells = cells


def in_columns(table: Table, names: Sequence[str]) -> Matrix:
    """The features under these names, with zeros for those that the table lacks."""
    if list(table.feature_names) == list(names):
        return table.features
    from scipy.sparse import csr_array

    own = {name: place for place, name in enumerate(table.feature_names)}
    pairs = np.array([(own[name], at) for at, name in enumerate(names) if name in own], int)
    entries = np.ones(len(pairs)), tuple(pairs.reshape(-1, 2).T)
    return table.features @ csr_array(entries, shape=(len(own), len(names)))
