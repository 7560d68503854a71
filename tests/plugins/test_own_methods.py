"""A user's `LinkMethod`, and a user's `Method` with several vectors and minibatches."""

import numpy as np
import pytest
from plugin_cases import (
    LAPLACIAN,
    ROWS,
    TARGET,
    WAYS,
    WEIGHTS,
    D,
    Gossip,
    LinkGossip,
    assert_same,
    gradients,
    network,
    run,
)

from netqdsg import InputError, RunError
from netqdsg.noise import Noise, Purpose


class Choosy(LinkGossip):
    """Sends x only to higher numbers, and its gradient and a byte only in odd rounds."""

    def streams(self, quantizer):
        return {"x": quantizer, "g": quantizer, "note": bytes}

    def message(self, state, round_, link):
        node, x = self.local.nodes[0], state["x"]
        message = {"x": x} if self.links.neighbours[link] > node else {}
        if round_ % 2:
            message |= {"g": self.local.subgradient(x)[0], "note": bytes([node])}
        return message

    def update(self, state, round_, sent, received):
        x = state["x"] - 0.004 * self.local.subgradient(state["x"])
        for link, message in received.items():
            x = x + self.links.weights[link] * (message.get("x", state["x"]) - state["x"])
            x = x - 1e-4 * sum(message.get("note", b"")) * message.get("g", 0)
        return {"x": x}


def test_a_link_method_follows_a_plain_loop():
    x = np.zeros((6, D))
    for k in range(25):
        old, g = x.copy(), gradients(x)
        x -= 0.004 * g
        for i, j in WAYS:
            x[j] += (j > i) * WEIGHTS[i, j] * (old[i] - old[j]) - k % 2 * 1e-4 * i * g[i]
    result = run(Choosy, quantizer="none")
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    expected = [25 * 8 * D * (j > i) + 12 * (8 * D + 1) for i, j in WAYS]
    assert result.records["links"]["payload_bytes"].tolist() == expected


def test_a_link_method_follows_events_as_a_method_does(tmp_path):
    options = network("events", tmp_path) | {"quantizer": "none"}
    np.testing.assert_allclose(run(LinkGossip, **options).x, run(Gossip, **options).x, atol=1e-12)


def test_a_link_method_runs_on_varying_links_only_if_it_says_so():
    assert_same(*(run(LinkGossip, each, varying="matching") for each in ("sim", "actors")))
    silent = type("Silent", (LinkGossip,), {"unfit_for": vars(LinkGossip.__base__)["unfit_for"]})
    with pytest.raises(InputError, match="cannot run under --varying"):
        run(silent, varying="matching")


def test_with_no_barrier_and_no_loss_a_link_method_steps_as_with_one():
    free, in_step = (run(LinkGossip, quantizer="none", barrier=each) for each in ("none", "global"))
    np.testing.assert_allclose(free.x, in_step.x, atol=1e-12)
    with pytest.raises(RunError, match="each must be one whole vector"):
        run(Choosy, barrier="none")


@pytest.mark.parametrize(
    ("hook", "returned", "said"),
    [
        ("message", np.zeros(D), "return a dict"),
        ("message", {"y": np.zeros(D)}, "add it to what streams"),
        ("message", {"x": np.zeros(2 * D)}, "takes a vector of 10 numbers"),
        ("message", {"note": np.zeros(D)}, "takes bytes"),
        ("streams", ["x"], "must return a dict"),
        ("streams", {"x": bytes, "y": float}, "must return a dict"),
        ("streams", dict.fromkeys("abcdefghi", bytes), "1 to 8"),
    ],
)
def test_a_mistake_in_a_link_method_is_explained(hook, returned, said):
    with pytest.raises(RunError, match=said):
        run(type("Wrong", (Choosy,), {hook: lambda *_: returned}))


class Momentum(Gossip):
    message_vectors, takes_batches = 2, True

    def start(self):
        return {"x": self.local.start(), "m": np.zeros(self.local.shape)}

    def message(self, state):
        return np.hstack([state["x"], state["m"]])

    def update(self, state, round_, sent, disagreement):
        x, m = np.hsplit(self.message(state) - disagreement, 2)
        for step in range(self.local_steps):
            m = m / 2 + 0.002 * self.batch_subgradient(x, round_, step)
            x = x - m
        return {"x": x, "m": m}


def test_several_vectors_and_minibatches_follow_a_plain_loop():
    x, m = np.zeros((2, 6, D))
    for k in range(25):
        x, m = x - LAPLACIAN @ x, m - LAPLACIAN @ m
        for step in range(3 * k, 3 * k + 3):
            batches = (12 * Noise(3, Purpose.BATCH, np.arange(6)).uniform(step, 4)).astype(int)
            for i, at in enumerate(batches):
                m[i] = m[i] / 2 + 0.002 * 3 * 2 * ROWS[i, at].T @ (
                    ROWS[i, at] @ x[i] - TARGET[i, at]
                )
            x = x - m
    options = {"batch_size": 4, "local_steps": 3}
    np.testing.assert_allclose(run(Momentum, quantizer="none", **options).x, x, atol=1e-12)
    options |= {"quantizer": "rand-k", "param": {"keep": 0.5}}
    result = run(Momentum, "actors", **options)
    assert_same(result, run(Momentum, **options))
    assert result.bytes.payload == 25 * 14 * D


def test_mistakes_with_vectors_and_batches_are_explained():
    with pytest.raises(RunError, match="set message_vectors"):
        run(type("Wrong", (Momentum,), {"message_vectors": 1}))
    with pytest.raises(InputError, match="sets takes_batches = True"):
        run(Gossip, batch_size=2)
    greedy = {"update": lambda self, state, k, *_: self.batch_subgradient(state["x"], k, 1)}
    with pytest.raises(InputError, match=r"range\(self.local_steps\)"):
        run(type("Wrong", (Momentum,), greedy))
