"""A file's link settings are used, refused or named. None is dropped in silence."""

import pytest

from netqdsg import InputError, Problem, solve
from netqdsg.emulation.settings import Link, emulated_network
from netqdsg.inputs.topologies import load_topology
from netqdsg.settings import Settings

DISTANCES = """graph [ node [ id 0 ] node [ id 1 ] node [ id 2 ]
 edge [ source 0 target 1 distance 3000.0 capacity 1000000.0 ]
 edge [ source 1 target 2 distance 500.0 capacity 1000000.0 ] ]"""


def network(path, link="topology"):
    return emulated_network(load_topology(path), Settings(link=link))


def test_a_unit_in_both_the_header_and_the_cell(saved):
    path = saved("source,target,delay (ms)\na,b,12.5 ms\nb,c,40 ms\n")
    result = solve(Problem.synthetic(), path, "dsg", runtime="sim", rounds=10, link="topology")
    assert result.seconds.predicted == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("header", "cell", "link"),
    [
        ("delay (ms)", "2 s", Link(delay=2)),
        ("delay (ms)", "62,5 ms", Link(delay=0.0625)),
        ("Delay（s）", "2", Link(delay=2)),
        ("delay in µs", "1000000", Link(delay=1)),
        ("loss [%]", "50%", Link(loss=0.5)),
        ("mtu", "200", Link(mtu=200)),
    ],
)
def test_spellings_of_a_setting(saved, header, cell, link):
    found = network(saved(f"source;target;{header}\na;b;{cell}\n"))
    assert (Link(*found.links[0]), found.notes) == (link, ())


@pytest.mark.parametrize("header", ["delay", "delay (ms)"])
@pytest.mark.parametrize("cell", ["about 900", "inf", "#DIV/0!", "-3", '"1,500"'])
def test_a_cell_that_is_no_delay_stops_emulation_and_gives_its_line(saved, header, cell):
    path = saved(f"source,target,{header}\nb,c,40\na,b,{cell}\n")
    with pytest.raises(InputError, match="Line 3, on the link from a to b: delay="):
        network(path, "wan")
    assert network(path, None) is None
    assert "Line 3" in load_topology(path).notes[0]


def test_link_topology_says_that_it_found_nothing_and_what_it_left(saved):
    nothing, unused = network(saved(DISTANCES)).notes
    assert "no link with settings" in nothing
    assert unused.endswith("the links' 'capacity', 'distance'.")
    assert network(saved(DISTANCES), "wan").notes == ()


def test_link_topology_counts_the_links_that_lack_a_setting(saved):
    path = saved("source,target,delay,rate,km\na,b,1,9,5\nb,c,NaN,9,5\nc,d,,,5\n")
    gaps, unused = network(path).notes
    assert "no settings on 1, no delay on 1 of the 3 links" in gaps
    assert "--link distance" in unused
    assert len(network(path, "topology,distance").notes) == 1


def test_columns_that_are_not_used_are_named(saved):
    topology = load_topology(saved("from,to,delay (min),delay,delay (s),delay\na,b,1,2,3,4\n"))
    assert topology.edge_attributes == {0: {"delay": 2}}
    assert topology.other_attributes == ("column 6", "delay (min)", "delay (s)")
    assert "'delay (min)' is not used" in topology.notes[0]
    assert load_topology(saved("a b 1 10ms\nb c 1 5ms\n")).other_attributes == ("column 4",)


def test_a_run_prints_those_notes(saved, caplog):
    with caplog.at_level("INFO", "netqdsg"):
        solve(Problem.synthetic(), saved(DISTANCES), runtime="sim", rounds=1, link="topology")
    assert "no link with settings" in caplog.text


def test_a_column_that_only_looks_like_a_setting_leaves_the_weights_alone(tmp_path):
    path = tmp_path / "links.csv"
    path.write_text("from,to,cost,duty\na,b,3,night\nb,c,4,day\n")
    assert load_topology(str(path)).edge_attributes == {0: {"weight": 3}, 1: {"weight": 4}}
