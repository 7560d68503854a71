"""`rand-k`, and the share that it or `top-k` keeps."""

import math
from functools import partial

import numpy as np
import pytest
from plugin_cases import GRAPH, LAPLACIAN, PROBLEM, D, Gossip, assert_same, gradients, network, run

from netqdsg import InputError, Problem, get_quantizer
from netqdsg.api.prepare import prepare
from netqdsg.experiments.compare.skipped import Skipped
from netqdsg.experiments.compare.variants import variants
from netqdsg.experiments.plan import make_plan
from netqdsg.noise import Noise, Purpose
from netqdsg.quantize.base import new_quantizer
from netqdsg.settings import Settings

RAND_K = {"quantizer": "rand-k", "param": {"keep": 0.3}}


def compressed(name, node, round_, change, bits):
    draws = Noise(3, Purpose.PLACES, np.array([node])).uniform(round_, D)[0]
    places = np.argsort(draws if name == "rand-k" else -np.abs(change), kind="stable")[:3]
    kept, result, levels = change[places], np.zeros(D), 2 ** (bits - 1) - 1
    size = np.abs(kept).max() if levels else np.abs(kept).mean()
    scale = 2 ** (math.ceil(4 * math.log2(size or 1e-300)) / 4)
    result[places] = scale * (np.rint(kept / scale * levels) / levels if levels else np.sign(kept))
    return result


@pytest.mark.parametrize("bits", [1, 3, 8])
@pytest.mark.parametrize(("name", "place_bytes"), [("rand-k", 0), ("top-k", 2)])
def test_it_follows_a_plain_loop_and_sends_only_what_it_keeps(name, place_bytes, bits):
    x, public = np.zeros((2, 6, D))
    for k in range(25):
        public = public + [compressed(name, i, k, x[i] - public[i], bits) for i in range(6)]
        x = x - LAPLACIAN @ public / 4 - 0.004 * gradients(x)
    result = run(Gossip, quantizer=name, param={"keep": 0.3}, bits=bits, link="rate=8kbit,header=0")
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    payload = math.ceil(3 * bits / 8) + place_bytes
    assert (result.bytes.payload, result.bytes.links) == (350 * payload, 350 * (payload + 3))
    assert result.seconds.predicted == pytest.approx(25 * (payload + 3) / 1000)


@pytest.mark.parametrize("name", ["rand-k", "top-k"])
def test_a_long_vector_keeps_the_same_places_as_a_full_sort(name):
    nodes, values = np.array([2, 5]), np.random.default_rng(0).integers(1, 40, (2, 5000)) + 40.0
    quantizer = new_quantizer(get_quantizer(name), 8, 5000, nodes, 0, {"keep": 0.01})
    zeros, senders = np.zeros((2, 5000)), [nodes] * (name == "rand-k")
    decoded = quantizer.decode(quantizer.encode(values, zeros, 7)[0], zeros, 7, *senders)
    keys = Noise(0, Purpose.PLACES, nodes).uniform(7, 5000) if senders else -values
    for row, own in zip(decoded, keys, strict=True):
        assert set(np.flatnonzero(row)) == set(np.argsort(own, kind="stable")[:50])


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        *(("choco", kind) for kind in ("plain", "varying", "events", "one-way")),
        ("edge-admm", "varying"),
        ("push-pull", "one-way"),
    ],
)
def test_nodes_that_run_alone_draw_the_same_places(method, kind, tmp_path):
    options = RAND_K | network(kind, tmp_path)
    assert_same(run(method, **options), run(method, "actors", **options))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gradient-tracking", {}),
        ("edge-admm", {}),
        ("edge-admm", {"barrier": "none", "link": "lte,loss=10%"}),
    ],
    ids=str,
)
def test_methods_still_reach_the_optimum(method, options):
    result = run(method, **RAND_K, **options, rounds=3000, tol=None, target_gap=1e-4)
    assert result.converged


def test_keep_sets_chocos_steps_also_under_its_own_compressor():
    for options in ({"quantizer": "rand-k"}, {"bits": 1}):
        parameters = run("choco", param={"keep": 0.2}, rounds=1, **options).parameters
        assert (parameters["keep"], parameters["consensus_step"]) == (0.2, 0.2)


@pytest.mark.slow
def test_keep_is_saved_and_cannot_change_on_resuming(tmp_path, no_plots):
    run("choco", rounds=9, out=tmp_path, **RAND_K)
    with pytest.raises(InputError, match=r"keep is 0\.5, and the run started with 0\.3"):
        run("choco", out=tmp_path, resume=True, param={"keep": 0.5})
    assert_same(run("choco", "tcp", out=tmp_path, resume=True, workers=2), run("choco", **RAND_K))


def test_compare_gives_keep_to_the_methods_that_take_the_quantizer():
    lists = {"method": ["dsg", "choco"], "bits": [8], "runtime": ["sim"], "barrier": ["global"]}
    found = variants(partial(prepare, PROBLEM, GRAPH), Settings(**RAND_K), lists, Skipped(lists))
    assert [each.options["param"] for each in found] == [{}, {"keep": 0.3}]


@pytest.mark.parametrize(("method", "vectors"), [("choco", 1), ("push-pull", 2)])
def test_plan_counts_only_what_is_kept(method, vectors):
    plan = make_plan(prepare(PROBLEM, GRAPH, Settings(method=method, **RAND_K)))
    assert plan.bytes_per_round["payload"] == 14 * 3 * vectors


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "qdsg"}, "belongs to --quantizer top-k or rand-k"),
        ({"method": "auto"}, "belongs to --quantizer top-k or rand-k"),
        ({"method": "choco", "quantizer": "qsgd"}, "belongs to --quantizer top-k or rand-k"),
        ({"method": "qdsg", "quantizer": "top-k", "param": {"keep": 5}}, "at most 1"),
        ({"method": "qdsg", "quantizer": "top-k", "param": {"kep": 1}}, "did you mean 'keep'"),
    ],
    ids=str,
)
def test_keep_is_refused_where_it_means_nothing(options, said):
    with pytest.raises(InputError, match=said):
        run(**{"param": {"keep": 0.1}, "problem": Problem.synthetic(3, 4)} | options)
