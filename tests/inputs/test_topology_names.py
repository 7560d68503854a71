"""Whatever its nodes are called, a converted network is read back as it was, or not written."""

import csv
import json
import re

import pytest

from netqdsg.errors import InputError
from netqdsg.inputs.networks.writers import write_topology
from netqdsg.inputs.topologies import load_topology

FORMULAS = ["=1+1", "+a", "-a", "@SUM(A1)", "'=a", "'a", "-1"]
AWKWARD = ["a\x1b[2Jb", "a\x9bb", "a\u202eb", "\ud800", "#a", "a # b", 'a"b', "a,b", "a;b", "a{b}"]
AWKWARD += ["Total", "source", "1.0", "Note: a", "a:eth0", "NA", "<a&b>", "a\\", "%", "ü"]


@pytest.fixture
def ring(saved):
    def make(names):
        links = [
            {"source": a, "target": b} for a, b in zip(names, [*names[1:], names[0]], strict=True)
        ]
        nodes = [{"id": name} for name in names]
        return load_topology(saved(json.dumps({"nodes": nodes, "edges": links}), "ring.json"))

    return make


def links(topology):
    return {frozenset(topology.names[end] for end in pair) for pair in topology.edges.tolist()}


def test_no_cell_of_a_csv_is_a_formula(ring, tmp_path):
    network, path = ring(FORMULAS), tmp_path / "out.csv"
    write_topology(network, path)
    cells = {cell for row in csv.reader(path.read_text().splitlines()) for cell in row}
    assert [cell for cell in cells if cell[0] in "=+-@"] == ["-1"]
    assert links(load_topology(path)) == links(network)


@pytest.mark.parametrize("suffix", [".json", ".gml", ".graphml", ".csv", ".edges"])
def test_a_file_is_written_only_if_it_is_safe_and_reads_back(ring, tmp_path, suffix):
    path, refused = tmp_path / f"out{suffix}", []
    for name in AWKWARD:
        network = ring(["a", "b", name])
        path.write_text("earlier")
        try:
            write_topology(network, path)
        except InputError:
            refused.append(name)
            assert path.read_text() == "earlier"
        else:
            assert not re.search("[\x1b\x9b\u202e]", path.read_text())
            assert links(load_topology(path)) == links(network)
    # An edge list takes these for a header, a number and a port.
    assert set(refused) <= (
        set() if suffix == ".json" else {*AWKWARD[:4], "source", "1.0", "a:eth0"}
    )
