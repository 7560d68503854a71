"""Large graphs and long runs, in bounded memory."""

import math

import numpy as np
import pytest

from netqdsg.graph.placement import place
from netqdsg.graph.weights import laplacian, mixing_matrix, spectrum
from netqdsg.inputs.topologies import load_topology
from netqdsg.methods.stopping import StoppingRule
from netqdsg.store.history import MOST_ROWS, History


@pytest.mark.parametrize("size", [12, 3000])
def test_a_rings_spectrum_is_the_known_one(size):
    found = spectrum(mixing_matrix(load_topology(f"ring:{size}")))
    assert found.lowest == pytest.approx((1 - math.cos(2 * math.pi / size)) / 2, rel=1e-3)
    assert found.highest == pytest.approx(1, rel=3e-3)


def test_a_million_rounds_are_thinned_with_exact_totals():
    history, random = History(StoppingRule(0, 1)), np.random.default_rng(0)
    timings = np.column_stack(
        [random.lognormal(-7, 1, (10**6, 3)), random.integers(1, 999, (10**6, 2))]
    )
    for part in np.array_split(timings, 97):
        history.add_rounds(part)
    assert len(history.rows) <= MOST_ROWS
    assert history.rows[:, 3:].sum(axis=0).tolist() == timings[:, 3:].sum(axis=0).tolist()
    np.testing.assert_allclose(
        history.rows[5], timings[5 * history.width :][: history.width].sum(axis=0)
    )
    for share in (0.5, 0.99):
        exact = np.quantile(timings[:, :3].sum(axis=1), share)
        assert history.latency_quantile(share) == pytest.approx(exact, rel=0.006)


def test_placement_cuts_few_links():
    topology = load_topology("geometric:n=200,radius=0.15")
    groups = place(laplacian(mixing_matrix(topology)), np.arange(200), 3, keep_together=True)
    hosts = np.zeros(200, int)
    for worker, nodes in enumerate(groups):
        hosts[nodes] = worker
    assert sorted(map(len, groups)) == [66, 67, 67]
    assert sorted(np.concatenate(groups)) == list(range(200))
    assert (np.diff(hosts[topology.edges]) != 0).mean() < 0.15
