"""`netqdsg compose --peers`, as far as it goes without Docker."""

import csv
import json
import shlex
import sys
from ipaddress import IPv4Address, IPv4Network
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from hosts_stage import certificates
from hosts_tables import cells_found, write_sites

import netqdsg
from netqdsg.api.options import split_options
from netqdsg.cli import compose, container, peer
from netqdsg.cli.options import given


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Folders here stand for the volumes, and only root could give them away.
    monkeypatch.setattr(container, "VOLUMES", "peers")
    monkeypatch.setattr(container, "SCHEMA_FILE", "dealt.json")
    monkeypatch.setattr(container, "_CURRENT", Path("current.json"))
    monkeypatch.setattr(container, "_begin", lambda digest, peers: None)


def _file(line, out="docker-compose.yml"):
    words = ["--peers", "--overwrite", "--out", out, *shlex.split(line)]
    done = CliRunner().invoke(compose.command, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return yaml.load(Path(out).read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def _peers(file):
    return {name: each for name, each in file["services"].items() if name != "setup"}


def _mounts(service):
    return {x["target"]: x["source"] for x in service["volumes"] if isinstance(x, dict)}


def _words(service, name=""):
    """Its arguments as Compose reads them, with the paths that its files have here."""
    assert not any("$" in word.replace("$$", "") for word in service["command"])
    places = {"/own/rows": f"peers/{name}/rows", "/state/schema.json": "dealt.json"}
    places |= _mounts(service)
    return [places.get(word, word).replace("$$", "$") for word in service["command"]]


def _options(service):
    return given(peer.command.make_context("", _words(service)).params)


def _set_up(file):
    for name in _peers(file):
        Path("peers", name).mkdir(parents=True, exist_ok=True)
    container.set_up(["digest", *_words(file["services"]["setup"])], standalone_mode=False)


def _dealt(name):
    with open(f"peers/{name}/rows", newline="") as file:
        return np.array(list(csv.reader(file))[1:], float)[:, 1:]


def _write_star(names, path="net.json"):
    links = [{"source": names[0], "target": other} for other in names[1:]]
    Path(path).write_text(json.dumps({"nodes": [{"id": x} for x in names], "links": links}))


def test_only_neighbours_share_a_network():
    file = _file("--topology grid:5x5")
    peers = _peers(file)
    assert len(file["networks"]) == 40
    assert all(each["internal"] for each in file["networks"].values())
    subnets = {
        name: IPv4Network(each["ipam"]["config"][0]["subnet"])
        for name, each in file["networks"].items()
    }
    assert not any(one.overlaps(other) for one, other in combinations(subnets.values(), 2))
    for number, (name, service) in enumerate(peers.items()):
        beside = {
            f"node-{other}"
            for other in range(25)
            if abs(other // 5 - number // 5) + abs(other % 5 - number % 5) == 1
        }
        hosts = dict(each.split(":") for each in service["extra_hosts"])
        assert hosts.keys() == set(_options(service)["neighbour"]) == beside
        found = {
            other: end["ipv4_address"]
            for other in peers.keys() - {name}
            for link, end in peers[other]["networks"].items()
            if link in service["networks"]
        }
        assert found == hosts
        for link, end in service["networks"].items():
            # Docker takes the first for its gateway.
            assert IPv4Address(end["ipv4_address"]) in list(subnets[link].hosts())[1:]
        assert [x for x in service["volumes"] if x.startswith("node-")] == [f"{name}:/own"]


def test_projects_get_their_own_addresses_and_keep_them():
    def subnets(line, out):
        networks = _file(f"--topology path:3 {line}", out)["networks"]
        return [each["ipam"]["config"][0]["subnet"] for each in networks.values()]

    for name in "abc":
        Path(name).mkdir()
    found = [subnets("", f"{name}/c.yml") for name in "abc"]
    assert len({each[0] for each in found}) > 1
    assert subnets("--l2 1", "a/c.yml") == found[0]
    assert subnets("--subnet 10.9.0.0/28", "c.yml") == ["10.9.0.0/29", "10.9.0.8/29"]


def test_each_peer_gets_its_own_file_and_all_get_the_shared_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_sites(tmp_path, [4, 4, 4])
    _write_star(["site2", "site0", "site1"])
    Path("s.json").write_text('{"target": "outcome", "columns": ["age", "dose"]}')
    Path("peers_coder.py").write_text(
        "from netqdsg.quantize.adaptive import Adaptive\nclass Mine(Adaptive): pass\n"
    )
    file = _file(
        "--topology net.json --data site0.csv --data site1.csv --data site2.csv --schema s.json "
        f"--quantizer peers_coder:Mine --barrier global --on-loss continue --missing x "
        f"{certificates(tmp_path, 'our')}"
    )
    assert not _mounts(file["services"]["setup"])
    for number in range(3):
        service = file["services"][f"node-site{number}"]
        options, mounts = _options(service), _mounts(service)
        expected = {"node": f"site{number}", "data": f"./site{number}.csv", "peers": 3}
        expected |= {"barrier": "global", "on_loss": "continue", "missing": ("x",)}
        expected |= {"schema": "./s.json", "tls_key": "./our.key"}
        assert expected.items() <= options.items()
        assert mounts[options["quantizer"].removesuffix(":Mine")] == "./peers_coder.py"
        assert [each for each in mounts.values() if ".csv" in each] == [options["data"]]


def test_a_node_column_says_who_gets_each_row(tmp_path):
    tables = write_sites(tmp_path, [3, 5, 4])
    _write_star(["2", "0", "1"])
    file = _file("--topology net.json --data all.csv --node-column site")
    assert not any(map(_mounts, _peers(file).values()))
    _set_up(file)
    for number, table in enumerate(tables):
        assert _dealt(f"node-{number}").tolist() == table.tolist()
    assert not cells_found(tables, Path("dealt.json").read_bytes())
    _write_star(["0", "2", "1"])
    with pytest.raises(SystemExit):
        _set_up(file)


def test_rows_are_dealt_in_order_or_by_the_partition(tmp_path):
    rows = np.concatenate(write_sites(tmp_path, [4, 3]))
    for line, expected in (("", rows), ("--partition sorted", rows[np.argsort(rows[:, -1])])):
        _set_up(_file(f"--topology ring:3 --data all.csv --drop site {line}"))
        dealt = [_dealt(f"node-{number}") for number in range(3)]
        assert list(map(len, dealt)) == [3, 2, 2]
        assert np.concatenate(dealt).tolist() == expected.tolist()


def test_names_stay_text():
    names = ["${HOME}", "no", "--help", "a: [b], 'c' \"d\" \\ #e", "é😀", "../x", "*z"]
    _write_star([*names, "é\u200f😀", "y" * 70, "y" * 71], "a: $b.json")
    file = _file("--topology 'a: $b.json'")
    assert list(_peers(file)) == [f"node-{number}" for number in range(10)]
    found = [_options(each)["node"] for each in _peers(file).values()]
    assert found == [*names, "é😀#7", "y" * 52 + "#8", "y" * 52 + "#9"]
    _set_up(file)


def test_a_lone_peer_has_no_network():
    file = _file("--topology path:1")
    assert file["services"]["node-0"]["network_mode"] == "none"
    assert "networks" not in file


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("--workers 2", "--workers does not go with --peers, since each peer is one node"),
        ("--link lte", "emulate nothing"),
        ("--runtime udp", "over TCP"),
        ("--directed", "both ways"),
        ("--target-gap 1e-3", "central optimum"),
        ("--problem a:b", "comes from its rows"),
        ("--weights given", "who is linked"),
        ("--method nonesuch", "There is no method"),
        ("--subnet 10.0.0.0/28", "room for 2 links, and there are 3"),
        ("--subnet 10.0.0.1/24", "host bits set"),
    ],
)
def test_what_peers_cannot_do_is_refused(line, reason):
    with pytest.raises(netqdsg.InputError, match=reason):
        _file(f"--topology ring:3 {line}")
    assert not list(Path().iterdir())


def test_a_config_file_may_serve_run_too():
    Path("c.toml").write_text('topology = "ring:3"\nworkers = 2\nruntime = "sim"\nl2 = 0.5')
    assert _options(_file("--config c.toml")["services"]["node-0"])["l2"] == 0.5


def test_a_run_is_unfinished_until_a_peer_has_a_result():
    Path("run/node-0").mkdir(parents=True)
    assert container._unfinished(Path("run"))
    Path("run/node-0/result.json").write_text("{}")
    assert not container._unfinished(Path("run"))


def _write_awkward_tables():
    random = np.random.default_rng(3)
    with open("awkward.csv", "w", newline="", encoding="cp1252") as file:
        writer = csv.writer(file, delimiter=";")
        writer.writerow(["town", "soil, kind", "2019", "row_weight", "w", "grade"])
        for row in range(60):
            numbers = [f"{each:.2f}".replace(".", ",") for each in random.uniform(1, 9, 3)]
            soil = ["#1", 'é "a"', "NA", "", "7"][row % 5]
            numbers[0] *= row % 11 > 0
            writer.writerow(["ab"[row % 2], soil, *numbers, random.choice(["lo", "mid", "hi"])])
    # Only the first rows have the last index.
    lines = [f"{row % 7} {1 + row % 3}:{row + 1}" + " 5:2" * (row < 4) for row in range(18)]
    Path("rows.svm").write_text("\n".join(lines))
    _write_star(["b", "relay", "a"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "--topology ring:3 --loss logistic --l2 0.1 --seed 4",
        "--topology path:3 --data rows.svm --drop 2 --l2 0.1 --partition shuffled",
        "--topology net.json --data awkward.csv --node-column town --weight-column w --l2 0.1 "
        "--not-missing NA --impute mean --loss logistic --positive lo,hi --no-intercept",
    ],
    ids=["synthetic", "libsvm", "awkward"],
)
def test_peers_fit_what_run_would(stage, monkeypatch, line):
    _write_awkward_tables()
    line += " --tol 1e-9"  # So that the fits can differ only if their problems do.
    file = _file(line)
    _set_up(file)
    options = given(compose.command.make_context("", line.split()).params)
    problem, topology, rest = split_options(options)
    expected = netqdsg.solve(problem, topology, runtime="sim", **rest).to_json()
    # The server that forks the commands would stay in this folder, and pass for a stray.
    monkeypatch.chdir(stage.folder.parent)
    ports, started = {name: stage.reserve_port() for name in _peers(file)}, []
    for name, service in _peers(file).items():
        words = " ".join(_words(service, name))
        for other, port in ports.items():
            words = words.replace(f"--neighbour={other}", f"--neighbour=127.0.0.1:{port}")
        own = f"--listen 127.0.0.1:{ports[name]} --out {name} --result-file {name}/result.json"
        started.append(stage.start(f"peer {own} {words}"))
    for name, command in zip(ports, started, strict=True):
        command.ends(0)
        result = json.loads((stage.folder / name / "result.json").read_text())
        assert result["coefficients"] == pytest.approx(expected["coefficients"], abs=1e-4)
