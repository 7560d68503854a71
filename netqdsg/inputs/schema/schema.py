"""The columns of a model, and the features that they become."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

from netqdsg.arrays import Matrix
from netqdsg.inputs.numbers import MISSING
from netqdsg.inputs.tabular.choice import made_distinct

if TYPE_CHECKING:
    from netqdsg.problem.formulation import Formulation
    from netqdsg.problem.model import Model

MISSING_CATEGORY = "(missing)"


class NumberedNames(Sequence[str]):
    """x1, x2 and so on. Made one at a time, since a million would take more room than a vector."""

    def __init__(self, count: int) -> None:
        self._numbers = range(1, count + 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, place: Any) -> Any:
        found = self._numbers[place]
        return [f"x{each}" for each in found] if isinstance(place, slice) else f"x{found}"

    def __iter__(self) -> Iterator[str]:
        return map("x{}".format, self._numbers)


@dataclass(frozen=True)
class Schema:
    """All that is needed to turn a table's rows into the same numbers anywhere."""

    target: str
    columns: Sequence[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    """Of the text columns. The first is the base, which the intercept stands for."""
    means: dict[str, float] = field(default_factory=dict)
    """What fills a missing cell, under `--impute mean`."""
    classes: list[str] | None = None
    positive: str | None = None
    """The rule of `--positive`, which made two classes of the target."""
    missing: list[str] = field(default_factory=list)
    """Further spellings of a missing cell."""
    unfitted: dict[str, list[str]] = field(default_factory=dict)
    """Categories that no fitted row had, so that their coefficients mean nothing."""
    without_base: str | None = None
    """The text column that has a feature for every category, since there is no intercept."""

    def for_model(self, model: "Model", resumed: "Formulation | None" = None) -> "Schema":
        """As in R, the first text column takes the place of an intercept that the model lacks."""
        # Earlier releases left the base out, and their runs go on as they began.
        began_with_base = resumed and resumed.dimension == resumed.model.dimension(
            len(self.feature_names)
        )
        if model.intercept or began_with_base:
            return self
        several = (name for name in self.category_places if len(self.categories[name]) > 1)
        return replace(self, without_base=next(several, None))

    def encoded(self, column: str) -> list[str]:
        """The categories of a text column that have a feature."""
        return self.categories[column][column != self.without_base :]

    @cached_property
    def feature_names(self) -> Sequence[str]:
        if isinstance(self.columns, NumberedNames):
            return self.columns
        if not self.categories:
            return tuple(self.columns)
        names: list[str] = []
        for column in self.columns:
            text = column in self.categories
            names += [f"{column}={each}" for each in self.encoded(column)] if text else [column]
        return tuple(made_distinct(names))

    @property
    def spelled_as_missing(self) -> list[str]:
        """Its categories and classes, such as NA, that a reader would take for missing cells."""
        names = chain(self.classes or (), *self.categories.values())
        return sorted(MISSING.intersection(names) - {"", *self.missing})

    @cached_property
    def number_places(self) -> dict[str, int]:
        """Where each column of numbers is among the features."""
        places, place = {}, 0
        for column in self.columns:
            if column in self.categories:
                place += len(self.encoded(column))
            else:
                places[column], place = place, place + 1
        return places

    @cached_property
    def category_places(self) -> dict[str, slice]:
        """Where the features of each text column are."""
        places, place = {}, 0
        for column in self.columns if self.categories else ():
            count = len(self.encoded(column)) if column in self.categories else 1
            if column in self.categories:
                places[column] = slice(place, place + count)
            place += count
        return places

    def category_counts(self, name: str, features: Matrix) -> list[float]:
        """How many of these rows have each category of a text column."""
        counts: list[float] = features[:, self.category_places[name]].sum(axis=0).tolist()
        return counts if name == self.without_base else [features.shape[0] - sum(counts), *counts]

    def categories_in(self, features: Matrix) -> list[int]:
        """For each category of each text column in turn: 1 if any of these rows has it."""
        counts = (self.category_counts(name, features) for name in self.category_places)
        return [int(count > 0) for count in chain.from_iterable(counts)]

    def fitted_on(self, *tables: list[int]) -> "Schema":
        """With `unfitted`, given each table's `categories_in`."""
        used = map(any, zip(*tables, strict=True))
        absent = {
            name: [each for each in self.categories[name] if not next(used)]
            for name in self.category_places
        }
        return replace(self, unfitted={name: each for name, each in absent.items() if each})
