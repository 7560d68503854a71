"""PyTorch models. `make test-torch` runs these."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import training_models as models
from hosts_stage import ENDLESS
from hosts_tutorial import CHAPTERS, ROOT, follow
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset
from unreliable_problems import write_events

import netqdsg.torch
from netqdsg import InputError, RunError, load, solve

SMALL = {"topology": "ring:3", "bits": 1, "local_steps": 2, "test_fraction": 0.2}


def assert_same_models(one, other):
    assert one.z.tobytes() == other.z.tobytes()
    assert one._unsent["buffers"].tobytes() == other._unsent["buffers"].tobytes()


def worst_accuracy(result, make_model, test):
    pixels, labels = test.tensors
    found = []
    for node in range(result.nodes):
        model = netqdsg.torch.module(result, make_model(), node)
        found.append(float((model(pixels).argmax(1) == labels).double().mean()))
    assert found == pytest.approx(
        [each["accuracy"] for each in result.test.nodes.values()], abs=0.002
    )
    return min(found)


@pytest.mark.parametrize(
    ("make_model", "sort", "least", "margin"),
    [
        (models.mlp, False, 0.9, 0.01),
        (models.mlp, True, 0.75, 0.015),
        (models.convolutional, False, 0.9, 0.015),
    ],
)
def test_one_bit_trains_as_well_as_float32(make_model, sort, least, margin):
    (datasets, test), rounds = models.digits(sort), 150 if make_model is models.mlp else 60

    def optimizer(parameters):
        if make_model is models.mlp:
            return models.with_cosine(torch.optim.SGD(parameters, 0.05, momentum=0.9), rounds)
        return models.with_cosine(torch.optim.Adam(parameters, 0.003), rounds)

    problem = netqdsg.torch.problem(make_model, datasets, optimizer=optimizer, test=test)
    one_bit = solve(problem, "ring:8", bits=1, rounds=rounds, local_steps=5)
    plain = solve(problem, "ring:8", "dsg", runtime="sim", rounds=rounds, local_steps=5)
    ours, theirs = (worst_accuracy(each, make_model, test) for each in (one_bit, plain))
    print(f"worst node: {ours:.1%} at 1 bit, {theirs:.1%} in float32")
    assert ours >= max(least, theirs - margin)
    assert plain.bytes.payload == 16 * rounds * 4 * plain.dimension
    assert one_bit.bytes.payload == 16 * rounds * -(-plain.dimension // 8)
    assert one_bit.bytes.control < 1.2 * 8 * 4 * plain.dimension
    assert (one_bit.converged, one_bit.optimum, one_bit.warnings) == (False, None, [])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_is_the_plain_loop(dtype):
    """With a batch of all its rows, their order does not matter."""
    torch.manual_seed(1)
    datasets = [
        TensorDataset(torch.randn(6, 3, dtype=dtype), torch.randn(6, 1, dtype=dtype))
        for _ in range(3)
    ]

    def make_model():
        return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).to(dtype)

    def optimizer(parameters):
        return models.with_cosine(torch.optim.SGD(parameters, 0.1, momentum=0.5), 4)

    problem = netqdsg.torch.problem(make_model, datasets, nn.functional.mse_loss, optimizer)
    result = solve(
        problem,
        "path:3",
        "dsg",
        runtime="sim",
        rounds=4,
        local_steps=2,
        seed=5,
        weights="metropolis",
    )
    nodes = [(torch.manual_seed(5), make_model())[1] for _ in range(3)]
    optimizers = [optimizer(each.parameters()) for each in nodes]
    mixing = torch.tensor([[2, 1, 0], [1, 1, 1], [0, 1, 2]], dtype=dtype) / 3
    for _ in range(4):
        mixed = mixing @ torch.stack(
            [parameters_to_vector(each.parameters()).detach() for each in nodes]
        )
        for model, (steps, schedule), data, x in zip(
            nodes, optimizers, datasets, mixed, strict=True
        ):
            vector_to_parameters(x, model.parameters())
            for _ in range(2):
                steps.zero_grad()
                nn.functional.mse_loss(model(data.tensors[0]), data.tensors[1]).backward()
                steps.step()
            schedule.step()
    expected = np.array(
        [parameters_to_vector(each.parameters()).detach().numpy() for each in nodes]
    )
    assert (result.z.dtype, result.bits) == (expected.dtype, 8 * expected.itemsize)
    np.testing.assert_allclose(result.z, expected, atol=100 * np.finfo(expected.dtype).eps)


@pytest.mark.parametrize("method", ["qdsg", "choco"])
def test_every_runtime_and_every_resume_give_the_same_weights_and_buffers(method, tmp_path):
    options, before = SMALL | {"method": method}, torch.get_rng_state()
    whole = solve(models.small(), runtime="sim", rounds=20, **options)
    assert torch.equal(before, torch.get_rng_state())
    for number, runtime in enumerate(["sim", "actors", "tcp", "sim"], 1):
        result = solve(
            models.small(),
            runtime=runtime,
            rounds=5 * number,
            out=tmp_path,
            resume=number > 1,
            **options,
        )
    assert_same_models(whole, result)
    assert_same_models(whole, load(tmp_path))
    assert result.test == whole.test
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("Training loss", "Held-out accuracy", "Disagreement"))
    assert "converged" not in page


def test_module_has_the_frozen_layer_and_the_buffers_that_were_never_sent():
    test = TensorDataset(torch.randn(50, 4), torch.arange(50) % 3)
    problem = netqdsg.torch.problem(models.awkward, models.Noisy, test=test)
    result = solve(problem, "ring:3", runtime="actors", rounds=9)
    assert result.dimension == 2 * 8 + 8 * 3 + 3
    each = [netqdsg.torch.module(result, models.awkward(), node) for node in (0, 1, "2")]
    losses = [
        nn.functional.cross_entropy(model(test.tensors[0]), test.tensors[1]).item()
        for model in each
    ]
    assert np.mean(losses) == pytest.approx(result.training.test_loss, rel=1e-5)
    mean = netqdsg.torch.module(result, models.awkward())
    assert mean[1].num_batches_tracked == 9
    torch.testing.assert_close(mean[1].running_var, sum(model[1].running_var for model in each) / 3)
    with pytest.raises(InputError, match="same make_model"):
        netqdsg.torch.module(result, models.mlp())
    with pytest.raises(InputError, match="no node 3"):
        netqdsg.torch.module(result, models.awkward(), 3)


def test_across_hosts_a_killed_run_resumes_and_the_coordinator_loads_no_data(stage):
    named = f"--problem {Path(models.__file__)}:logged"
    leader = stage.coordinator(
        f"{named} --topology ring:3 --workers 2 {ENDLESS} "
        "--bits 1 --local-steps 2 --test-fraction 0.2"
    )
    lines = [f"{named} --state {folder}" for folder in "ab"]
    workers = [stage.worker(line) for line in lines]
    stage.advances()
    workers[1].kill()
    workers[1] = stage.worker(lines[1])
    stage.advances(recoveries=1)
    for command in (leader, *workers):
        command.kill()
    for command in (stage.finish(), *(stage.worker(line) for line in lines)):
        command.ends(0)
    result = stage.result()
    assert_same_models(result, solve(models.small(), runtime="sim", rounds=result.rounds, **SMALL))
    loaders = {int(file.name.rpartition("-")[2]) for file in stage.folder.glob("loaded-*")}
    assert loaders == {each.process.pid for each in stage.commands if "worker" in each._log.name}


def test_a_run_of_dsg_resumes(tmp_path, no_plots):
    options = {"topology": "ring:3", "method": "dsg", "runtime": "sim"}
    solve(models.small(), rounds=2, out=tmp_path, **options)
    resumed = solve(models.small(), rounds=4, out=tmp_path, resume=True, **options)
    assert_same_models(resumed, solve(models.small(), rounds=4, **options))


def test_changed_data_or_a_changed_model_is_refused_on_resuming(tmp_path, no_plots):
    options = SMALL | {"runtime": "sim", "out": tmp_path}
    solve(models.small(), rounds=2, **options)
    with pytest.raises(InputError, match="node '0': Its dataset has changed"):
        solve(
            models.small(lambda node, nodes: models.Noisy(node, shift=1)),
            rounds=4,
            resume=True,
            **options,
        )
    with pytest.raises(InputError, match="has changed since"):
        solve(netqdsg.torch.problem(models.mlp, models.Noisy), rounds=4, resume=True, **options)


def test_an_optimizer_that_needs_a_closure_and_a_node_with_no_rows():
    x = torch.linspace(-1, 1, 20)[:, None]
    datasets = [TensorDataset(x, 3 * x + 1), TensorDataset(x[:0], x[:0])]

    def optimizer(parameters):
        made = torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe")
        return made, torch.optim.lr_scheduler.ReduceLROnPlateau(made)

    problem = netqdsg.torch.problem(lambda: nn.Linear(1, 1), datasets, nn.MSELoss(), optimizer)
    result = solve(problem, runtime="sim", rounds=60)
    np.testing.assert_allclose(result.z, [[3, 1]] * 2, atol=1e-2)


def test_a_run_that_diverges_says_so():
    x = torch.full((8, 1), 100.0)
    problem = netqdsg.torch.problem(
        lambda: nn.Linear(1, 1),
        [TensorDataset(x, x)] * 2,
        nn.MSELoss(),
        lambda p: torch.optim.SGD(p, 1.0),
    )
    result = solve(problem, runtime="sim", rounds=50)
    assert (result.status, "learning rate" in result.warnings[0]) == ("diverged", True)


def unseeded():
    model = models.awkward()
    model[4].bias.data = torch.tensor(np.random.default_rng().normal(size=3), dtype=torch.float32)
    return model


@pytest.mark.parametrize(
    ("make_model", "datasets", "options", "error", "message"),
    [
        (unseeded, models.Noisy, {}, InputError, "does not start from the run's first weights"),
        (lambda: nn.LazyLinear(3), models.Noisy, {}, InputError, "lazy layers"),
        (models.awkward, [models.Noisy(0)] * 2, {}, InputError, "2 datasets for 3 nodes"),
        (models.awkward, [iter([])] * 3, {}, InputError, "with a length"),
        (models.awkward, [[torch.zeros(4)]] * 3, {}, InputError, "must be a pair"),
        (models.awkward, models.Noisy, {"method": "admm"}, InputError, "use qdsg, dsg or choco"),
        (models.awkward, models.Noisy, {"target_gap": 0.1}, InputError, "optimum"),
        (models.awkward, models.Noisy, {"step_size": 0.1}, InputError, "optimizer sets the steps"),
        (models.mlp, models.Noisy, {}, RunError, "At node '0': .*shapes cannot be multiplied"),
    ],
)
def test_refusals(make_model, datasets, options, error, message):
    with pytest.raises(error, match=message):
        solve(netqdsg.torch.problem(make_model, datasets), "ring:3", runtime="sim", **options)


def test_the_tutorials_chapter(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (folder := tmp_path / "runs" / "tutorial").mkdir(parents=True)
    assert follow(CHAPTERS[1], folder) == 2


def test_nothing_else_imports_torch():
    script = (
        "import importlib, pkgutil, sys, netqdsg\n"
        "for each in pkgutil.walk_packages(netqdsg.__path__, 'netqdsg.'):\n"
        "    if each.name == 'netqdsg.torch': break\n"
        "    if each.name != 'netqdsg.__main__': importlib.import_module(each.name)\n"
        "print('netqdsg.sklearn' in sys.modules, 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True False\n"


@pytest.mark.parametrize(
    "options", [{}, {"varying": "matching"}, {"directed": True}], ids=lambda each: "-".join(each)
)
def test_nodes_that_leave_and_return_give_the_same_model_on_workers(options, tmp_path):
    events = write_events(tmp_path, "2,join,0", "3,leave,1", "5,join,1", "7,leave,2")
    common = SMALL | options | {"events": events, "rounds": 10}
    sim, real = (solve(models.small(), runtime=x, **common) for x in ("sim", "actors"))
    assert_same_models(sim, real)
    assert (real.present, real.rows) == (["0", "1"], 24 + 30)
    assert real.test.nodes["2"] == {"rows": 0, "accuracy": None}
    model = netqdsg.torch.module(real, models.awkward())
    trained = parameters_to_vector(each for each in model.parameters() if each.requires_grad)
    np.testing.assert_allclose(trained.detach(), real.z[:2].mean(axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"varying": "matching"}, {"directed": True}, {"barrier": "none", "link": "lte,loss=20%"}],
    ids=lambda each: "-".join(each),
)
def test_a_network_learns_and_agrees_on_any_links(options):
    result = solve(models.small(), runtime="sim", rounds=80, **SMALL | options)
    alone = solve(models.small(), runtime="sim", rounds=80, varying="drop=100%", **SMALL)
    assert result.test.accuracy > 0.7
    assert result.z.std(axis=0).mean() < alone.z.std(axis=0).mean() / 5


def test_training_goes_on_without_a_killed_worker(stage):
    problem = f"--problem {Path(models.__file__)}:small --topology ring:3 --workers 3"
    run = stage.start(f"run {problem} --on-loss continue {ENDLESS} --out out")
    stage.advances()
    run.process.children()[0].kill()
    stage.advances(recoveries=1)
    run.interrupt()
    run.ends(130, "leaves out node")
    assert len(stage.result().present) == 2
    assert np.isfinite(stage.result().z).all()


def test_a_subclass_trains_with_the_optimizer_only_if_it_changes_nothing():
    class Renamed(netqdsg.get_method("choco")):
        pass

    class Changed(Renamed):
        def step(self, round_):
            return 0.0

    def train(method, **more):
        return solve(models.small(), method=method, runtime="sim", rounds=3, **SMALL, **more)

    assert_same_models(train(Renamed), train("choco"))
    with pytest.raises(InputError, match="give --step-size"):
        train(Changed)
    still = train(Changed, step_size=1.0, quantizer="none")
    first = models.first_weights(models.small())
    np.testing.assert_allclose(still.x, np.tile(first, (3, 1)), atol=1e-6)
