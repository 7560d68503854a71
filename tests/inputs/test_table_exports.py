"""Files as loggers, R, Weka and spreadsheets save them. The optima were worked out with numpy."""

import csv
import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hosts_threads import fit_at_sites

from netqdsg import InputError, Problem, solve
from netqdsg.inputs.numbers import any_number
from netqdsg.inputs.tables import load_table
from netqdsg.inputs.tabular import arff, delimited

EXPORTS = Path(__file__).parent / "exports"
LOGGER = {"target": "humidity", "features": ["temp"]}
CASES = [
    ("hash_column_empty_last.csv", LOGGER, 12, 32.4099),
    ("hash_column_events.csv", LOGGER, 12, 21.4062),
    ("hash_column_events.csv", LOGGER | {"header": 2}, 12, 21.4062),
    ("r_reordered_rows.txt", {}, 12, 2.2488),
    ("r_reordered_rows.txt", {"target": "score"}, 12, 2.2488),
    ("r_reordered_rows.csv", {"target": "score"}, 12, 2.2488),
    ("accounting_zero_tab.csv", {"target": "orders"}, 12, 3.1002),
    ("late_thousands.csv", {"target": "cost"}, 3000, 27193.88),
    ("late_millions.csv", {"target": "permits"}, 260, 891726.98),
    ("counter_then_time.csv", LOGGER, 12, 21.4062),
    ("notes_beside_first_rows.csv", LOGGER, 40, 156.5320),
    ("merged_sites.xlsx", {"target": "score", "node_column": "site"}, 12, 13.3273),
    ("comment_braces.arff", {"target": "hours"}, 12, 1.6972),
    ("quoted_question_mark.arff", {"target": "score"}, 12, 0.6182),
]


def rows_and_optimum(table):
    design = np.column_stack([table.features, np.ones(len(table.target))])
    return len(design), pytest.approx(np.linalg.lstsq(design, table.target)[1][0], 1e-6, 6e-5)


def respelled(name, separator):
    text = io.StringIO()
    rows = csv.reader((EXPORTS / name).read_text().splitlines())
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


def columns(table):
    return dict(zip(table.feature_names, table.features.T.tolist(), strict=True)) | {
        table.target_name: table.target.tolist()
    }


