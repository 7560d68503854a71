import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest


class Page(HTMLParser):
    """A report's tags, its visible text, and the text inside its figures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self._pieces = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join("".join(self._pieces).split())
        images = [each.partition(",")[2] for each in self.addresses if "svg" in each[:20]]
        self.figures = [
            " ".join(" ".join(ElementTree.fromstring(base64.b64decode(image)).itertext()).split())
            for image in images
        ]

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        self._pieces.append("" if tag in ("bdi", "i", "code") else " ")

    def handle_data(self, data):
        if self.tags[-1:] != ["style"]:
            self._pieces.append(data)

    def has_unspelled_numbers(self):
        return re.search(r"\b(nan|inf|None)\b", self.text)


@pytest.fixture
def read_report():
    return lambda folder: Page(folder / "report.html")


@pytest.fixture
def netqdsg_command(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, and gives its status, output and notes."""
    from netqdsg.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["netqdsg", *map(str, arguments)])
        status = main._status()
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def no_comparison_plots(monkeypatch):
    """Drawing takes longer than most tests' runs."""
    for name in ("save_plot", "write_comparison_report"):
        monkeypatch.setattr(f"netqdsg.results.report.comparison_files.{name}", lambda *_: None)
