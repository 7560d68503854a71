"""One table's side of agreeing on a schema."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.schema.statements import Contents, Selection, Summary
from netqdsg.inputs.table import Table


class Part(ABC):
    """Some of a problem's rows. Call `summary`, `hashes` if asked, `select` and then `encode`."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def hashes(self, names: Sequence[str]) -> dict[str, list[int]]:
        """Short hashes of these columns' values, which are enough to count those of all tables."""
        return {}

    @abstractmethod
    def value_counts(self, name: str, in_use: bool = False) -> dict[str, int]:
        """How many rows have each value of a column: of all rows, or of those selected."""

    @abstractmethod
    def select(self, selection: Selection) -> Contents: ...

    @abstractmethod
    def encode(self, schema: Schema) -> Table:
        """The rows in use. Their notes are in `Contents`."""

    @abstractmethod
    def cells(self) -> list[np.ndarray]:
        """The selected rows in a form that no schema affects, for a fingerprint."""

    @abstractmethod
    def all_cells(self) -> list[np.ndarray]:
        """Likewise, but whatever is selected."""

    def release(self) -> None:  # noqa: B027
        """Frees what only `summary` and `select` need."""
