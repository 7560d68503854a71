"""What a table file, or its user, declares about the cells."""

import gzip
import io
import pickle
import random

import numpy as np
import pandas as pd
import pytest

from netqdsg.errors import InputError
from netqdsg.inputs.tables import load_table
from netqdsg.inputs.tabular import arff
from netqdsg.inputs.tabular.choice import ColumnOptions
from netqdsg.inputs.tabular.columns import ColumnReader
from netqdsg.inputs.tabular.formats import read_cells
from netqdsg.inputs.topologies import load_topology

Y = [2.1, 14.0, 5.9, 18.2, 10.1, 11.9, 14.0, 16.1, 27.9]
REGIONS = ["EU", "NA", "APAC", "NA", "APAC", "EU", "APAC", "EU", "NA"]


def rows(cells):
    return "".join(f"{cell},{x},{y}\n" for x, (cell, y) in enumerate(zip(cells, Y, strict=True), 1))


def weka(kind, body):
    return f"@relation r\n@attribute c {kind}\n@attribute x real\n@attribute y real\n@data\n{body}"


def least_squares(table):
    design = np.column_stack([table.features, np.ones(len(table.target))])
    return np.linalg.lstsq(design, table.target)[1][0]


def reader_of(path, missing=(), **options):
    grid = read_cells(path, options, ColumnOptions(None, (), (), None, ()), list(missing))
    return grid, ColumnReader(grid, grid.names, None, missing)


@pytest.fixture(params=["small", "in blocks"])
def any_size(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(arff, "BLOCK_CHARACTERS", 20)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(
    ("kind", "cells", "optimum"),
    [
        ("{1,2,3}", "123231312", 0.087333333),
        ("{oak,elm}", ["'oak'", "elm", "oak", "elm", '"oak"', "oak", "oak", "oak", "elm"], 0.089),
        ("{'oak, red', elm}", ["elm" if r == "NA" else "'oak, red'" for r in REGIONS], 0.089),
        (r"{'it\'s',NA}", ["NA" if r == "NA" else r"'it\'s'" for r in REGIONS], 0.089),
    ],
)
def test_arff_types_and_quotes_count(saved, kind, cells, optimum):
    path = saved(weka(kind, rows(cells)))
    assert least_squares(load_table(path)) == pytest.approx(optimum)
    assert reader_of(path)[0].categorical == {0}


@pytest.mark.usefixtures("any_size")
def test_arff_comments_gaps_and_spaces(saved):
    body = "007,1,2 % a,b\n% it's a comment\n\n'8 %'  3\t4\n?,5,6\n9,?,7,\n9,8\n"
    grid, reader = reader_of(saved(weka("string", body)))
    assert grid.lines.tolist() == [6, 9, 10, 11, 12]
    codes, levels = reader.read(0)
    assert (codes.tolist(), levels) == ([0, 1, -1, 2, 2], ["007", "8 %", "9"])
    assert np.array_equal(reader.read(2), [2, 4, 6, 7, np.nan], equal_nan=True)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("{a,b}", "a,1,2\nA,3,4\n", "Line 7 has 'A' in 'c', which declares only 'a', 'b'"),
        ("numeric", "a,1,2\nb,3,4\n", "Line 6 has 'a' in 'c', a column of numbers"),
        ("{a,b}", "a,1,2\n'b,3,4\n", "Line 7 has a quote"),
        ("{a,b}", "a,1,2,3\n", "Line 6 has 4 cells for 3"),
        ("{a,b}", "{0 a, 1 5, 2 7}\n", "Line 6 is sparse"),
        ("relational", "a,1,2\n", "Line 2.*declares no type"),
        ("{a,b}", "% none\n", "no rows"),
    ],
)
def test_faulty_arff_gives_the_line(saved, kind, body, message):
    with pytest.raises(InputError, match=message):
        load_table(saved(weka(kind, body)))


