"""Rows that are dicts, collators, iterable datasets, and what is wrong with them."""

import random
from itertools import count

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import netqdsg.torch
from netqdsg import InputError, RunError, solve

CELLS = torch.sin(torch.arange(240.0) ** 2).reshape(3, 20, 4)
PAIRS = [TensorDataset(x, x[:, :3].argmax(dim=1)) for x in CELLS]
DICTS = [[{"x": x.tolist(), "labels": int(y)} for x, y in each] for each in PAIRS]


class Linear(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)

    def forward(self, x, labels=None):
        logits = super().forward(x)
        if labels is None:
            return logits
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}


class Stream(IterableDataset):
    """It shuffles with Python's global generator."""

    def __init__(self, node, nodes=3, rows=None):
        self.node, self.rows = node, rows

    def __iter__(self):
        for _ in count() if self.rows is None else range(self.rows):
            yield random.choice(PAIRS[self.node])


class Counted(Stream):
    def __len__(self):
        return 10


def train(datasets, run=None, make_model=Linear, **options):
    problem = netqdsg.torch.problem(make_model, datasets, **{"batch_size": 4} | options)
    return solve(problem, "ring:3", **{"runtime": "sim", "rounds": 6} | (run or {}))


def as_pair(rows):
    return torch.tensor([row["x"] for row in rows]), torch.tensor([row["labels"] for row in rows])


@pytest.mark.parametrize("options", [{}, {"loss": "model"}, {"collate_fn": as_pair}])
def test_dicts_train_and_score_as_pairs_do(options):
    pairs, dicts = train(PAIRS, test=PAIRS[0]), train(DICTS, test=iter(DICTS[0]), **options)
    assert pairs.z.tobytes() == dicts.z.tobytes()
    assert pairs.test.mean_model == pytest.approx(dicts.test.mean_model)
    assert pairs.test.accuracy == pytest.approx(dicts.test.accuracy)


def test_an_iterable_with_a_length_is_read_in_order_again_and_again():
    seen, epochs = [], []

    class Rows:
        set_epoch = staticmethod(epochs.append)

        def __len__(self):
            return 5

        def __iter__(self):
            return iter(range(5))

    def collate(rows):
        seen.append(rows)
        return PAIRS[0][rows]

    problem = netqdsg.torch.problem(Linear, [Rows()], batch_size=3, collate_fn=collate)
    assert solve(problem, "path:1", runtime="sim", rounds=2, local_steps=2).rows == 5
    assert seen[-4:] == [[0, 1, 2], [3, 4, 0], [1, 2, 3], [4, 0, 1]]
    assert epochs == [0, 1, 2]


@pytest.mark.parametrize(
    "datasets",
    [Stream, lambda node, nodes: iter(Stream(node)), lambda node, nodes: Counted(node, rows=10)],
    ids=["endless", "generator", "counted"],
)
def test_a_stream_that_shuffles_resumes_to_the_same_bits(datasets, tmp_path, no_plots):
    run = {"local_steps": 2, "bits": 1, "out": tmp_path}
    whole = train(datasets, run | {"rounds": 9, "out": None})
    train(datasets, run | {"rounds": 4})
    resumed = train(datasets, run | {"rounds": 9, "resume": True, "runtime": "actors"})
    assert resumed.z.tobytes() == whole.z.tobytes()
    assert resumed.rows == whole.rows
    assert whole.rows in (3 * 9 * 2 * 4, 3 * 10)


def test_a_method_of_ones_own_can_ask_a_stream_for_an_earlier_batch_or_all_rows():
    class InOrder(Counted):
        def __iter__(self):
            return (PAIRS[0][row] for row in range(10))

    def trainer(dataset):
        task = netqdsg.torch.problem(Linear, [dataset], batch_size=4)._source
        return task.trainer(0, 1, 0, None, None)

    x = (stream := trainer(Stream(0))).first_weights()
    first, later, again = (stream.gradient(x, step)[1] for step in (1, 3, 1))
    assert first.tolist() == again.tolist() != later.tolist()
    with pytest.raises(InputError, match="has no length"):
        stream.gradient(x, None)
    ours, numbered = (trainer(each) for each in (InOrder(0), list(InOrder(0))))
    np.testing.assert_allclose(ours.gradient(x, None)[1], numbered.gradient(x, None)[1], atol=1e-6)


