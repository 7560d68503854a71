"""One party takes all that it has, and tries to recover a site's gradient."""

import dataclasses
from collections import defaultdict
from itertools import combinations, product

import numpy as np
import pytest
from hosts_relay import relayed_worker
from hosts_tables import cells_found

from netqdsg import Problem, solve
from netqdsg.masks import fixed_point
from netqdsg.masks.ring import Masks
from netqdsg.methods.tree.masked import MaskedTree
from netqdsg.methods.tree.messages import Up, as_bytes
from netqdsg.methods.tree.method import Tree
from netqdsg.methods.tree.request import Request
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError, frame, split_frame
from netqdsg.quantize.packing import unpack

COLUMNS, ROWS = 120, 200
# Six standard deviations of the correlation between two unrelated vectors.
CHANCE = 6 / COLUMNS**0.5


def _tables(count):
    """The targets are noise, so that one site's gradient says nothing of another's."""
    return np.random.default_rng(1).normal(size=(count, ROWS, COLUMNS + 1))


def _likeness(guesses, truth):
    varied = (each[:COLUMNS] for each in guesses if 0 < np.ptp(each[:COLUMNS]) < 1e150)
    return max(abs(np.corrcoef(each, truth)[0, 1]) for each in varied)


class _Wiretap:
    """What each node of a simulated run receives, and the masks that it draws itself."""

    def __init__(self, monkeypatch):
        self.received, self.drawn, self.requests = defaultdict(list), defaultdict(list), []
        for kind in (Tree, MaskedTree):
            monkeypatch.setattr(kind, "update", self._listening(kind.update))
        join = Masks.join

        def recording(masks, before, after):
            join(masks, before, after)
            masks._streams = [_Recorded(each, self.drawn[self._node]) for each in masks._streams]

        monkeypatch.setattr(Masks, "join", recording)

    def _listening(self, update):
        def listening(method, state, round_, sent, received):
            self._node = int(method.local.nodes[0])
            self.received[self._node] += received.values()
            if any("gradient" in each for each in received.values()):
                self.requests.append(Request.decode(as_bytes(state["request"])))
            return update(method, state, round_, sent, received)

        return listening

    def guesses(self, node, children):
        """At the first gradient of each subtree, and of each group of them."""
        if plain := [each["up"] for each in self.received[node] if "up" in each]:
            return [Up.decode(each, COLUMNS + 1, None).change for each in plain[:children]]
        hidden = [each["gradient"] for each in self.received[node] if "gradient" in each]
        size, width = len(hidden[0]), self.requests[0].gradient.width
        own = [int.from_bytes(each) for each in self.drawn[node] if len(each) == size][:2]
        guesses = []
        for count, signs in product(range(1, children + 1), product((-1, 0, 1), repeat=len(own))):
            for group in combinations(hidden[:children], count):
                number = sum(map(int.from_bytes, group)) + sum(map(int.__mul__, signs, own))
                bits = (COLUMNS + 1) * width
                octets = (number % 2**bits << -bits % 8).to_bytes(size - 4)
                digits = unpack(np.frombuffer(octets, np.uint8)[None], width, COLUMNS + 1)[0]
                guesses.append((digits + 2 ** (width - 1)) % 2**width)
        return guesses


@dataclasses.dataclass
class _Recorded:
    stream: object
    record: list

    def update(self, zeros):
        self.record.append(self.stream.update(zeros))
        return self.record[-1]


def _fit(tables, topology, **options):
    rows, nodes = np.concatenate(tables), np.repeat(np.arange(len(tables)), ROWS)
    problem = Problem.from_arrays(rows[:, :-1], rows[:, -1], nodes=nodes)
    return solve(problem, topology, runtime="sim", method="tree", **options)


