"""Masks, and the two ways in which numbers become a message that can be added."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netqdsg import RunError
from netqdsg.masks import fixed_point
from netqdsg.masks.lattice import Lattice
from netqdsg.masks.ring import Masks, add


def _ring(count):
    parties = [Masks() for _ in range(count)]
    for place, each in enumerate(parties):
        each.join(parties[place - 1].public_key, parties[(place + 1) % count].public_key)
    return parties


@pytest.mark.parametrize("count", [3, 4, 9])
def test_masks_cancel_over_all_parties_and_over_no_fewer(count):
    parties, seen = _ring(count), set()
    for _ in range(3):
        hidden = [each.hide(place.to_bytes(16)) for place, each in enumerate(parties)]
        assert int.from_bytes(add(hidden)) == sum(range(count))
        assert all(int.from_bytes(add(hidden[:some])) > 2**64 for some in range(1, count))
        assert seen.isdisjoint(hidden)
        seen.update(hidden)


def test_a_key_serves_one_ring_of_at_least_three():
    one, other = Masks(), Masks()
    with pytest.raises(RunError, match="three parties"):
        one.join(other.public_key, other.public_key)
    with pytest.raises(RunError, match="fresh keys"):
        _ring(3)[0].join(one.public_key, other.public_key)


def _fixed_point_sum(rows, size):
    while True:
        total = add(fixed_point.encode(np.array(row), size, len(rows)) for row in rows)
        if (sums := fixed_point.decode(total, size, len(rows))) is not None:
            return sums
        size = fixed_point.larger(size)


@given(st.lists(st.tuples(*[st.floats(-1e290, 1e290)] * 3), min_size=2, max_size=9))
def test_fixed_point_sums_keep_their_digits_at_any_size(rows):
    for found, column in zip(_fixed_point_sum(rows, 16), zip(*rows, strict=True), strict=True):
        assert abs(found - math.fsum(column)) <= 1e-12 * math.fsum(map(abs, column))


@pytest.mark.parametrize("wild", [math.inf, math.nan])
def test_a_number_that_is_not_finite_spoils_only_its_own_sum(wild):
    assert _fixed_point_sum([(wild, 1.5), (2.0, 1e-30), (3.0, -1.5)], 16).tolist() == [
        math.inf,
        1e-30,
    ]


def test_counts_over_many_parties_outgrow_a_short_field_and_stay_exact():
    assert _fixed_point_sum([(1.0, 0.0)] * 300, 2).tolist() == [300, 0]


@given(st.integers(2, 32), st.integers(1, 40), st.integers(0, 45), st.integers(0, 10**6))
def test_only_the_totals_distance_from_the_prediction_must_fit(width, count, own_bits, seed):
    random, lattice = np.random.default_rng(seed), Lattice(0.25, width)
    parts = 0.25 * random.integers(-(2**own_bits), 2**own_bits + 1, (5, count))
    total, truth = add(map(lattice.encode, parts)), parts.sum(axis=0)
    assert len(total) == math.ceil(count * width / 8) + 4
    near = truth + lattice.reach * random.integers(-1, 2, count)
    assert lattice.decode(total, near).tolist() == truth.tolist()
    for place in {0, count // 2, count - 1}:
        for times in (1, -1, 256):
            far = truth.copy()
            far[place] += times * 0.25 * 2**width
            assert lattice.decode(total, far) is None
