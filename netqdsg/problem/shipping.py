"""The alternative to any of our methods: gzip the rows, and send them to one node."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Matrix
from netqdsg.problem.rows import Rows

# Writing and compressing this many cells takes up to a second.
USUAL_CELLS = 400_000
# Enough rows to tell which spelling compresses best.
_CELLS_TO_CHOOSE = 20_000
_MOST_NODES_TO_GZIP = 256


@dataclass(frozen=True)
class Shipping:
    """What it would cost to pool the rows at the best-placed node, and send back the answer."""

    bytes: int
    """Each node's gzipped rows times its hops, plus 8 bytes a coefficient for every other node."""
    counted: bool
    """False where the sizes are predicted from some of the rows."""
    wire: int | None = None
    """Predicted: the same with TCP's headers, ACKs and handshakes, at their fewest."""


def shipping(sizes: Floats, counted: bool, distances: Floats, dimension: int) -> Shipping:
    """`sizes` has each node's gzipped bytes, and `distances` the hops from each likely centre."""
    return Shipping(round((distances @ sizes).min()) + 8 * dimension * (len(sizes) - 1), counted)


def gzipped_sizes(rows: Rows, most_cells: float = USUAL_CELLS) -> tuple[Floats, bool]:
    """Each node's bytes in the best of three spellings, and whether all rows were gzipped."""
    features = rows.features
    if rows.weights is not None:
        side_by_side = (
            partial(sparse.hstack, format="csr") if sparse.issparse(features) else np.hstack
        )
        features = side_by_side([features, rows.weights[:, None]])
    width, counts = features.shape[1] + 1, rows.counts
    starts, held = np.cumsum(counts) - counts, np.flatnonzero(counts)

    def size(spell: Callable[[Matrix, Floats], bytes], node: int, count: int) -> int:
        part = slice(starts[node], starts[node] + count)
        return len(gzip.compress(spell(features[part], rows.target[part]), 9, mtime=0))

    sizes, largest = np.zeros(len(counts)), int(counts.argmax())
    if width > most_cells:
        return np.asarray(8.0 * width * counts), False
    sample = min(counts[largest], max(_CELLS_TO_CHOOSE // width, 1))
    spell = min((_csv, _libsvm, _float64), key=lambda each: size(each, largest, sample))
    chosen = held[:: -(-len(held) // int(min(_MOST_NODES_TO_GZIP, most_cells // width)))]
    share = min(most_cells / (width * counts[chosen].sum()), 1)
    for node in chosen:
        count = max(int(share * counts[node]), 1)
        sizes[node] = size(spell, node, count)
        if count < counts[node]:
            # Later rows compress better than the first, so go by the cost of the second half.
            later = (sizes[node] - size(spell, node, count // 2)) / (count - count // 2)
            sizes[node] += later * (counts[node] - count)
    others = np.setdiff1d(held, chosen)
    sizes[others] = counts[others] * sizes.sum() / counts[chosen].sum()
    return sizes, bool(share == 1 and not len(others))


def _table(features: Matrix, target: Floats) -> Floats:
    return np.column_stack([target, features.toarray() if sparse.issparse(features) else features])


def _words(values: Floats) -> list[list[str]]:
    """The shortest text that reads back to each number."""
    distinct, places = np.unique(values, return_inverse=True)
    texts = np.array([repr(each).removesuffix(".0") for each in distinct.tolist()], object)
    words: list[list[str]] = texts[places.reshape(values.shape)].tolist()
    return words


def _csv(features: Matrix, target: Floats) -> bytes:
    return "\n".join(map(",".join, _words(_table(features, target)))).encode()


def _libsvm(features: Matrix, target: Floats) -> bytes:
    lines = (
        " ".join([label, *(f"{at}:{cell}" for at, cell in enumerate(cells, 1) if cell != "0")])
        for label, *cells in _words(_table(features, target))
    )
    return "\n".join(lines).encode()


def _float64(features: Matrix, target: Floats) -> bytes:
    return _table(features, target).astype("<f8").tobytes()
