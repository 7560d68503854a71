"""Reading traces, and what `--link` and a topology make of them."""

import gzip
import json
from pathlib import Path

import pytest

from netqdsg import InputError
from netqdsg.emulation.settings import Link, emulated_network
from netqdsg.inputs.config import read_config
from netqdsg.inputs.topologies import load_topology
from netqdsg.inputs.traces import read_trace
from netqdsg.settings import Settings


@pytest.fixture(autouse=True)
def _in_a_folder_with_traces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("12mbit").write_text("1\n")
    Path("delays.csv").write_text("seconds,delay\n0,10ms\n1,30ms\n")


def read(content):
    Path("trace").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_trace(Path("trace"))[0]


def links(spec, topology="path:2", **options):
    network = emulated_network(load_topology(topology), Settings(link=spec, **options))
    return [Link(*row) for row in network.links], network


@pytest.mark.parametrize(
    "content",
    [
        "0\n5\n5\n260\n1025\n",
        "# From a train.\r\n0\r\n 5\r\n\r\n5.0\r\n2.6e2\r\n1025",
        pytest.param(gzip.compress(b"0\n5\n5\n260\n1025\n"), id="gzip"),
        "0\n5\n5\n260\n1025\n".encode("utf-16"),
    ],
)
def test_mahimahis_format(content):
    (name, trace), *others = read(content).items()
    assert (name, others) == ("rate", [])
    assert trace.seconds.tolist() == [0, 0.005, 0.005, 0.26, 1.025]
    assert trace.mean == pytest.approx(5 * 1500 * 8 / 1.025)


