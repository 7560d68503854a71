"""`--directed`: what each reader, generator and writer makes of a link's direction."""

import json

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

from netqdsg.cli.topology import command
from netqdsg.errors import InputError
from netqdsg.graph.components import component_sizes
from netqdsg.graph.reachability import strong_roots, unreachable_pair
from netqdsg.inputs.assign import assign_rows
from netqdsg.inputs.networks.writers import write_topology
from netqdsg.inputs.topologies import load_topology, require_connected
from netqdsg.results.network_plot import draw_network


def arcs(topology):
    return " ".join(sorted(topology.names[a] + topology.names[b] for a, b in topology.arcs))


def graphml(default, second=""):
    return (
        f'<graphml><graph edgedefault="{default}"><node id="1"/><node id="2"/><node id="3"/>'
        f'<edge source="2" target="1"/><edge source="2" target="3" {second}/></graph></graphml>'
    )


def gexf(default, second=""):
    return (
        f'<gexf><graph {default}><nodes><node id="1"/><node id="2"/><node id="3"/></nodes><edges>'
        f'<edge source="2" target="1"/><edge source="2" target="3" {second}/></edges>'
        "</graph></gexf>"
    )


def gml(header):
    nodes = "node [ id 1 ] node [ id 2 ] node [ id 3 ]"
    return f"graph [ {header} {nodes} edge [ source 2 target 1 ] edge [ source 2 target 3 ] ]"


def node_link(**header):
    return json.dumps(header | {"nodes": [1, 2, 3], "links": [[2, 1], [2, 3]]})


MARKET = "%%MatrixMarket matrix coordinate pattern {}\n3 3 2\n2 1\n{}\n"
ONE_WAY, MIXED, TWO_WAY = "21 23", "21 23 32", "12 21 23 32"
FILES = {
    ONE_WAY: [
        "2 1\n2 3\n",
        "target,source\n1,2\n3,2\n",
        "2 -> 1\n2 -> 3\n",
        "1:\n2: 1 3\n3:\n",
        ",1,2,3\n1,0,0,0\n2,1,0,1\n3,0,0,0\n",
        "digraph { 2 -> {1 3} }",
        "digraph { 2 -> 1; 3 -> 2 [dir=back] }",
        graphml("directed"),
        gexf('defaultedgetype="directed"'),
        gml("directed 1"),
        node_link(directed=True),
        node_link(),
        '{"2": [1, 3]}',
        "*Vertices 3\n*Arcslist\n2 1 3\n",
        MARKET.format("general", "2 3"),
    ],
    MIXED: [
        "2 -> 1\n2 <-> 3\n",
        "Source,Target,Type\n2,1,Directed\n2,3,Undirected\n3,3,Undirected\n",
        "digraph { 2 -> 1; 2 -> 3 [dir=both] }",
        "graph { 2 -- 1 [dir=forward]; 2 -- 3 }",
        graphml("directed", 'directed="false"'),
        gexf('defaultedgetype="directed"', 'type="mutual"'),
        "*Vertices 3\n*Arcs\n2 1\n*Edges\n2 3\n",
        "p sp 3 2\na 2 1\ne 2 3\n",
    ],
    "12 21 23": [graphml("undirected", 'directed="true"'), gexf("", 'type="directed"')],
    TWO_WAY: [
        "2 -- 1\n2 -- 3\n",
        "# Undirected graph\n2 1\n2 3\n",
        "Source,Target,Type\n2,1,Undirected\n2,3,Undirected\n",
        ",1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0\n",
        "graph { 2 -- {1 3} }",
        graphml("undirected"),
        gexf(""),
        gml(""),
        node_link(directed=False),
        node_link(netqdsg_topology=1),
        "*Vertices 3\n*Edges\n2 1\n2 3\n",
        MARKET.format("symmetric", "3 2"),
    ],
}


@pytest.mark.parametrize("expected", FILES)
def test_a_link_runs_the_way_that_its_file_says(saved, expected):
    for text in FILES[expected]:
        topology, plain = load_topology(saved(text), directed=True), load_topology(saved(text))
        assert arcs(topology) == expected, text
        assert any("two-way" in note for note in topology.notes) == (expected != ONE_WAY), text
        assert plain.arcs is None
        np.testing.assert_array_equal(plain.edges, topology.edges)