@pytest.mark.parametrize(
    ("zero", "form"), [(" $-   ", " ${} "), ("$ -??", "${}"), ("-   €", "{} €")]
)
def test_an_accountants_dash_is_zero(saved, zero, form):
    fees = [0, 12.5, 3, 0, 7.25, 1, 0, 4, 9]
    table = load_table(saved("fee,x,y\n" + rows(form.format(fee) if fee else zero for fee in fees)))
    assert table.features[:, 0].tolist() == fees
    assert least_squares(table) == pytest.approx(150.020637294)


def test_not_missing_keeps_a_name_but_no_number(saved):
    path = saved("region,x,y\n" + rows(REGIONS) + "EU,NA,1\n")
    assert len(load_table(path, node_column="region").target) == 6
    assert load_table(path, node_column="region", not_missing="NA").row_nodes.tolist() == REGIONS
    assert "region=NA" in load_table(path, not_missing="NA, None").feature_names
    reader = reader_of(saved("region,x,y\n" + rows(["NA"] * 9)), not_missing="NA")[1]
    assert reader.read(0).levels == ["NA"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"not_missing": "EU"}, "never taken"),
        ({"not_missing": "NA", "missing": "NA"}, "choose one"),
    ],
)
def test_not_missing_that_can_do_nothing_is_refused(saved, options, message):
    with pytest.raises(InputError, match=message):
        load_table(saved("region,x,y\n" + rows(REGIONS)), **options)


def test_the_spellings_taken_for_missing_are_counted(saved):
    path = saved("a,b,y\nNA,1,1\nNA,-,2\n,NA,3\nNone,-9.0,4\n?,2,5\nEU,,6\n")
    reader = reader_of(path, ["-9"], not_missing="?")[1]
    assert reader.missing_spellings(0) == {"NA": 2}
    reader.read(1)
    assert reader.missing_spellings(1) == {"-": 1, "NA": 1, "-9.0": 1}


def test_a_named_pandas_index_is_used_only_when_asked_for(tmp_path):
    frame = pd.DataFrame({"site": REGIONS, "day": [5, 3, 9] * 3, "x": range(9), "y": Y})
    frame.replace("NA", "US").set_index(["site", "day"]).to_parquet(path := tmp_path / "t.parquet")
    table = load_table(path)
    assert (table.feature_names, table.target_name) == (("x",), "y")
    assert "'site', which is pandas' index" in table.notes[0]
    table = load_table(path, node_column="Site")
    assert (table.target_name, set(table.row_nodes)) == ("y", {"EU", "US", "APAC"})


def test_libsvm_with_a_huge_index_keeps_the_columns_in_use(saved):
    path = saved("".join(f"{n % 2} 1:{n} {4999990 + n % 5}:1\n" for n in range(20)))
    table = load_table(path)
    assert table.feature_names == ("1", *map(str, range(4999990, 4999995)))
    assert table.features[7].tolist() == [7, 0, 0, 1, 0, 0]
    assert "4,999,988 columns with no entry" in table.notes[0]
    chosen = load_table(path, features=["2", 4999991], target=4999995)
    assert (chosen.feature_names, chosen.target_name) == (("2", "4999991"), "label")
    assert chosen.features[:2].tolist() == [[0, 0], [0, 1]]


def stata(version):
    pd.DataFrame({"y": Y}).to_stata(buffer := io.BytesIO(), version=version)
    return buffer.getvalue()


@pytest.mark.parametrize("read", [load_table, load_topology])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (stata(114), "a Stata file"),
        (stata(118), "a Stata file"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1", mtime=0), "an R data file"),
        (b"SQLite format 3\0\x10\0", "an SQLite database"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "a picture"),
        (pickle.dumps([1]), "a pickle"),
        (random.Random(0).randbytes(500), "a binary file"),
        (np.arange(55290, 55300, dtype="<u2").tobytes() + b"a\0" * 40, "a binary file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_binary_file_is_named(saved, read, content, kind):
    with pytest.raises(InputError, match=f"This is {kind}") as caught:
        read(saved(content))
    assert "UTF-8" not in str(caught.value)
