"""Sends the change in each matrix of a model as a few outer products of quantized vectors.

A matrix's change is Σ_k w_k u_k v_kᵀ times a scale, where u, v and w hold whole numbers. Their sums
are exact, so every processor decodes the same bits.

A message is each matrix's rank in two bytes, each one's scale code, and then Rice-coded: w, the
u_k and the v_k of each matrix in turn. It is empty if nothing has changed.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from types import MappingProxyType
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.blas import one_blas_thread
from netqdsg.quantize import rice, scales
from netqdsg.quantize.base import Quantizer, kept_share
from netqdsg.quantize.packing import packed_size

_RANK = np.dtype(">u2")
_LARGEST_WEIGHT = 63
# The terms that are left out are a far larger error than rounding to this many bits.
_MOST_BITS = 8


class LowRank(Quantizer):
    """Sends `keep` entries of u and v for each coordinate, at about `bits` each.

    The matrices share that room. It goes to the terms that carry most of the change for their size.
    """

    parameters: Mapping[str, Any] = MappingProxyType({"keep": 0.125})
    variable_length = True
    uses_round = False

    def __init__(self, bits: int, dimension: int, nodes: Ints, seed: int) -> None:
        super().__init__(bits, dimension, nodes, seed)
        self._width, self.keep = min(bits, _MOST_BITS), kept_share(self.parameters["keep"])
        self.split_into([(dimension,)])

    def split_into(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """Says which tensors a row holds, in order. They repeat if it holds several models."""
        # An axis of length 1, as in a position embedding, would make its tensor a single row.
        squeezed = [[side for side in each if side != 1] for each in shapes if all(each)]
        matrices = [(math.prod(each[:1]), math.prod(each[1:])) for each in squeezed]
        self._shapes = matrices * (self.dimension // sum(map(math.prod, matrices)))
        self._sides = np.sort(self._shapes, axis=1)
        self._term_sizes = self._sides.sum(axis=1)
        # Any one term must fit, or its matrix would never be sent.
        self._room = max(round(self.keep * self.dimension), int(self._term_sizes.max()))
        self.quality = min(self._room / self.dimension, 1.0)

    def for_links(self, senders: Ints, reference_rounds: Ints) -> Quantizer:
        same = copy.copy(self)
        same.nodes = senders
        return same

    def payload_size(self, round_: int) -> int:
        """Only roughly, since Rice codes vary in length."""
        return packed_size(self._room, self._width)

    def _matrices(self, row: Floats) -> Iterator[Floats]:
        """Views, each turned to be no taller than it is wide."""
        for shape, end in zip(self._shapes, accumulate(map(math.prod, self._shapes)), strict=True):
            matrix = row[end - math.prod(shape) : end].reshape(shape)
            yield matrix if shape[0] <= shape[1] else matrix.T

    def _group_sizes(self, ranks: Ints) -> Ints:
        """Of w, u and v, for each matrix that is sent."""
        sizes = np.column_stack([ranks, ranks[:, None] * self._sides])
        return np.asarray(sizes[ranks > 0].ravel())

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Any, int]:
        with one_blas_thread():
            return list(map(self._message, values - reference)), 0

    def _message(self, change: Floats) -> bytes:
        # A run that has diverged sends nothing more, and is stopped by its own check.
        if not 0 < (unit := float(np.abs(change).max())) < math.inf:
            return b""
        change /= unit  # Its squares then stay within the range of float32.
        matrices = list(self._matrices(change))
        spectra = [np.linalg.eigh(each @ each.T) for each in matrices]
        ranks = self._ranks([each[0] for each in spectra])
        codes, numbers = np.zeros((len(ranks), scales.CODE_SIZE), np.uint8), []
        for place in np.flatnonzero(ranks):
            weights, left, right = self._terms(
                matrices[place], spectra[place][1].T[-ranks[place] :]
            )
            weights *= unit
            codes[place], scale = scales.covering(
                np.abs(weights).max(keepdims=True) / _LARGEST_WEIGHT
            )
            numbers += [np.rint(weights / scale), left.ravel(), right.ravel()]
        body = rice.encode(np.concatenate(numbers).astype(int), self._group_sizes(ranks))
        return ranks.astype(_RANK).tobytes() + codes.tobytes() + body

    def _ranks(self, squares: list[Floats]) -> Ints:
        """For each matrix, given its squared singular values."""
        owners = np.repeat(np.arange(len(squares)), self._sides[:, 0])
        gains = np.concatenate(squares) / self._term_sizes[owners]
        owners = owners[np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]]
        fits = np.cumsum(self._term_sizes[owners]) <= self._room
        return np.bincount(owners[fits], minlength=len(squares))

    def _terms(self, matrix: Floats, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """w, and u and v as rows, from left singular vectors. v makes up for u's rounding."""
        left = self._rounded(directions)
        overlaps, projected = (left @ left.T).astype(float), left @ matrix
        # Rounded vectors may be almost dependent. A ridge as large as their error keeps v small.
        right = self._rounded(_solve(overlaps, projected, 4.0**-self._width))
        # Least squares, so that a message leaves less error than no message.
        weights = _solve(overlaps * (right @ right.T), (projected * right).sum(axis=1), 1e-9)
        return weights, left, right

    def _rounded(self, vectors: Floats) -> Floats:
        """Each row on a grid of its own, which has no ends: a few entries often carry most."""
        # On this grid, a Rice code takes a little over `bits` for a normal number.
        spacing = np.sqrt(np.square(vectors).mean(axis=1)) * 2.0 ** (2 - self._width)
        spacing = np.minimum(spacing, np.abs(vectors).max(axis=1))
        return np.asarray(np.rint(vectors / np.where(spacing > 0, spacing, 1)[:, None]))

    def decode(self, messages: Any, reference: Floats, round_: int) -> Floats:
        """In the precision of `reference`."""
        values = reference.copy()
        for message, row in zip(messages, values, strict=True):
            if message:
                self._add_change(message, row)
        return values

    def _add_change(self, message: bytes, row: Floats) -> None:
        count = len(self._shapes)
        ranks = np.frombuffer(message, _RANK, count).astype(int)
        codes = np.frombuffer(message, np.uint8, scales.CODE_SIZE * count, _RANK.itemsize * count)
        sizes = self._group_sizes(ranks)
        numbers = rice.decode(message[(_RANK.itemsize + scales.CODE_SIZE) * count :], sizes)
        groups = iter(np.split(numbers.astype(float), np.cumsum(sizes)))
        for matrix, rank, scale in zip(
            self._matrices(row), ranks, scales.decode(codes), strict=True
        ):
            if rank:
                weights, left, right = (next(groups).reshape(rank, -1) for _ in range(3))
                matrix += scale * ((weights * left).T @ right)


def _solve(gram: Floats, sides: Floats, ridge: float) -> Floats:
    """`gram` holds whole numbers, so a diagonal entry below 1 is that of a vector of zeros."""
    return np.linalg.solve(gram + ridge * np.diag(np.diag(gram).clip(1)), sides)
