"""Files that claim or swell too much, and files that are simply damaged."""

import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import format as npy

from netqdsg import Problem, solve
from netqdsg.errors import InputError
from netqdsg.inputs import limits
from netqdsg.inputs.tables import load_table
from netqdsg.inputs.tabular import formats
from netqdsg.inputs.text import read_text
from netqdsg.inputs.topologies import load_topology


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("99999999999\n0 1\n", "limit of 2,000,000 nodes"),
        ("%%MatrixMarket matrix coordinate real general\n1000000000 1000000000 1\n1 2 1", "limit"),
        ("%%MatrixMarket matrix array real general\n900000 900000\n1\n", "limit.*links"),
        ("*Vertices 99999999999\n", "limit"),
        ("p edge 99999999999 1\n", "limit"),
        ("graph [ " + "a [ " * 100, "nests deeper"),
        ("<graphml>" + "<a>" * 100, "nests deeper"),
        ('{"nodes": ' + "[" * 100 + "]" * 100 + "}", "nests deeper"),
        ('{"nodes": ' + "[" * 100_000, "nests deeper"),
        ('<!DOCTYPE graphml [<!ENTITY a "text">]><graphml>&a;</graphml>', "entities"),
    ],
    ids=lambda value: value[:20],
)
def test_topologies_past_a_limit(saved, text, message):
    with pytest.raises(InputError, match=message):
        load_topology(saved(text))


@pytest.mark.parametrize("read", [load_table, load_topology, read_text])
def test_a_gzip_that_swells_or_is_cut_short(saved, monkeypatch, read):
    monkeypatch.setattr(limits, "FREE_SWELLING_BYTES", 2**20)
    packed = gzip.compress(b"0,1\n" * 2**19)
    with pytest.raises(InputError, match="unpacks to more than 1 MiB"):
        read(saved(packed))
    with pytest.raises(InputError, match="damaged"):
        read(saved(packed[:100]))


def test_a_file_past_the_limit_on_size(saved, monkeypatch):
    monkeypatch.setattr(formats, "MOST_TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        load_table(saved(b"1,2\n" * 2**19))


def test_an_array_that_claims_more_than_it_holds(saved):
    header = io.BytesIO()
    npy.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 9)}
    )
    with pytest.raises(InputError, match="claims the shape"):
        load_table(saved(header.getvalue()))


def test_too_many_columns(saved):
    with pytest.raises(InputError, match="100,001 columns"):
        load_table(saved("1," * limits.MOST_COLUMNS + "1\n"))


def test_settings_files_are_decoded_like_tables(saved):
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert read_text(saved('a = "größe"\r\n'.encode(encoding))) == 'a = "größe"\n'


PIECES = ["0", "1", "2.5", "3,5", "a", "x", "y", "NA", "source", "target", "#", '"', "{", "}", ":"]
PIECES += [",", ";", " ", "\t", "\n", "\n", "\n1,2\n", "\n1 2 3\n", "[", "]", "-", "é", "graph ["]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_is_read_soundly_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text(text, encoding="utf-8")

    def attempt(read):
        try:
            return read(path)
        except InputError:
            return None

    if table := attempt(load_table):
        assert table.features.shape == (len(table.target), len(table.feature_names))
        assert np.isfinite(table.features).all()
    if topology := attempt(load_topology):
        assert len(set(topology.names)) == topology.size > topology.edges.max(initial=-1)


def test_a_refusal_names_the_limit_that_was_passed():
    many = Problem.from_arrays(np.arange(101.0)[:, None], np.arange(101), loss="logistic")
    for problem, message in (
        (many, "101 different values, past the limit of 100 classes"),
        (Problem.synthetic(5001), "at most 5,000 variables, and there are 5,001"),
        (Problem.synthetic(3), "the synthetic problem has the box"),
    ):
        with pytest.raises(InputError, match=message):
            solve(problem, "ring:3", runtime="sim", method="tree")