def test_gradients_are_clipped():
    def moved(**options):
        run = {"method": "dsg", "rounds": 1}
        result = train(PAIRS, run, optimizer=lambda p: torch.optim.SGD(p, 1.0), **options)
        torch.manual_seed(0)
        first = nn.utils.parameters_to_vector(Linear().parameters()).detach().numpy()
        return np.linalg.norm(result.z - first, axis=1)

    assert (moved() > 0.1).all()
    np.testing.assert_allclose(moved(clip_grad_norm=0.1, device="cpu"), 0.1, rtol=1e-4)


class Short(list):
    def __len__(self):
        return 30


def at_node_1(dataset, others=PAIRS):
    return [others[0], dataset, others[2]]


WIDE = [{"x": [0.0] * 5, "labels": 0}] * 4
RAGGED = [*WIDE, *DICTS[0]]


@pytest.mark.parametrize("runtime", ["sim", "actors"])
@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        (at_node_1(Stream(1, rows=10)), {}, "ended after 10 rows, and the run needs more"),
        (at_node_1(Stream(1, rows=0)), {}, "ended after 0 rows"),
        (at_node_1(Counted(1, rows=7)), {}, "ended after 7 rows, though its length is 10"),
        (at_node_1(Short(PAIRS[1])), {}, "has a length of 30, but lacks one of those rows"),
        (at_node_1(WIDE, DICTS), {}, r"rejected the batch \{x: float32\[4, 5\].*multiplied"),
        (at_node_1(RAGGED, DICTS), {}, "cannot be stacked .* give a collate_fn"),
        (at_node_1([{"y": 1}], DICTS), {"collate_fn": as_pair}, "collate_fn raised KeyError"),
        (at_node_1([{"x": [0.0] * 4}], DICTS), {"loss": "model"}, "gave no loss .* `labels`"),
        (at_node_1([{"x": [0.0] * 4}], DICTS), {}, "has no `labels`"),
        (at_node_1(PAIRS[1], DICTS), {"loss": "model"}, "rows that are dicts"),
        (at_node_1(DataLoader(PAIRS[1])), {}, "is a DataLoader"),
        (at_node_1({"x": CELLS}), {}, "is a dict"),
        (PAIRS, {"device": ["cpu", "cuda:99", "cpu"].__getitem__}, "'cuda:99' is not available"),
        (PAIRS, {"device": ["cpu", "gpu", "cpu"].__getitem__}, "'gpu' is not available"),
    ],
)
def test_bad_input_names_the_node_and_the_cause(datasets, options, message, runtime):
    with pytest.raises((InputError, RunError), match=f"At node '1': .*{message}"):
        train(datasets, {"runtime": runtime}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "mse"}, "give a function"),
        ({"loss": nn.CrossEntropyLoss(reduction="none")}, "must be the batch's mean"),
        ({"clip_grad_norm": 0}, "above 0"),
        ({"clip_grad_norm": "1"}, "above 0"),
        ({"collate_fn": 3}, "must be functions"),
        ({"metrics": [max]}, "functions by name"),
        ({"metrics": {"=f": max}}, "start with a letter"),
        ({"metrics": {"f": lambda outputs, batch: outputs}, "test": PAIRS[0]}, "metric 'f' must"),
        ({"optimizer": lambda p: (torch.optim.Adam(p), 3)}, "optimizers and schedulers"),
        ({"test": Stream(0)}, "iterable of over 50 rows"),
    ],
)
def test_bad_arguments(options, message, monkeypatch):
    monkeypatch.setattr("netqdsg.torch.data._MOST_TEST_ROWS", 50)
    with pytest.raises(InputError, match=message):
        train(PAIRS, **options)


def test_a_stream_has_no_rows_to_hold_out():
    with pytest.raises(InputError, match="give the problem a test set"):
        train(Stream, {"test_fraction": 0.2})