@pytest.mark.parametrize(
    ("topology", "party", "children", "leaf", "other"),
    [
        ("path:5", 1, 1, 0, 4),
        ("path:5", 3, 1, 4, 0),
        ("path:3", 1, 2, 0, 2),
        ("star:4", 0, 3, 2, 1),
    ],
    ids=["a leaf's parent", "the last leaf's parent", "the root of two", "the root of three"],
)
def test_a_parent_or_the_root_learns_nothing_of_a_leaf(
    monkeypatch, topology, party, children, leaf, other
):
    tables = _tables(int(topology[-1]))
    gradients = [table[:, :-1].T @ (table[:, -1] - tables[..., -1].mean()) for table in tables]
    # The root may know the total, which says nothing of how two sites differ.
    secret = gradients[leaf] - gradients[other] * (children > 1)

    def likeness(mask, hide=Masks.hide):
        with monkeypatch.context() as patch:
            patch.setattr(Masks, "hide", hide)
            tap = _Wiretap(patch)
            _fit(tables, topology, mask=mask, rounds=12)
        return _likeness(tap.guesses(party, children), secret)

    found = 0.99 if children == 1 else 0.6
    assert likeness(mask=False) > found
    # The same messages without their masks show that the attack itself works.
    assert likeness(mask=True, hide=lambda masks, message: message) > found
    assert likeness(mask=True) < CHANCE


def test_no_mask_is_used_again_in_another_run_or_after_a_resume(monkeypatch, tmp_path, no_plots):
    tap, tables = _Wiretap(monkeypatch), _tables(3)[..., -4:]
    first = _fit(tables, "path:3", mask=True, seed=7)
    heard = [each for each in tap.received.pop(1) if each]
    second = _fit(tables, "path:3", mask=True, seed=7)
    again = [each for each in tap.received.pop(1) if each]
    assert (first.coefficients, first.bytes) == (second.coefficients, second.bytes)
    assert all(a[name] != b[name] for a, b in zip(heard, again, strict=True) for name in a)

    _fit(tables, "path:3", mask=True, seed=7, rounds=7, out=tmp_path)
    _fit(tables, "path:3", rounds=99, out=tmp_path, resume=True)
    # Each mask is drawn by two nodes, and by each of them once.
    for drawn in tap.drawn.values():
        assert len(set(drawn)) == len(drawn) > 50


def _arrays(value):
    """All that a control message holds, in rows."""
    if isinstance(value, m.MaskedSum):
        for size in (2, fixed_point.USUAL_SIZE):
            sums = fixed_point.decode(b"\0" + value.message[1:], size, 3)
            yield from (sums[-COLUMNS - 1 :], sums)
    elif isinstance(value, np.ndarray) and value.size:
        yield from np.atleast_2d(value).astype(float)
    elif dataclasses.is_dataclass(value) or isinstance(value, dict):
        for each in (value if isinstance(value, dict) else vars(value)).values():
            yield from _arrays(each)


def _control_messages(relay):
    for stream in map(bytes, relay.streams):
        while stream:
            body, stream = split_frame(stream)
            try:
                yield m.decode(frame(body))
            except ProtocolError:
                continue  # The handshake.


@pytest.mark.parametrize("mask", ["", "--mask"])
@pytest.mark.slow
def test_the_coordinator_learns_nothing_of_a_site(stage, mask):
    tables, header = _tables(3), ",".join(f"c{n}" for n in range(COLUMNS + 1))
    for node, table in enumerate(tables):
        np.savetxt(stage.folder / f"{node}.csv", table, delimiter=",", header=header, comments="")
    places = [relayed_worker(stage, f"--node {n} --data {n}.csv") for n in range(3)]
    leader = stage.coordinator(f"--sites --topology path:3 --method tree --standard-errors {mask}")
    for command in [leader, *(start() for start, _, _ in places)]:
        command.ends(0)
    answer, (features, target) = stage.result().z[0], np.hsplit(tables[0], [COLUMNS])
    residuals = features @ answer[:-1] + answer[-1] - target[:, 0]
    messages = list(_control_messages(places[0][1]))
    saved = list(_arrays(stage.checkpoint().state))
    heard = [row for each in messages for row in _arrays(each)]
    for rows, secret in ((saved, features.T @ residuals), (heard, features.T @ residuals)):
        likeness = _likeness([row for row in rows if len(row) >= COLUMNS], secret)
        assert likeness < CHANCE if mask else likeness > 0.99
    likeness = _likeness([row for row in heard if len(row) >= COLUMNS], features.mean(axis=0))
    # It knows the pooled means, of which this site's are a third.
    assert likeness < 0.8 if mask else likeness > 0.99
    loss = np.square(residuals).sum()
    assert any(np.isclose(row, loss, rtol=1e-9).any() for row in heard) != bool(mask)
    reports = [each.residuals for each in messages if isinstance(each, m.Report)]
    assert any(np.any(each) for each in reports) != bool(mask)
    carried = b"".join(b"".join(relay.streams) for _, *relays in places for relay in relays)
    assert cells_found(tables[:1, :3], carried) == []
