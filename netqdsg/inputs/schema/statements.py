"""What one table tells the others while they agree on a schema, and what it is told."""

from dataclasses import dataclass
from typing import Any

from netqdsg.inputs.schema.schema import Schema

UNNAMED_UNIT = "?"
"""Stands for an ending that a site's cells share, and that is no usual symbol."""


@dataclass(eq=False, repr=False)
class ColumnSummary:
    """Counts of one column's cells. From a site, it holds none of them."""

    given: int
    """Those that are not missing."""
    words: int = 0
    """Those that are no number."""
    distinct: int = 0
    """Counted only for text."""
    text: bool = False
    declared: bool = False
    """Whether the user or the file says that it holds categories."""
    looks_like: str | None = None
    """What makes it unfit for a feature, such as being a date."""
    unit: str | None = None
    fault: str | None = None
    """Why it could not be read as numbers."""


@dataclass(eq=False, repr=False)
class Summary:
    target: str
    columns: list[str]
    """Those that could be features."""
    rows: int
    details: dict[str, ColumnSummary]
    """For the columns that are anything but a number in every row, the target among them."""
    chosen: bool
    """Whether the user named the columns."""
    weighted: bool
    omits_zeros: bool
    """Whether a column that it lacks is all zeros, as in LIBSVM."""


@dataclass(eq=False, repr=False)
class Selection:
    """The columns to use."""

    columns: list[str] | None
    """None for all of the table's own, in its order."""
    text: list[int]
    """The places among them of those that hold categories."""
    text_target: bool
    list_categories: bool


@dataclass(eq=False, repr=False)
class Contents:
    """A table under a `Selection`, without the rows that cannot be used."""

    rows: int
    categories: list[list[str]]
    """Those in use in each text column, if they were asked for."""
    imputes: bool
    gaps: list[int]
    """The places of the columns of numbers that have cells to fill."""
    notes: list[str]


@dataclass(frozen=True)
class AtSites:
    """Rows that stay at their sites, and what the coordinator says about them for all."""

    options: dict[str, Any]
    schema: Schema | None
