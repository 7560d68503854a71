"""Undisturbed fits among peers, on real sockets, against pooled fits and `sim`."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hosts_stage import certificates
from hosts_tables import cells_found
from peers_group import COLUMNS, Group, fit, least_squares, make_rows, write_parts
from sklearn.linear_model import LogisticRegression

import netqdsg
from netqdsg.drivers.peer.egress import PEER_KINDS
from netqdsg.drivers.transport.connection import Connection
from netqdsg.results.model_file import read_model

ROWS = make_rows(120)


def in_sim(folder, spec, nodes, model=None, **options):
    files = [folder / f"{node}.csv" for node in range(nodes)]
    problem = netqdsg.Problem.from_table(files, **model or {})
    return netqdsg.solve(problem, spec, runtime="sim", **options)


def audited(folder, nodes):
    return {node: {"audit": str(folder / f"{node}.jsonl")} for node in range(nodes)}


def audit_log(folder, node):
    return list(map(json.loads, (folder / f"{node}.jsonl").read_text().splitlines()))


def test_every_peer_ends_with_the_pooled_model(tmp_path):
    write_parts(tmp_path, ROWS, 5)
    first = fit(tmp_path, "ring:5")
    assert first.coefficients == pytest.approx(least_squares(ROWS), rel=1e-7)
    result = first.result
    assert (result.status, result.nodes, result.edges, result.rows) == ("converged", 5, 5, 120)
    misses = ROWS[:, -1] - ROWS[:, :-1] @ first.coefficients[:-1] - first.coefficients[-1]
    assert result.objective == pytest.approx(misses @ misses)
    assert result.r2 == pytest.approx(1 - misses.var() / ROWS[:, -1].var())
    for node in range(5):
        saved = read_model(tmp_path / f"state{node}" / "model.json")
        assert saved.converged
        assert saved.coefficients.tolist() == first.coefficients.tolist()


def test_a_classifier_where_control_and_the_fit_follow_different_trees(tmp_path):
    rows = make_rows(270, labels=True)
    write_parts(tmp_path, rows[np.argsort(rows[:, -1], kind="stable")], 9)
    first = fit(tmp_path, "grid:3x3", loss="logistic", l2=1.0)
    pooled = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(rows[:, :-1], rows[:, -1])
    expected = np.append(pooled.coef_, pooled.intercept_)
    assert np.linalg.norm(first.coefficients - expected) < 1e-4 * np.linalg.norm(expected)
    assert first.result.accuracy == pytest.approx(pooled.score(rows[:, :-1], rows[:, -1]))
    assert first.part.leader == "4"


@pytest.mark.parametrize(
    "options",
    [
        {"method": "qdsg", "bits": 4},
        pytest.param({"method": "qdsg", "bits": 4, "barrier": "global"}, marks=pytest.mark.slow),
        pytest.param({"method": "qdsg", "varying": "matching"}, marks=pytest.mark.slow),
        pytest.param({"method": "admm", "checkpoint_seconds": 0.001}, marks=pytest.mark.slow),
        pytest.param({"method": "edge-admm", "barrier": "global"}, marks=pytest.mark.slow),
        pytest.param({"method": "nids", "weights": "metropolis"}, marks=pytest.mark.slow),
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_the_bits_are_those_of_sim(tmp_path, options):
    write_parts(tmp_path, ROWS, 4)
    first = fit(tmp_path, "ring:4", rounds=60, **options)
    simulated = in_sim(tmp_path, "ring:4", 4, rounds=60, **options)
    assert first.result.coefficients == simulated.coefficients
    assert first.result.rounds == simulated.rounds
    assert first.result.bytes.links == simulated.bytes.links
    assert first.result.bytes.payload == simulated.bytes.payload


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"barrier": "none"},
        {"barrier": "global"},
        {"barrier": "global", "mask": True},
        {"checkpoint_seconds": 0.001},
        {"checkpoint_seconds": 0.001, "mask": True, "standard_errors": True},
        {"checkpoint_seconds": 0.001, "tol": 0.0, "rounds": 333},
        {"method": "tree", "bits": 4},
        {"standardize": False},
        {"varying": "drop=30%"},
    ],
    ids=lambda options: "-".join(options),
)
def test_other_ways_reach_the_same_answer(tmp_path, options):
    write_parts(tmp_path, ROWS, 6)
    first = fit(tmp_path, "grid:2x3", **options)
    assert first.coefficients == pytest.approx(least_squares(ROWS), rel=2e-2)
    assert first.result.objective == pytest.approx(
        in_sim(tmp_path, "grid:2x3", 6).optimum, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "qdsg"])
def test_planned_events(tmp_path, method):
    parts = write_parts(tmp_path, ROWS, 4)
    events = tmp_path / "events.csv"
    events.write_text("round,event,node,peer\n8,down,1,2\n16,up,1,2\n24,leave,0,\n")
    options = {"events": str(events), "method": method, "rounds": 300}
    first = fit(tmp_path, "ring:4", **options)
    assert first.result.present == ["1", "2", "3"]
    if method == "qdsg":
        assert first.result.coefficients == in_sim(tmp_path, "ring:4", 4, **options).coefficients
    else:
        assert first.coefficients == pytest.approx(least_squares(np.vstack(parts[1:])), rel=1e-5)


def test_categories_gaps_held_out_rows_and_standard_errors(tmp_path):
    for node, part in enumerate(np.array_split(ROWS, 4)):
        lines = [
            f"{'xyz'[row % (2 + (node == 2))]},{'' if row == 3 else a},{b},{c},{y}"
            for row, (a, b, c, y) in enumerate(part.tolist())
        ]
        (tmp_path / f"{node}.csv").write_text("\n".join([f"ward,{COLUMNS}", *lines]))
    options = {"test_fraction": 0.2, "standard_errors": True}
    result = fit(tmp_path, "path:4", impute="mean", **options).result
    pooled = in_sim(tmp_path, "path:4", 4, {"impute": "mean"}, **options)
    assert result.coefficients == pytest.approx(pooled.coefficients, rel=1e-6)
    assert result.standard_errors == pytest.approx(pooled.standard_errors, rel=1e-6)
    assert result.test.r2 == pytest.approx(pooled.test.r2)
    assert result.test.nodes["2"] == pytest.approx(pooled.test.nodes["2"])


def test_one_peer_alone(tmp_path):
    write_parts(tmp_path, ROWS, 1)
    assert fit(tmp_path, "path:1").coefficients == pytest.approx(least_squares(ROWS))


def test_masks_and_a_policy_leave_only_masked_sums(tmp_path):
    write_parts(tmp_path, ROWS, 4)
    policy = tmp_path / "policy.toml"
    policy.write_text('format = 1\ncolumns = ["a", "b", "c", "y"]\nrequire-mask = true\n')
    first = fit(tmp_path, "path:4", mask=True, policy=str(policy), own=audited(tmp_path, 4))
    assert first.result.masked
    assert first.coefficients == pytest.approx(least_squares(ROWS), rel=1e-6)
    kinds = {line["kind"] for node in range(4) for line in audit_log(tmp_path, node)}
    assert "masked-sum" in kinds
    assert not kinds & {"column-sums", "means-and-spreads", "objective-summary", "loss-and-scores"}


@pytest.mark.parametrize("tls", [False, True])
def test_the_audit_log_and_the_result_count_what_the_sockets_were_given(tmp_path, monkeypatch, tls):
    parts, written = write_parts(tmp_path, ROWS, 4), []
    made = Connection.connection_made

    class Counting:
        def __init__(self, transport):
            self._transport = transport

        def __getattr__(self, name):
            return getattr(self._transport, name)

        def write(self, data):
            written.append(bytes(data))
            self._transport.write(data)

    def connection_made(self, transport):
        made(self, Counting(transport) if transport.get_extra_info("socket") else transport)

    monkeypatch.setattr(Connection, "connection_made", connection_made)
    certificates(tmp_path, "own")
    options = {f"tls_{x}": str(tmp_path / f"own.{x}") for x in ("cert", "key", "ca") if tls}
    sent = fit(tmp_path, "ring:4", own=audited(tmp_path, 4), **options).result.bytes
    logged = Counter()
    for line in (line for node in range(4) for line in audit_log(tmp_path, node)):
        logged[line["kind"]] += line["bytes"]
    assert logged.total() == sum(map(len, written))
    assert not logged["progress-report"]
    assert bool(sent.control_parts["tls"]) == tls
    assert not cells_found(parts, b"".join(written))
    # All but the result's own trip, and the words that it has arrived.
    uncounted = logged.total() - sent.links - sent.control
    assert (
        0.8 * logged["result"] <= uncounted <= logged["result"] + logged["status"] + 20 + 200 * tls
    )


def test_the_manual_lists_the_kinds_that_a_peer_adds():
    page = (Path(__file__).parents[2] / "docs/peers.md").read_text("utf-8")
    table = page.partition("| Kind in the log |")[2].partition("\n\n")[0]
    listed = set(re.findall(r"^\| `([a-z-]+)` \|", table, re.MULTILINE))
    assert listed == set(PEER_KINDS.values()) - {"status", "heartbeat", "link-message"}


def test_both_ends_may_name_a_link_and_a_peer_its_own_address(tmp_path):
    write_parts(tmp_path, ROWS, 3)
    group = Group(tmp_path, "complete:3")
    everyone = tuple(f"localhost:{port}" for port in group.ports)
    for member in group.run(neighbour=everyone):
        assert member.result.edges == 3
        assert member.coefficients == pytest.approx(least_squares(ROWS), rel=1e-7)


@pytest.mark.slow
def test_the_busiest_of_50_peers_has_at_most_twice_the_control_of_8(tmp_path):
    random, busiest = np.random.default_rng(1), []
    rows = random.normal(size=(2000, 31)).round(3)
    for spec, nodes in (("grid:2x4", 8), ("grid:5x10", 50)):
        write_parts(tmp_path, rows, nodes, ",".join(f"column {n}" for n in range(31)))
        members = Group(tmp_path, spec).run()
        assert members[-1].coefficients == pytest.approx(least_squares(rows), abs=1e-6)
        busiest.append(max(member.part.control_bytes for member in members))
    assert busiest[1] <= 2 * busiest[0]
