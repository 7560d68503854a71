"""Control along a tree, with no sockets."""

import msgpack
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netqdsg.arrays import to_bits
from netqdsg.engine.peers.merging import merged
from netqdsg.engine.peers.relay import Relay
from netqdsg.graph.spanning_tree import adjacency, narrow_tree, spanning_tree
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError, body_of
from netqdsg.protocol.peers.factoring import expanded, factored
from netqdsg.protocol.peers.messages import LinkCodec, Part

PARENTS = [-1, 0, 1, 1, 3]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.sampled_from([0.0, -0.0, 1.0, np.nan]),
    lambda inner: st.lists(inner, min_size=1, max_size=2),
    max_leaves=12,
)


def part(message, *nodes):
    return Part(list(nodes), body_of(m.encode(message)))


@given(st.lists(VALUES, min_size=1, max_size=4))
def test_factoring_keeps_every_byte(values):
    bodies = [msgpack.packb([7, each]) for each in values]
    assert expanded(factored(bodies), len(bodies), 10_000) == bodies


def test_what_messages_share_is_written_once_and_cannot_expand_past_the_limit():
    bodies = [msgpack.packb([bytes(range(250)) * 400, node]) for node in range(50)]
    assert len(factored(bodies)) < 100_100
    with pytest.raises(ProtocolError, match="too long"):
        expanded(factored(bodies), 50, 1_000_000)


@given(st.binary(max_size=40))
def test_junk_is_a_protocol_error_or_a_message(junk):
    for form in range(4):
        try:
            message = LinkCodec().decode(bytes([len(junk) + 1, form]) + junk, 1000)
        except ProtocolError:
            continue
        assert type(message).__module__ == LinkCodec.__module__


def test_a_message_for_several_nodes_crosses_each_link_once():
    same, other = part(m.Allow(8), 1, 3, 4), part(m.Allow(9), 2)
    shares = Relay(1, PARENTS, False).down([same, other])
    assert shares == {1: [Part([], same.body)], 2: [Part([], other.body)], 3: [Part([], same.body)]}


def test_answers_wait_for_all_who_were_asked_and_a_fault_for_none():
    relay = Relay(1, PARENTS, False)
    relay.down([part(m.Halt(), 1, 4)])
    assert relay.up(1, [part(m.Reached(5))], 10_000) == []
    assert len(relay.up(2, [part(m.Fault("run", "broken", []))], 10_000)) == 1
    (group,) = relay.up(3, [part(m.Reached(5), 4)], 10_000)
    assert relay.packed(group) == [part(m.Reached(5), 1, 4)]
    with pytest.raises(ProtocolError, match="does not lead to"):
        relay.up(2, [part(m.Reached(5), 4)], 10_000)


@pytest.mark.parametrize("weighted", [False, True])
def test_merged_moments_are_those_of_the_pooled_rows(weighted):
    random = np.random.default_rng(0)
    table = random.normal(size=(60, 4)) * [1e-3, 1, 0, 5] + [1e6, 0, 0.1, 2]
    weights = random.uniform(1, 9, 60) if weighted else np.ones(60)
    answers = []
    for node, rows in enumerate((slice(0, 0), slice(0, 9), slice(9, 60))):
        own = weights[rows] if weighted else None
        moments = Moments.of(Rows.dealt(table[rows, :3], table[rows, 3], 1, None, own))
        answers.append(({node}, m.Surveyed(moments, node, True)))
    twice = merged([answers[0], *merged(answers[1:], True)], True)
    mean, variance = Moments.concatenate([each.moments for _, each in twice]).pooled()
    true_mean = np.average(table, 0, weights)
    spread = np.sqrt(np.average(np.square(table - true_mean), 0, weights))
    assert (np.abs(mean - true_mean) <= spread / 200 + 1e-15).all()
    assert np.sqrt(variance) == pytest.approx(spread, rel=0.01, abs=1e-15)
    assert [each.gzipped for _, each in twice] == [0, 1, 2]
    assert [each for _, each in merged(answers, False)] == [each for _, each in answers]


def test_rounding_to_bits_keeps_what_it_cannot_round():
    odd = np.array([0.0, np.inf, 5e-324, 1.7976931348623157e308])
    assert to_bits(odd, 10).tolist() == odd.tolist()
    assert to_bits([0.1, 1000.3], 3, np.array([0, 8.0])).tolist() == [0.1, 1000.0]


@pytest.mark.parametrize(
    ("graph", "most"),
    [(nx.grid_2d_graph(5, 10), 3), (nx.complete_graph(20), 3), (nx.star_graph(6), 6)],
    ids=["grid", "complete", "star"],
)
def test_the_tree_of_control_is_narrow_and_has_the_methods_root(graph, most):
    graph = nx.convert_node_labels_to_integers(graph)
    matrix = adjacency(len(graph), *np.array(graph.edges).T)
    parents = narrow_tree(matrix, 3).tolist()
    tree = nx.Graph((node, parent) for node, parent in enumerate(parents) if parent >= 0)
    assert nx.is_tree(tree)
    assert len(tree) == len(graph)
    assert all(graph.has_edge(*edge) for edge in tree.edges)
    assert max(degree for _, degree in tree.degree) == most
    assert parents.index(-1) == spanning_tree(matrix).parents.argmin()
