"""Checks and repairs on rows that are the same whether they are pooled or stay at a site."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats
from netqdsg.errors import shareable_error
from netqdsg.problem.rows import Rows


def refuse_extremes(rows: Rows, feature_names: Sequence[str], target_name: str) -> None:
    """Squares of such numbers overflow, or vanish."""
    if not len(rows.target):
        return
    if sparse.issparse(rows.features):
        largest = abs(rows.features).max(axis=0).toarray()
    else:
        largest = np.fmax.reduce(np.abs(rows.features), axis=0)
    weight = 1.0 if rows.weights is None else rows.weights.max()
    largest = np.append(largest, [abs(rows.target).max(), weight])
    for place in np.flatnonzero((largest > 1e100) | ((largest > 0) & (largest < 1e-100))):
        name = (*feature_names, target_name, "weight")[place]
        raise shareable_error(
            f"The column {name!r} reaches {largest[place]:.0e} in size: rescale it.",
            f"The column {name!r} has numbers too large or too small to square: rescale it.",
        )


def column_sums(rows: Rows, places: Sequence[int]) -> Floats:
    """For each node: these features' sums over the cells that are given, and then their counts."""
    cells, plain = rows.features[:, list(places)], replace(rows, weights=None)
    given = ~np.isnan(cells)
    return np.stack(
        [plain.sum_by_node(np.where(given, cells, 0)), plain.sum_by_node(1.0 * given)], axis=1
    )


def column_means(sums: Floats, names: Sequence[str]) -> dict[str, float]:
    """From all nodes' `column_sums`. A column with no cell has no mean."""
    totals, counts = sums.sum(axis=0).tolist()
    return {
        name: total / count
        for name, total, count in zip(names, totals, counts, strict=True)
        if count
    }


def filled(features: Floats, places: dict[str, int], means: dict[str, float]) -> Floats:
    """The features with their column's mean for each NaN."""
    row = np.full(features.shape[1], np.nan)
    row[[places[name] for name in means]] = list(means.values())
    return np.where(np.isnan(features), row, features)


def imputed(rows: Rows, places: dict[str, int], means: dict[str, float]) -> Rows:
    features = filled(rows.features, places, means)
    for name, place in places.items():
        if np.isnan(features[:, place]).any():
            raise shareable_error(
                f"No row to fit has a value of {name!r}, to impute from: drop it."
            )
    return replace(rows, features=features)
