import csv
import json

import pandas
import pytest

import netqdsg

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["<script>", "$x$", "[red]", "=1+1", "$\\oops{$", "東京", "हिन्दी"]


def formulas_in(folder):
    tables = (file.read_text(encoding="utf-8").splitlines() for file in folder.glob("*.csv"))
    cells = (cell for lines in tables for row in csv.reader(lines) for cell in row)
    return [cell for cell in cells if cell.startswith("=")]


def test_node_and_column_names(netqdsg_command, read_report, tmp_path):
    rows = [[*NAMES, "site", "y"]]
    rows += [[*(n**power % 11 for power in range(1, 8)), NAMES[n % 7], n % 5] for n in range(28)]
    with open(tmp_path / "table.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    options = ["--node-column", "site", "--runtime", "actors", "--rounds", 8, "--out", "run"]
    options += ["--timeline", "--slow", "<script>=40ms"]
    status, output, _ = netqdsg_command("run", "--data", "table.csv", *options)
    folder = tmp_path / "run"
    page = read_report(folder)
    assert status == 0
    assert "script" not in page.tags
    for name in NAMES:
        assert name in output
        assert name in page.text.partition("Slowest nodes")[2].partition("Exact totals")[0]
        assert name in page.text.partition("Range over nodes")[2]
        assert name in page.figures[3]
        assert name in page.figures[-1]
    assert "node <script> held the others up most" in output
    assert "Node <script> held the others up most" in page.text
    assert "Measured times of rounds 2 to 5" in page.text
    events = json.loads((folder / "timeline.json").read_text())["traceEvents"]
    tracks = {each["args"]["name"] for each in events if each["name"] == "thread_name"}
    assert tracks == {f"node {name}" for name in NAMES}
    assert set(netqdsg.load(folder).records["messages"]["sender"]) == set(NAMES)
    assert not formulas_in(folder)
    assert "'=1+1" in set(pandas.read_csv(folder / "links.csv")["sender"])
    assert sorted(netqdsg.load(folder).records["nodes"]["node"]) == sorted(NAMES)


@pytest.mark.slow
def test_topology_names_in_a_comparison(netqdsg_command, read_report, tmp_path):
    files = ["=1+1 $x$ [red] 東京.edges", "_$^$ &amp;.edges"]
    for file in files:
        (tmp_path / file).write_text("a b\nb c\n")
    options = [word for file in files for word in ("--topology", file)]
    status, output, _ = netqdsg_command("compare", *options, "--rounds", 5, "--out", "out")
    folder = tmp_path / "out"
    assert status == 0
    for file in files:
        assert file in output
        assert file in read_report(folder).text
    assert not formulas_in(folder)
