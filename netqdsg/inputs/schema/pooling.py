"""From parts that are all in this process to one table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from netqdsg.errors import InputError
from netqdsg.inputs.numbers import one_spelling
from netqdsg.inputs.schema.agreement import Agreement
from netqdsg.inputs.schema.part import Part
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.features import redundancy_notes

T = TypeVar("T")


def pool(parts: Sequence[Part], names: Sequence[str] = (), given: Schema | None = None) -> Table:
    """Several parts have `names`, and each is then a node, unless a column names the nodes."""
    titles = [repr(name) for name in names] or ["the table"]

    def each(action: Callable[[Part, int], T]) -> list[T]:
        results: list[T] = []
        try:
            for place, part in enumerate(parts):
                results.append(action(part, place))
        except InputError as error:
            raise (InputError(f"At {titles[len(results)]}: {error}") if names else error) from None
        return results

    agreement = Agreement(each(lambda part, _: part.summary()), titles, given)
    doubtful = agreement.in_doubt()
    selections = agreement.select(each(lambda part, _: part.hashes(doubtful)))
    contents = each(lambda part, place: part.select(selections[place]))
    for part in parts:
        part.release()  # Frees the file's text before the matrix is made.
    notes = [
        f"{names[place]}: {note}" if names else note
        for place, found in enumerate(contents)
        for note in found.notes
    ]
    schema = agreement.schema(contents)
    tables = each(lambda part, _: part.encode(schema))
    table = _concatenate(tables, names) if names else tables[0]
    notes += agreement.notes
    if not any(part.summary().omits_zeros for part in parts):
        notes += redundancy_notes(table.features, table.feature_names)
    return replace(table, notes=tuple(notes))


def _concatenate(tables: Sequence[Table], names: Sequence[str]) -> Table:
    def joined(field: str) -> Any:
        cells = [getattr(table, field) for table in tables]
        if cells[0] is None:
            return None
        if (whole := np.concatenate(cells)).dtype.kind == "f":
            return whole
        names, places = np.unique(whole, return_inverse=True)
        return np.array(list(one_spelling(names.tolist()).values()), whole.dtype)[places]

    if all(isinstance(table.features, np.ndarray) for table in tables):
        features = joined("features")
    else:
        from scipy import sparse

        features = sparse.vstack([sparse.csr_array(each.features) for each in tables], format="csr")
    whole = replace(
        tables[0], features=features, target=joined("target"), weights=joined("weights")
    )
    if whole.row_nodes is not None:
        return replace(whole, row_nodes=joined("row_nodes"))
    counts = [len(table.target) for table in tables]
    empty = tuple(name for name, count in zip(names, counts, strict=True) if not count)
    return replace(whole, row_nodes=np.repeat(names, counts), empty_nodes=empty)
