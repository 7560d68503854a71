"""The codes that `tree` and `admm`'s metric send."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh

from netqdsg.quantize import factor, precision, rice


@given(st.lists(st.lists(st.integers(-(2**44), 2**44), min_size=1, max_size=9), max_size=5))
def test_rice_codes_come_back(groups):
    numbers, lengths = np.array(sum(groups, []), int), np.array(list(map(len, groups)), int)  # noqa: RUF017
    np.testing.assert_array_equal(rice.decode(rice.encode(numbers, lengths), lengths), numbers)


def test_a_rice_code_by_hand():
    # 3, -1 and 4 fold to 6, 1 and 8. Width 2, then 10 01 00, then 1, 0 and 2 in unary.
    assert rice.encode(np.array([3, -1, 4]), np.array([3])) == bytes(
        [0b00001010, 0b01000110, 0b01000000]
    )


@pytest.mark.parametrize("spacing", [1, 1e-3, 1e-9])
def test_a_vector_comes_within_half_the_spacing_at_near_its_entropy(spacing):
    values = np.append(np.random.default_rng(0).standard_normal(999) * 10, 0)
    data = precision.encode(values, spacing, None)
    decoded, used = precision.decode(data, 1000, None)
    assert spacing <= used < 1.19 * spacing
    assert (np.abs(decoded - values).max() <= used / 2, decoded[-1]) == (True, 0)
    assert 8 * len(data) / 1000 < np.log2(10 * np.sqrt(2 * np.pi * np.e) / used) + 0.5


@pytest.mark.parametrize("bits", [2, 5, 32])
def test_a_fixed_width_widens_the_grid(bits):
    values = np.linspace(-3, 7, 11)
    data = precision.encode(values, 1e-12, bits)
    decoded, used = precision.decode(data, 11, bits)
    assert len(data) == 2 + -(-11 * bits // 8)
    assert np.abs(decoded - values).max() <= used / 2 < 0.6 * 7 / (2 ** (bits - 1) - 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("least", [1, 1e-3, 1e-6])
def test_a_hessian_comes_across_in_every_direction(seed, least):
    random = np.random.default_rng(seed)
    turn, units = np.linalg.qr(random.standard_normal((30, 30)))[0], 10 ** random.uniform(-5, 5, 30)
    rows = random.standard_normal((200, 30)) * np.append(np.ones(29), least) @ turn * units
    matrix = rows.T @ rows
    data = factor.encode(matrix, np.zeros(30), 0.3, 1e-14)
    scale = np.outer(units, units)
    ratios = eigh(factor.decode(data, 30) / scale, matrix / scale, eigvals_only=True)
    assert 0.6**2 < ratios.min() < ratios.max() < 1.4**2
    assert 8 * len(data) / 465 < 8 - np.log2(least)


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_a_hessian_of_low_rank_is_short_and_keeps_its_zeros(rank):
    rows = np.random.default_rng(0).standard_normal((rank, 60)) * (np.arange(60) != 9)
    data = factor.encode(rows.T @ rows, np.ones(60), 0.1, 1e-6)
    decoded = factor.decode(data, 60)
    assert (np.linalg.matrix_rank(decoded), decoded[9].any()) == (rank, False)
    assert np.abs(decoded - rows.T @ rows).max() < 0.2
    assert len(data) < 40 + 80 * rank


@pytest.mark.parametrize("size", [0.3, 5, 2.0**43])
def test_short_vectors_get_the_same_rice_code_as_long_ones(size, monkeypatch):
    random, lengths = np.random.default_rng(0), np.array([32, 1, 7])
    numbers = np.rint(size * random.standard_normal(40) * random.random(40) ** 4).astype(int)
    short = rice.encode(numbers, lengths)
    assert rice.decode(short, lengths).tolist() == numbers.tolist()
    monkeypatch.setattr(rice, "_FEW", 0)
    assert rice.encode(numbers, lengths) == short