def test_graphs_and_positions(saved):
    assert arcs(load_topology(nx.DiGraph([(2, 1), (2, 3)]), directed=True)) == ONE_WAY
    assert arcs(load_topology(nx.Graph([(2, 1), (2, 3)]), directed=True)) == TWO_WAY
    points = [{"id": node, "x": node, "y": 0} for node in (1, 2, 3)]
    for text in ("id,x,y\n1,0,0\n2,1,0\n3,2,0\n", json.dumps({"nodes": points})):
        assert arcs(load_topology(saved(text), radius=1, directed=True)) == TWO_WAY
    assert "--directed" in load_topology(nx.DiGraph([(2, 1)])).notes[0]


@pytest.mark.parametrize(
    ("spec", "expected", "note"),
    [
        ("ring:4", "01 12 23 30", "one-way"),
        ("ring:1", "", "one-way"),
        ("torus:2x3", "01 03 12 14 20 25 30 34 41 45 52 53", "one-way"),
        ("star:3", "01 02 10 20", "both ways"),
    ],
)
def test_generators(spec, expected, note):
    topology = load_topology(spec, directed=True)
    assert arcs(topology) == expected
    assert note in topology.notes[0]
    require_connected(topology)


def test_a_ready_network_is_two_way_though_its_file_is_a_plain_list():
    topology = load_topology("two-clusters", directed=True)
    assert len(topology.arcs) == 2 * len(topology.edges)


def test_a_node_column_keeps_the_arcs():
    for topology in (None, load_topology("ring:3", directed=True)):
        assert arcs(assign_rows(np.array(list("cab")), topology, True)[0]) == "ab bc ca"


SPLIT = "source,target,delay\nf,a,1s\na,b,2s\nb,c,3s\nc,a,4s\nc,d,5s\nd,e,6s\ne,d,6s\n"


def test_a_graph_that_is_not_strongly_connected_is_refused_with_its_parts(saved):
    with pytest.raises(InputError) as refusal:
        require_connected(load_topology(saved(SPLIT), directed=True))
    assert "3 nodes ('a', 'b', 'c'); 2 nodes ('d', 'e'); 1 node ('f')" in str(refusal.value)
    assert "from node d to node f" in str(refusal.value)
    kept = load_topology(saved(SPLIT), directed=True, largest_component=True)
    assert arcs(kept) == "ab bc ca"
    assert kept.edges.tolist() == [[0, 1], [0, 2], [1, 2]]
    assert [kept.edge_attributes[row]["delay"] for row in range(3)] == ["2s", "4s", "3s"]


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=16))
def test_parts_agree_with_networkx(pairs):
    graph = nx.DiGraph(pairs)
    topology, nodes = load_topology(graph, directed=True), list(graph)
    parts = sorted(map(len, nx.strongly_connected_components(graph)), reverse=True)
    assert component_sizes(topology) == parts
    if len(parts) > 1:
        start, end = unreachable_pair(strong_roots(topology.size, topology.arcs), topology.arcs)
        assert not nx.has_path(graph, nodes[start], nodes[end])


@pytest.mark.parametrize("suffix", [".json", ".graphml", ".gml", ".csv", ".edges", ".mtx"])
def test_writers_keep_the_direction(tmp_path, suffix):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([(1, 2, 0.5), (2, 1, 0.5), (2, 3, 0.25), (3, 1, 0.125)])
    topology, path = load_topology(graph, directed=True), tmp_path / f"network{suffix}"
    write_topology(topology, path)
    again = load_topology(path, directed=True)
    assert arcs(again) == "12 21 23 31"
    assert again.edge_attributes == topology.edge_attributes
    if reader := {".graphml": nx.read_graphml, ".gml": nx.read_gml}.get(suffix):
        assert sorted(a + b for a, b in reader(path).edges) == arcs(again).split()


def test_the_command_describes_one_way_links(saved):
    arguments = [str(saved(SPLIT)), "--directed"]
    result = CliRunner().invoke(command, [*arguments, "--json"])
    facts = json.loads(result.stdout)
    assert (facts["arcs"], facts["edges"], facts["component_sizes"]) == (7, 6, [3, 2, 1])
    assert (facts["in_degree"]["min"], facts["out_degree"]["min"], facts["sigma2"]) == (0, 1, None)
    assert "Not strongly connected" in result.stderr
    assert "Out-degree" in CliRunner().invoke(command, arguments).stdout


def test_only_a_one_way_link_gets_an_arrow():
    graph = nx.DiGraph([(0, 1), (1, 0), (2, 1)])
    nx.set_node_attributes(graph, {0: (0, 0), 1: (1, 0), 2: (1, 1)}, "pos")
    axes = Figure().add_subplot()
    draw_network(axes, load_topology(graph, directed=True))
    (arrows,) = (each for each in axes.collections if isinstance(each, Quiver))
    assert (arrows.X.tolist(), arrows.U.tolist(), arrows.V.tolist()) == ([1], [0], [-1])
