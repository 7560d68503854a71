"""How far `choco` mixes on a neural network."""

import numpy as np
import pytest
import torch
import training_models as models

import netqdsg.torch
from netqdsg import solve


@pytest.mark.parametrize(
    ("options", "mixing"),
    [
        ({"param": {"keep": 0.05}}, 0.15),
        ({"param": {"keep": 0.25}}, 0.5),
        ({"param": {"keep": 0.8}}, 0.8),
        ({"quantizer": "rand-k", "param": {"keep": 0.05}}, 0.05),
    ],
)
def test_only_top_k_mixes_more_than_its_share(options, mixing):
    result = solve(models.small(), "ring:3", "choco", 1, "sim", rounds=1, **options)
    assert result.parameters["consensus_step"] == pytest.approx(mixing, rel=0.1)  # Few weights.


def test_the_default_beats_the_bare_share_on_skewed_digits():
    datasets, test = models.digits(True)
    problem = netqdsg.torch.problem(
        models.mlp, datasets, optimizer=lambda p: torch.optim.SGD(p, 0.05, momentum=0.9)
    )

    def loss(**param):
        options = {"rounds": 40, "local_steps": 2, "param": {"keep": 0.04, **param}}
        result = solve(problem, "ring:8", "choco", 1, "sim", **options)
        outputs = netqdsg.torch.module(result, models.mlp())(test.tensors[0]).detach()
        return float(torch.nn.functional.cross_entropy(outputs, test.tensors[1]))

    assert loss() < 0.97 * loss(consensus_step=0.04)


def test_with_signs_it_is_the_papers_scheme():
    options = {"bits": 1, "runtime": "sim", "rounds": 6, "local_steps": 2}
    choco = solve(models.small(), "ring:3", "choco", quantizer="adaptive", **options)
    np.testing.assert_array_equal(choco.z, solve(models.small(), "ring:3", "qdsg", **options).z)
