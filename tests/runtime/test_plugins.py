"""The user's methods and quantizers: isolated, counted, and blamed where they fail."""

import numpy as np
import pytest

import netqdsg
from netqdsg import InputError, Problem, RunError, solve
from netqdsg.api.prepare import prepare
from netqdsg.experiments.plan import make_plan
from netqdsg.settings import Settings

PROBLEM = Problem.synthetic(4, 3)
RUNTIMES = ["sim", "actors", "tcp"]


def descent(**methods):
    """Made here, so that it reaches workers as a copy."""

    def start(self):
        return {"x": np.zeros(self.local.shape)}

    def update(self, state, round_, sent, disagreement):
        return {"x": state["x"] - disagreement - 0.05 * self.local.subgradient(state["x"])}

    return type("Descent", (netqdsg.Method,), {"start": start, "update": update, **methods})


def floats(kind="<f4", copies=1, **methods):
    def encode(self, values, reference, round_):
        return np.tile(values, copies).astype(kind).view(np.uint8), 0

    def decode(self, messages, reference, round_):
        return messages.view(kind)[:, : self.dimension].astype(float)

    return type("Floats", (netqdsg.Quantizer,), {"encode": encode, "decode": decode, **methods})


@pytest.mark.parametrize(
    "options", [{"runtime": "actors"}, {"workers": 1}, {"runtime": "sim", "isolate": True}], ids=str
)
def test_a_method_that_ignores_its_messages_learns_nothing_of_other_nodes(options):
    def update(self, state, round_, sent, disagreement):
        x = state["x"] - 0.1 * self.local.subgradient(state["x"])
        return {"x": np.tile(x.mean(axis=0), (len(x), 1))}

    cheat = descent(update=update)
    assert solve(PROBLEM, "ring:6", cheat, runtime="sim", rounds=400).relative_gap < 1e-6
    result = solve(PROBLEM, "ring:6", cheat, rounds=400, **options)
    assert result.batched is False
    assert result.relative_gap > 0.5


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.slow
def test_isolating_a_built_in_method_is_reported_and_changes_no_bit(runtime):
    shared, apart = (
        solve(PROBLEM, "grid:2x3", "admm", 2, runtime, rounds=20, workers=2, isolate=isolate)
        for isolate in (False, True)
    )
    assert (shared.to_json()["batched"], apart.to_json()["batched"]) == (True, False)
    assert shared.z.tobytes() == apart.z.tobytes()
    assert (shared.bytes.links, shared.bytes.payload) == (apart.bytes.links, apart.bytes.payload)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (PROBLEM, {"barrier": "local"}),
        (PROBLEM, {"quantizer": floats()}),
        (Problem.synthetic(3000), {}),
    ],
    ids=["local barrier", "own quantizer", "long vectors"],
)
def test_batched_is_false_wherever_nodes_work_alone(problem, options):
    assert solve(problem, "ring:3", "qdsg", runtime="actors", rounds=2, **options).batched is False


def failing_at_node_4(step):
    def fail(self, *arguments):
        nodes = self.nodes if step in ("encode", "decode") else self.local.nodes
        if 4 in nodes and (step in ("start", "output") or (step == "update" and arguments[1] == 3)):
            raise KeyError("oops")
        if 4 in nodes and step in ("encode", "decode") and arguments[2] == 3:
            raise KeyError("oops")
        return getattr(super(type(self), self), step)(*arguments)

    option, base = (
        ("quantizer", floats()) if step in ("encode", "decode") else ("method", descent())
    )
    return {option: type("Failing", (base,), {step: fail})}


@pytest.mark.parametrize(
    ("runtime", "step"),
    [
        ("tcp", "update"),
        *(
            (r, s)
            for r in ("sim", "actors")
            for s in ("start", "update", "output", "encode", "decode")
        ),
    ],
)
def test_an_error_is_a_run_error_that_names_its_node_and_line(runtime, step):
    said = r"^At node '4': KeyError\('oops'\) in fail\(\), at test_plugins.py:\d+\.$"
    with pytest.raises(RunError, match=said):
        solve(PROBLEM, "ring:6", runtime=runtime, rounds=9, **failing_at_node_4(step))


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_errors_outside_the_rounds_and_misshapen_state_are_run_errors_too(runtime):
    with pytest.raises(RunError, match="ZeroDivisionError"):
        solve(PROBLEM, "ring:3", descent(tune=classmethod(lambda *_: 1 / 0)), runtime=runtime)
    with pytest.raises(RunError, match="has the shape"):
        solve(PROBLEM, "ring:3", descent(update=lambda *_: {"x": np.ones((2, 9))}), runtime=runtime)
    with pytest.raises(InputError, match="iterate as 'x'"):
        solve(PROBLEM, "ring:3", descent(start=lambda self: {}), runtime=runtime)


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.parametrize(("kind", "copies", "size"), [("<f4", 1, 16), ("<f8", 4, 128)])
def test_bytes_are_counted_where_a_quantizer_declares_none(runtime, kind, copies, size):
    quantizer = floats(kind, copies)
    options = {"quantizer": quantizer, "rounds": 10, "link": "rate=8Mbit"}
    result = solve(PROBLEM, "ring:4", "qdsg", 1, runtime, **options)
    framed = size + 1 + (size > 127)
    assert (result.bytes.payload, result.bytes.links) == (80 * size, 80 * framed)
    assert result.records["links"]["payload_bytes"].tolist() == [10 * size] * 8
    assert result.seconds.predicted == pytest.approx(10 * framed / 1e6)


def test_scales_are_left_out_of_the_payload_only_if_the_sizes_are_true():
    def payload(declared):
        quantizer = floats(copies=2, payload_size=lambda *_: 16, message_size=lambda *_: declared)
        result = solve(PROBLEM, "path:2", "qdsg", runtime="sim", rounds=1, quantizer=quantizer)
        return result.bytes.payload

    assert (payload(32), payload(18)) == (2 * 16, 2 * 32)


def test_plan_measures_a_quantizers_message():
    job = prepare(PROBLEM, "ring:4", Settings(method="qdsg", bits=1, quantizer=floats()))
    assert make_plan(job).bytes_per_round == {"payload": 128, "links": 136, "unquantized": 264}


@pytest.mark.parametrize("runtime", ["sim", "actors"])
@pytest.mark.parametrize("key", ["reference", "message"])
def test_any_key_of_the_state_survives_a_checkpoint(tmp_path, runtime, key, no_plots):
    def start(self):
        return {"x": np.zeros(self.local.shape), key: np.ones(self.local.shape)}

    def update(self, state, round_, sent, disagreement):
        return {"x": state["x"] / 2 - disagreement + state[key], key: state[key] + sent / 10}

    method = descent(start=start, update=update)
    solve(PROBLEM, "ring:3", method, runtime=runtime, rounds=5, out=tmp_path)
    resumed = solve(PROBLEM, "ring:3", method, runtime=runtime, rounds=9, out=tmp_path, resume=True)
    assert resumed.x.tobytes() == solve(PROBLEM, "ring:3", method, 8, "sim", rounds=9).x.tobytes()
