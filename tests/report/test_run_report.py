import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import netqdsg
from netqdsg import Problem
from netqdsg.results.report import links
from netqdsg.results.report.links import EmulatedLinks
from netqdsg.results.report.run_page import write_run_report
from netqdsg.results.report.savings import savings

ROUNDS, MESSAGES = 20, 2 * 4 * 20


def ring_run(runtime="sim", topology="ring:4", **options):
    options = {"bits": 4, "rounds": ROUNDS, "tol": 0} | options
    return netqdsg.solve(Problem.synthetic(10, 4), topology, runtime=runtime, **options)


def savings_of(result):
    return {each.title: each for each in savings(result, links.EmulatedLinks.of(result))}


@pytest.fixture(scope="module")
def over_tcp(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tcp")
    return ring_run("tcp", workers=1, slow=["2=30ms"], out=folder), folder


def test_a_saved_run_has_a_report_that_needs_nothing_else(over_tcp, read_report):
    result, folder = over_tcp
    page = read_report(folder)
    assert "admm at 4 bits ran 20 rounds on 4 nodes" in page.text
    assert "4 links: a real TCP socket each" in page.text
    assert "Slowest nodes Node Links Computing Waiting 2 2" in page.text
    assert f"Between neighbours {result.bytes.links:,} B" in page.text
    assert result.command in page.text
    assert len(page.figures) == 6
    assert all(address.startswith("data:") for address in page.addresses)
    assert not page.has_unspelled_numbers()


def test_the_command_builds_the_same_report_from_the_folder(over_tcp, netqdsg_command):
    report = over_tcp[1] / "report.html"
    first = report.read_bytes()
    report.unlink()
    status, output, _ = netqdsg_command("report", over_tcp[1], "--json")
    assert (status, json.loads(output)) == (0, {"report": str(report)})
    assert report.read_bytes() == first


def test_the_command_says_what_a_folder_lacks(netqdsg_command, tmp_path):
    assert netqdsg_command("report", tmp_path / "absent")[0] == 2
    (tmp_path / "run.json").write_text("{}")
    status, _, notes = netqdsg_command("report", tmp_path)
    assert status == 2
    assert "netqdsg resume" in notes


def test_the_counted_wire_is_the_kernels(over_tcp):
    result = over_tcp[0]
    if result.tcp is None:
        pytest.skip("this kernel does not count")
    wire = savings_of(result)["On the wire"]
    assert wire.sent == result.bytes.wire
    # The rest opens and closes the connections.
    assert 0 < wire.sent - (result.bytes.kernel + 52 * result.tcp.segments) < 0.1 * wire.sent
    assert wire.plain - wire.sent == MESSAGES * 81 - result.bytes.links


def test_float64_figures_are_what_an_unquantized_run_sends():
    link = "rate=1Mbit,header=40,mtu=50"
    saved, plain = savings_of(ring_run(link=link)), ring_run(link=link, method="dsg").bytes
    assert saved["Payload"].plain == plain.payload == 16 * saved["Payload"].sent
    assert saved["Messages"].plain == plain.links
    assert saved["On the emulated wire"].plain == plain.predicted_wire
    assert saved["On the emulated wire"].basis == "predicted"


def test_without_sockets_or_a_model_the_wire_is_an_estimate():
    result = ring_run()
    wire = savings_of(result)["On the wire"]
    assert (wire.basis, wire.plain) == ("estimated", MESSAGES * (81 + 52))
    assert wire.sent == pytest.approx(result.bytes.links + MESSAGES * 52)


def test_the_slow_link_of_a_file_is_found_and_coloured(tmp_path):
    (tmp_path / "net.csv").write_text("source,target,delay\nc,a,1ms\nb,c,70ms\na,b,3ms\n")
    result = ring_run(topology=tmp_path / "net.csv", link="topology")
    emulated = links.EmulatedLinks.of(result)
    slowest = links.slowest_links(result, emulated)
    assert {slowest[0]["sender"], slowest[0]["receiver"]} == {"b", "c"}
    assert [link["predicted_ms"] for link in slowest] == pytest.approx([70, 3, 1])
    values, _ = links.link_colours(result, emulated)
    assert set(result.node[result._topology.edges[values.argmax()]]) == {"b", "c"}


def test_one_node_and_one_round(tmp_path, read_report):
    write_run_report(tmp_path, ring_run(topology="ring:1", rounds=1, link="lte"))
    page = read_report(tmp_path)
    assert "A single node, with no links" in page.text
    assert "What quantization saved" not in page.text
    assert not page.has_unspelled_numbers()


@pytest.mark.filterwarnings("error")
def test_a_diverged_run_from_python_objects(tmp_path, read_report):
    rows = np.random.default_rng(0).normal(size=(30, 4))
    problem = Problem.from_arrays(rows[:, :3], rows[:, 3])
    wild = {"bits": 1, "param": {"consensus_step": 1e200}}
    netqdsg.solve(problem, "ring:5", "admm", runtime="sim", out=tmp_path, **wild)
    page = read_report(tmp_path)
    assert "The run diverged by round" in page.text
    assert "made from Python objects" in page.text
    assert not page.has_unspelled_numbers()


def test_a_failed_run_at_sites_has_only_their_own_objectives(tmp_path, read_report):
    result = ring_run()
    blank = np.full(len(result.records["curve"]["round"]), np.nan)
    curve = result.records["curve"] | dict.fromkeys(("worst_objective", "worst_gap"), blank)
    unknown = dict.fromkeys(("objective", "optimum", "relative_gap"))
    records = result.records | {"curve": curve}
    write_run_report(tmp_path, replace(result, status="failed", records=records, **unknown))
    page = read_report(tmp_path)
    assert "failed after 20 rounds" in page.text
    assert "Sum of the sites' own objectives" in page.figures[0]
    assert not page.has_unspelled_numbers()


def test_the_report_stays_small_for_a_million_rounds_and_many_columns(tmp_path, read_report):
    result, width, noise = ring_run(), 100_000, np.random.default_rng(0)
    rounds = {name: noise.uniform(1, 2, 8192) for name in result.records["rounds"]}
    rounds |= {"round": 128 * np.arange(8192), "rounds": np.full(8192, 128)}
    z = np.zeros((4, width))
    z[:, 77_777] = -5
    large = replace(
        result,
        rounds=128 * 8192,
        dimension=width,
        z=z,
        coefficients={f"c{column}": z[0, column] for column in range(width)},
        records=result.records | {"rounds": rounds},
    )
    assert write_run_report(tmp_path, large).stat().st_size < 300_000
    assert "Range over nodes c77777 -5 " in read_report(tmp_path).text


def test_a_mean_message_of_tree_leaves_out_the_idle_links():
    problem = netqdsg.Problem.from_arrays(*load_diabetes(return_X_y=True))
    options = {"runtime": "sim", "rounds": 40, "tol": 0, "link": "rate=8kbit"}
    result = netqdsg.solve(problem, "ring:5", "tree", **options)
    # A tree of height 2: each of 10 iterations has a message each way on 4 links, at a byte a ms.
    assert result.rounds == 40
    assert EmulatedLinks.of(result).one_way_ms(result) == pytest.approx(result.bytes.links / 80)
