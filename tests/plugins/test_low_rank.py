"""`low-rank` against the singular value decomposition, and on problems that have no matrices."""

import numpy as np
import pytest
from plugin_cases import assert_same, network, run

from netqdsg import InputError, get_quantizer
from netqdsg.quantize.base import new_quantizer


def quantizer(shapes, bits, keep, copies=1):
    size = copies * sum(int(np.prod(each)) for each in shapes)
    made = new_quantizer(get_quantizer("low-rank"), bits, size, np.zeros(1, int), 0, {"keep": keep})
    made.split_into(shapes)
    return made


def round_trip(made, change):
    zeros = np.zeros((1, change.size), change.dtype)
    messages, _ = made.encode(change.reshape(1, -1), zeros, 0)
    return made.decode(messages, zeros, 0).reshape(change.shape), len(messages[0])


def with_spectrum(values, shape, seed=0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(side, len(values))))[0] for side in shape)
    return left * values @ right.T


@pytest.mark.parametrize("shape", [(40, 120), (120, 40), (40, 8, 3, 5), (1, 40, 120)], ids=str)
@pytest.mark.parametrize(("bits", "rounding"), [(2, 0.2), (4, 0.015), (32, 0.001)])
def test_it_is_near_the_best_matrix_of_its_rank_at_about_the_bits_asked(shape, bits, rounding):
    values = 0.8 ** np.arange(40)
    matrix = with_spectrum(values, (120, 40) if shape[0] == 120 else (40, 120))
    decoded, size = round_trip(quantizer([shape], bits, 6 * 160 / 4800), matrix)
    assert np.linalg.matrix_rank(decoded) == 6
    left_out, error = np.square(values[6:]).sum(), np.square(matrix - decoded).sum()
    assert left_out <= error <= left_out + rounding * np.square(values[:6]).sum()
    assert 0 < 8 * size / (6 * 160) - min(bits, 8) < 0.4


def test_the_room_goes_to_the_terms_that_carry_most_for_their_size():
    small, large = with_spectrum([3, 2, 0.1], (10, 10)), with_spectrum([9, 4, 3], (50, 50))
    change = np.concatenate([small.ravel(), np.zeros(7), large.ravel()])
    made = quantizer([(10, 10), (7,), (0, 3), (50, 50)], 8, 150 / len(change))
    decoded, _ = round_trip(made, change)
    parts = decoded[:100].reshape(10, 10), decoded[100:107], decoded[107:].reshape(50, 50)
    assert list(map(np.linalg.matrix_rank, parts)) == [2, 0, 1]


@pytest.mark.parametrize("bits", [1, 2, 5])
@pytest.mark.parametrize("seed", range(12))
def test_messages_carry_any_change_in_the_end(bits, seed):
    """Spikes, repeated rows and extreme sizes, in tensors of every kind, with little room."""
    random = np.random.default_rng(seed)
    shapes = [tuple(random.integers(1, 7, random.integers(4))) for _ in range(4)]
    made = quantizer(shapes, bits, random.choice([1e-6, 0.3, 1]), copies=1 + seed % 2)
    draws = random.standard_cauchy(made.dimension) * (random.random(made.dimension) < 0.5)
    values = (np.sign(draws) if seed % 3 else draws) + np.eye(made.dimension)[0] / 2
    values = (values * 10.0 ** random.choice([-25, 0, 25])).astype(np.float32)[None]
    reference, errors = np.zeros_like(values), [np.linalg.norm(values.astype(float))]
    while errors[-1] > 1e-3 * errors[0]:
        reference = made.decode(made.encode(values, reference, 0)[0], reference, 0)
        errors.append(np.linalg.norm((values - reference).astype(float)))
        assert errors[-1] < errors[-2]
        assert len(errors) < 300
    assert reference.dtype == np.float32


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_no_change_or_no_number_is_no_message(value):
    decoded, size = round_trip(quantizer([(3, 4)], 2, 0.5), np.full(12, value, float))
    assert (size, decoded.any()) == (0, False)


@pytest.mark.parametrize("kind", ["plain", "varying", "events", "one-way"])
def test_runtimes_agree_on_a_table(kind, tmp_path):
    options = {"quantizer": "low-rank", "bits": 3} | network(kind, tmp_path)
    assert_same(run("qdsg", **options), run("qdsg", "actors", **options))


@pytest.mark.parametrize("options", [{}, {"barrier": "none", "link": "lte,loss=10%"}], ids=str)
def test_a_table_is_one_row_and_reaches_its_optimum(options):
    limits = {"rounds": 1000, "tol": None, "target_gap": 1e-5}
    assert run("edge-admm", quantizer="low-rank", bits=4, **limits, **options).converged


def test_a_share_above_1_is_refused():
    with pytest.raises(InputError, match="at most 1"):
        run("qdsg", quantizer="low-rank", param={"keep": 2})


def test_a_convex_fit_is_never_rounded_as_it_is_collected():
    with pytest.raises(InputError, match="--collect-bits rounds a neural network"):
        run("qdsg", collect_bits=8)