@pytest.mark.parametrize(("name", "options", "rows", "optimum"), CASES)
@pytest.mark.parametrize("block", [2**21, 100])
def test_each_export_gives_its_optimum(monkeypatch, name, options, rows, optimum, block):
    for module in (delimited, arff):
        monkeypatch.setattr(module, "BLOCK_CHARACTERS", block * (1 + rows // 100))
    assert rows_and_optimum(load_table(EXPORTS / name, **options)) == (rows, optimum)


@pytest.mark.parametrize(
    ("name", "options", "rows", "optimum"), [each for each in CASES if each[0].endswith("csv")]
)
@pytest.mark.parametrize(("separator", "encoding"), [(";", "cp1252"), ("\t", "utf-16")])
def test_so_does_it_with_other_separators(saved, name, options, rows, optimum, separator, encoding):
    path = saved(respelled(name, separator).encode(encoding))
    assert rows_and_optimum(load_table(path, **options)) == (rows, optimum)


@pytest.mark.parametrize(
    "text",
    [
        "#,a,b,event\nA1,1.5,7,\nA2,2.5,9,\nA3,4.5,8,\n",
        "#,a,b,event\n1,1.5,7\n2,2.5,9,opened\n3,4.5,8\n",
        "n,a,b,event\n1,1.5,7\n2,2.5,9,opened\n3,4.5,8\n",
        "# a,b,event,note\n1.5,7,,\n2.5,9,,\n4.5,8,,\n",
        "#\ta\tb\n1.5\t7\t\n2.5\t9\t\n4.5\t8\t\n",
        "#,a,b\n1.5,7\n2.5,9\n4.5,8\n",
        '"a" "b"\n"140" 1.5 7\n"7" 2.5 9\n"7.1" 4.5 8\n',
        '"a","b","c"\n"90",1.5,7,\n"7",2.5,9,\n"12",4.5,8,\n',
        "a,b,\n3,1.5,7,\n1,2.5,9,\n2,4.5,8,\n",
        "a\tb\n3\t1.5\t7\n1\t2.5\t9\n2\t4.5\t8\n",
        "n,a,b\n1,1.5,7,Logger 4\n2,2.5,9,,Battery,3.1\n3,4.5,8\n",
        "t,a,b\n20240301 10:30,1.5,7\n20240301 11:30,2.5,9\n20240301 12:30,4.5,8\n",
        "n t a b\n1 10:30 1.5 7\n2 11:30 2.5 9\n3 12:30 4.5 8\n",
    ],
)
def test_names_stay_over_their_columns(saved, text):
    table = load_table(saved(text), target="b", features=["a"])
    assert columns(table) == {"a": [1.5, 2.5, 4.5], "b": [7, 9, 8]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#,a,b,event\n1,1.5,7\n2,2.5,9\n3,4.5,8\n", "has 4 names, but the rows have 3"),
        ("id,a,b\n1,1.5,7,0\n2,2.5,9,1\n3,4.5,8,1\n", "has 3 names"),
        ("a,b\n900,1.5,7\n35,2.5,9\n410,4.5,8\n", "names the rows, add --header 1"),
        ("a,b\n1,7\n2,9\n3,8\n4,200,6\n", "Line 5 has 3 cells"),
        ("a,b,c\n1,7,red\n2,9,blue\n3,8,red\n4,200,6,red\n", "Line 5 has 4 cells"),
        ("a,b,c\n1,7,red\n2,9,blue\n3,8,red\n4,6,dark, red\n", "Line 5 has 4 cells"),
    ],
)
def test_where_names_may_have_shifted_the_file_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        load_table(saved(text), target="b", features=["a"])


def test_row_names_beside_an_empty_last_column_are_doubted_and_the_remedy_works(saved):
    """R writes this, and so does a program that ends each row with a separator."""
    text = "a,b,c\n1,1.5,7,\n2,2.5,9,\n3,4.5,8,\n"
    assert "put a separator before the header" in load_table(saved(text)).notes[0]
    mended = load_table(saved("," + text), target="b", features=["a"])
    assert columns(mended) == {"a": [1.5, 2.5, 4.5], "b": [7, 9, 8]}
    for plain in (text.replace("a,", "id,"), text.replace("3,", "1,"), text.replace(",\n", "\n")):
        assert not any("row names" in note for note in load_table(saved(plain)).notes)


def test_row_names_and_notes_are_left_out_and_that_is_said(saved):
    for path in (EXPORTS / "r_reordered_rows.txt", saved("dose,age,score\n" + "\n".join(
        f'"{name}",{x},{x * x},{x % 3}' for x, name in enumerate(["90", "7", "7.1", "12"])
    ))):  # fmt: skip
        table = load_table(path)
        assert list(table.feature_names) == ["dose", "age"]
        assert "taken for the rows' names" in table.notes[0]
    assert "R's row names" in load_table(saved("a,b,\n3,1.5,7\n1,2.5,9\n2,4.5,8\n")).notes[0]
    table = load_table(saved('"","a","b"\n"7",1,2\n"7.1",1,2\n"3",4,5\n'))
    assert list(table.feature_names) == ["a"]
    for pad in ("", ",,"):
        table = load_table(
            saved(f"a,b,,About\n1,7,,Model 4\n2,9{pad}\n3,8{pad}\n4,6{pad}\n5,1{pad}\n")
        )
        assert columns(table) == {"a": [1, 2, 3, 4, 5], "b": [7, 9, 8, 6, 1]}
    assert "beside the table" in load_table(EXPORTS / "notes_beside_first_rows.csv").notes[0]


@pytest.mark.parametrize("separator", ",;\t")
def test_an_unused_column_does_not_settle_the_decimal_mark(saved, separator):
    path = saved(respelled("choice_list_thousands.csv", separator))
    options = {"target": "orders", "features": ["visits"]}
    with pytest.raises(InputError, match="--decimal"):
        load_table(path, **options)
    assert rows_and_optimum(load_table(path, decimal="point", **options)) == (12, 85.2058)


@pytest.mark.parametrize("separator", ";\t")
def test_a_late_decimal_comma_makes_thousands_of_points(saved, separator):
    text = "a;b\n" + "1.250;3\n" * 400 + "2.500;0,5\n"
    assert set(load_table(saved(text.replace(";", separator))).features[:, 0]) == {1250, 2500}


def test_marks_that_differ_late_settle_nothing(saved):
    with pytest.raises(InputError, match="--decimal"):
        load_table(saved("a;b;c\n" + "1,250;0,5;3\n" * 400 + "2,500;1,5;0.5\n"))


@pytest.mark.parametrize("space", ["\t", "   ", "\xa0", "\u2003", "\u3000", " \u202f"])
def test_any_white_space_may_follow_a_currency_sign(space):
    cells = ["US$_1,200.50", "$_-", "-€_3", "$_(1,200.50)", "(£_4)", "7,5_€"]
    values = [any_number(cell.replace("_", space)) for cell in cells]
    assert values == [1200.5, 0, -3, -1200.5, -4, 7.5]


def test_a_merged_cell_counts_for_its_rows_and_makes_none(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Trial"], ["site", "Weight", None], [None, "before", "after"]]
    rows += [["north", 1, 5], [None, None, 6], ["south", 3, 7], [], [None, 4, 9]]
    for row in rows:
        book.active.append(row)
    for cells in ("A1:C1", "A2:A3", "B2:C2", "A4:A5", "B4:B5", "A6:A8", "B6:B7", "C6:C7"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    table = load_table(tmp_path / "book.xlsx", node_column="site")
    assert columns(table) == {"before": [1, 1, 3, 4], "after": [5, 6, 7, 9]}
    assert table.row_nodes.tolist() == ["north", "north", "south", "south"]


def test_in_arff_only_a_bare_question_mark_is_missing(saved):
    head = "@relation r\n@attribute c {o'k,'}','?'} % isn't {1}\n@attribute y real\n@data\n"
    table = load_table(saved(head + "o'k,1 % {2}\n'?',2\n?,3\n'}',4\n'?',5\n"))
    assert table.target.tolist() == [1, 2, 4, 5]
    assert table.schema.categories == {"c": ["?", "o'k", "}"]}


def test_codes_with_and_without_a_point_are_one_category(saved):
    files = [saved((EXPORTS / f"code_site_{x}.csv").read_text(), f"{x}.csv") for x in "ab"]
    whole = saved(files[0].read_text() + files[1].read_text().partition("\n")[2])
    options = {"target": "score", "categorical": "ward"}
    results = [solve(Problem.from_table(x, **options), runtime="sim") for x in (files, whole)]
    for result in (*results, fit_at_sites(files, **options)[0]):
        assert list(result.coefficients) == ["ward=2", "ward=3", "dose", "intercept"]
        assert (result.rows, result.objective) == (18, pytest.approx(1.7406, abs=1e-4))
    # Labels that are read as text are not merged across sites, and must not become six classes.
    with pytest.raises(InputError, match="spell one class as '1' and as '1"):
        fit_at_sites(files, target="ward", categorical="ward", loss="logistic", l2=1)


def test_a_total_is_skipped_wherever_its_label_stands_but_a_group_of_that_name_is_not(saved):
    text = "a,b,sex\n1,7,f\n2,9,m\n3,8,f\n4,6,m\n"
    assert len(load_table(saved(text + "10,30,Total\n"), target="b").target) == 4
    assert len(load_table(saved(text + "5,3,Total\n6,2,Total\n"), target="b").target) == 6


def test_a_row_that_starts_with_a_hash_is_kept_among_labels_and_noted_among_numbers(tmp_path):
    file = tmp_path / "table.csv"

    def loaded(firsts, **options):
        lines = (f"{first},{n / 2},{n % 7}" for n, first in enumerate(firsts * 5))
        file.write_text("\n".join(["soil,x,y", *lines]))
        return load_table(file, **options)

    assert len(loaded(["7", "#1", "a", "8"], categorical="soil").target) == 20
    table = loaded(["7", "#1", "9", "8"])
    assert len(table.target) == 15
    assert "Skipped 5 rows marked as a comment, first on line 3." in table.notes