@pytest.mark.parametrize(
    "text",
    [
        "seconds,rate,delay\n0,1.5Mbit,20ms\n0.5,0,\n2,64kbit,1s\n",
        "seconds,rate,delay\n0,9Mbit,9s\n0,1.5Mbit,20ms\n0.5,0,20ms\n2,64kbit,1s\n3.5\n",
        "Rate by seconds\n\nDelay (ms);Seconds;rate_kbit\n20;100;1500\n20;100,5;0\n1 s;102;64\n",
        "# seconds rate delay\n0 1.5e6bit 0.02s\n5e-1 0 20ms\n2 64kbps 1000ms\n",
        "seconds,rate,delay,loss\n0,1.5Mbit,20ms,0\n0.5,3Mbit,20ms,100%\n2,64kbit,1s,0%\n",
    ],
)
def test_a_csv(text):
    traces = read(text)
    assert traces["rate"].seconds.tolist() == [0, 0.5, 2, 3.5]
    assert traces["rate"].values.tolist() == [1.5e6, 0, 64e3]
    assert traces["delay"].values.tolist() == [0.02, 0.02, 1]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("1\n7\n5\n", "Line 3: The trace goes back in time, from 7 to 5 ms"),
        ("# c\n\n7\n5\n", "Line 4: The trace goes back in time"),
        ("0\n0\n", "Line 2: The trace ends at 0 ms"),
        ("# only this\n", "never delivers"),
        ("1\n2.5\n", "Line 2, '2.5', does not fit"),
        ("1\n1.000\n", "Line 2, '1.000', does not fit"),
        ("1\n-2\n", "Line 2, '-2', does not fit"),
        ("time,rate\n0,1Mbit\n", "Line 1, .* header has seconds"),
        ("1700000000000\n1700000000001\n", "Line 1: .* over 30 days"),
        ("seconds,rate\n0,1Mbit\n2,1Mbit\n1,1Mbit\n", "Line 4: The trace goes back in time"),
        ("seconds,rate\n0,0\n1,0Mbit\n", "Lines 2 to 3: The trace never delivers"),
        ("seconds,loss\n0,100%\n", "Line 2: The trace never delivers"),
        ("seconds,rate,loss\n0,0,0\n1,1Mbit,1\n", "never delivers"),
        ("seconds,rate\n0,1Mbit\n0,0\n", "never delivers"),
        ("seconds,rate\n", "never delivers"),
        ("seconds,rate\n0,1Mbit\n0\n", "Line 3: The trace ends as it begins"),
        ("seconds,rate\n0,12\n", r"Line 2: rate=12 cannot be used.*'rate \(Mbit\)'"),
        ("seconds,rate\n0,1MBps\n", "Line 2: rate=1MBps cannot be used"),
        ("seconds,loss\n0,0\n1,101%\n", "Line 3: loss=101% is out of range"),
        ("seconds,delay\n0,-1ms\n", "Line 2: delay=-1ms cannot be used"),
        ("seconds,delay,rate\n0,,1Mbit\n", "Line 2: The first row has no delay"),
        ("seconds,delay\nnan,1ms\n", "Line 2: The seconds are 'nan'"),
        ("seconds,delay\n0,1,5ms\n", "Line 2 has more cells"),
        ("seconds,delay,delay (ms)\n0,1ms,1\n", "Line 1 has two columns 'delay'"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(text, error):
    with pytest.raises(InputError, match=f"^trace: .*{error}"):
        read(text)


def test_a_trace_replaces_a_presets_setting_and_keeps_the_rest():
    (link,), _ = links("lte,trace=12mbit,loss=1%")
    assert link == Link(0.035, 0.01, 12e6, 0.01, 52, rate_trace=1)
    (link,), _ = links("trace=12mbit,trace=delays.csv")
    assert link == Link(0.02, rate=12e6, rate_trace=1, delay_trace=2)


@pytest.mark.parametrize(
    ("spec", "error"),
    [
        ("trace=12mbit,rate=1Mbit", "gives the rate, and so does another"),
        ("delay=5ms,trace=delays.csv", "gives the delay, and so does another"),
        ("lora,trace=12mbit", "radio"),
        ("trace=delays.csv,broadcast", "radio"),
        ("trace=12mbit,lte", "put it first"),
        ("trace=", "names no file"),
        ("trace=12mbi", "no such file: did you mean '12mbit'"),
    ],
)
def test_a_spec_that_cannot_hold(spec, error):
    with pytest.raises(InputError, match=error):
        links(spec)


def test_notes_on_an_unused_column_and_a_deadline_inside_an_outage():
    Path("t.csv").write_text("seconds,rate,latency\n0,1Mbit,3\n4,0,3\n")
    unused, deadline = links("trace=t.csv", round_timeout=3.9)[1].notes
    assert "'latency'" in unused
    assert "delivers nothing for 4" in deadline
    assert links("trace=t.csv", round_timeout=4.1)[1].notes == (unused,)


def test_a_links_own_trace_lies_beside_the_topology_and_wins():
    Path("a, b").mkdir()
    Path("a, b/007").write_text("2\n")
    own = [{"trace": "007"}, {"link": "wan,trace=007"}, {"delay": "5ms"}, {"rate": "1Mbit"}, {}]
    edges = [{"source": k, "target": k + 1, **each} for k, each in enumerate(own)]
    nodes = [{"id": k} for k in range(6)]
    Path("a, b/net.json").write_text(json.dumps({"nodes": nodes, "edges": edges}))
    found, network = links("trace=12mbit,trace=delays.csv", "a, b/net.json")
    assert [(each.rate, each.rate_trace, each.delay_trace) for each in found] == [
        (6e6, 3, 2),
        (6e6, 3, 0),
        (12e6, 1, 0),
        (1e6, 0, 2),
        (12e6, 1, 2),
    ]
    assert [each is None for each in network.traces_of(network.links[3:4])] == [True, False, True]


def test_a_config_files_trace_lies_beside_it():
    Path("far").mkdir()
    Path("far/own").write_text("1\n")
    Path("far/c.toml").write_text('link = ["lte, trace=own", "trace=12mbit", "lan, loss=0"]')
    found = read_config("far/c.toml", ["link"])["link"]
    assert found == ["lte,trace=far/own", "trace=12mbit", "lan, loss=0"]
