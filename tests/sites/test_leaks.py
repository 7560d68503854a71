"""No table option of the coordinator's fetches text that a site keeps."""

import hashlib
import json
import logging
from itertools import combinations

import pandas as pd
import pytest
from hosts_relay import relayed_worker
from hosts_threads import fit_at_sites
from marked_tables import HEADER, MARK, RARE, interview, leaked, marked_rows, site_of, write_marked

from netqdsg import InputError, RunError
from netqdsg.cli.options import TABLE
from netqdsg.inputs.schema.statements import Selection
from netqdsg.inputs.site.policy import Policy
from netqdsg.problem.model import Model
from netqdsg.protocol import messages as m

POLICY = Policy([name for name in HEADER if name != "secret"])
SCHEMAS = {
    "ids.json": {"columns": ["age", "patient"], "categories": {"patient": ["a", "b"]}},
    "dropped.json": {"columns": ["age", "secret"], "categories": {"secret": ["a", "b"]}},
    "few.json": {"columns": ["age", "ward"], "categories": {"ward": ["east"]}},
    "faulty.json": {"columns": ["age", "lab"]},
}
# A value that a cell has is a guess at it, such as 'east' and 0.5 in the first row.
TRIED = {
    "data": ["site0.csv"],
    "target": ["patient", "number", "secret", "1", "6", "lab", "dose", "kind", "east", "0.5", "b"],
    "features": ["patient", "age,secret", "age,lab", "age,dose", "kind", "age,6", "secre"],
    "drop": ["outcome", "2,3,4,5,7,8,9,10", "east"],
    "node_column": ["patient"],
    "missing": [["east"], ["0", "1", "2", "3"], ["age"], ["#"]],
    "impute": ["mean"],
    "positive": ["1", "a", ">0"],
    "weight_column": ["lab", "patient", "secret", "number"],
    "schema": list(SCHEMAS),
    "encoding": ["utf-16", "cp037", "latin-1"],
    "separator": ["space", "-", "q", ";", ","],
    "decimal": ["comma"],
    "header": ["1", "2", "3", "7", "12", "13", "34", "none"],
    "sheet": ["1", "2", "other"],
    "categorical": ["patient", "number", "secret", "dose", "kind", "1,2,6"],
    "not_missing": ["NA"],
}


def _own(file, policy):
    return ({} if policy else {"drop": "secret"}) | (
        {"sheet": "1"} if file.suffix != ".csv" else {}
    )


def test_every_table_option_is_tried():
    assert TRIED.keys() == TABLE.keys()


@pytest.mark.parametrize(
    "policy", [None, pytest.param(POLICY, marks=pytest.mark.slow)], ids=["no policy", "policy"]
)
@pytest.mark.parametrize("name", TRIED)
def test_no_option_brings_marked_text_into_a_packet_a_model_or_an_error(tmp_path, name, policy):
    suffix = ".xlsx" if name == "sheet" else ".csv"
    files = [write_marked(tmp_path, site, suffix) for site in range(2)]
    own = [_own(file, policy) for file in files]
    for value in TRIED[name]:
        # The faulty cell would end most fits early. `interview` leaves it in.
        options = {"drop": "lab", "loss": "logistic", "l2": 1, "rounds": 4, name: value}
        if name in ("schema", "features", "weight_column") or value == "lab":
            del options["drop"]
        if name == "schema":
            schema = SCHEMAS[value] | {"target": "outcome", "classes": ["0", "1"]}
            (tmp_path / value).write_text(json.dumps(schema))
            options["schema"] = tmp_path / value
        streams = []
        try:
            schema = fit_at_sites(files, own, [policy] * 2, streams, **options)[1][0].schema
            seen = repr([schema.columns, schema.categories, schema.classes])
        except (InputError, RunError) as error:
            seen = str(error)
        seen = seen.replace(str(tmp_path), "").encode() + b"".join(streams)
        assert streams or name in ("data", "node_column")
        assert leaked(seen) == [], value
        assert not (policy and RARE.encode() in seen), value


def _assert_keeps_all(site, options, policy):
    guesses = {
        int.from_bytes(hashlib.blake2b(str(cell).encode(), digest_size=3).digest())
        for row in marked_rows(0)
        for cell in (*row[:2], row[5], row[7], *[RARE] * bool(policy))
    }
    for reply in interview(site, options):
        sent = m.encode(reply)
        assert leaked(sent) == [], options
        assert not (policy and (RARE.encode() in sent or b"secret" in sent)), options
        if isinstance(reply, m.Hashes):
            assert not guesses.intersection(x for each in reply.by_column.values() for x in each)


def _options():
    passed_on = TRIED.keys() - {"data", "schema"}
    return [{name: value} for name in sorted(passed_on) for value in TRIED[name]]


@pytest.mark.parametrize("policy", [None, POLICY], ids=["no policy", "policy"])
@pytest.mark.parametrize("suffix", [".csv", pytest.param(".xlsx", marks=pytest.mark.slow)])
def test_forged_questions_get_no_marked_text(tmp_path, suffix, policy):
    file = write_marked(tmp_path, 0, suffix)
    site = site_of(file, policy, **_own(file, policy))
    for options in [{}, *_options()]:
        _assert_keeps_all(site, options, policy)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, POLICY], ids=["no policy", "policy"])
def test_nor_do_any_two_options_together(tmp_path, policy):
    file = write_marked(tmp_path, 0)
    site = site_of(file, policy, **_own(file, policy))
    for first, second in combinations(_options(), 2):
        if first.keys() != second.keys():
            _assert_keeps_all(site, first | second, policy)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [False, True])
@pytest.mark.parametrize(
    ("line", "status", "saying"),
    [
        ("--drop lab,kind", 0, "Skipped 1 line below the table."),
        ("--header 7", 2, "rule own-reading"),
        ("--drop lab,kind --categorical patient", 2, "no-ids"),
        ("--features age,lab", 2, "Line 7 has a faulty cell in 'lab'"),
    ],
)
def test_marked_text_is_in_no_packet_output_or_file_outside_its_site(
    stage, line, status, saying, policy
):
    (stage.folder / "policy.toml").write_text(f"columns = {POLICY.columns}")
    own = "--policy policy.toml" if policy else "--drop secret"
    files = [write_marked(stage.folder, site) for site in range(2)]
    places = [relayed_worker(stage, f"--data {x.name} --out at-{x.stem} {own}") for x in files]
    leader = stage.coordinator(f"--sites --topology path:2 {line}")
    workers = [start() for start, _, _ in places]
    leader.ends(status, saying)
    for worker in workers:
        worker.ends(status and 1)
    assert leaked(b"".join(b"".join(x.streams) for _, *relays in places for x in relays)) == []
    written = [x for x in stage.folder.rglob("*") if x.is_file() and "worker" not in x.name]
    assert {x for x in written if leaked(x.read_bytes())} == set(files)
    assert ("lab" not in line.split(",")[1:]) or all(f"'{MARK}?'" in x.log for x in workers)


@pytest.mark.parametrize(
    ("text", "own", "options", "rule"),
    [
        (None, {}, {"header": "7"}, "own-reading"),
        (None, {}, {"separator": "space"}, "own-reading"),
        (None, {"drop": "secret"}, {"target": "secret"}, "own-columns"),
        (None, {"drop": "secret"}, {"features": "age,secret"}, "own-columns"),
        (None, {"features": "age"}, {"target": "ward"}, "own-columns"),
        (None, {"features": "age"}, {"weight_column": "w"}, "own-columns"),
        (None, {}, {"drop": "lab", "categorical": "patient"}, "no-ids"),
        (None, {}, {"drop": "lab", "target": "patient", "loss": "logistic"}, "no-ids"),
        (
            None,
            {"target": "number"},
            {"features": "age", "categorical": "number", "loss": "hinge"},
            "no-ids",
        ),
        (
            None,
            {},
            {"drop": "lab", "target": "patient", "loss": "hinge", "positive": "x"},
            "no-ids",
        ),
        ("1 1:2 2:3\n2 1:1 2:5\n4 1:3 2:1\n", {}, {"separator": "space"}, "own-reading"),
        ("1 1:2 2:3\n2 1:1 2:5\n4 1:3 2:1\n", {"drop": "2"}, {"target": "2"}, "own-columns"),
    ],
)
def test_a_site_that_will_not_obey_names_its_rule(tmp_path, text, own, options, rule):
    files = [write_marked(tmp_path, site) for site in range(2)]
    for file in files if text else ():
        file.write_text(text)
    with pytest.raises(InputError, match=f"At node '.': .*refuses, by its rule {rule}:"):
        fit_at_sites(files, [own] * 2, **options)


@pytest.mark.parametrize("options", [{"sheet": "2"}, {"sheet": "1"}, {"target": "c"}])
def test_only_the_site_chooses_among_sheets(tmp_path, options):
    replies = interview(site_of(write_marked(tmp_path, 0, ".xlsx")), options)
    assert [type(each) for each in replies] == [m.Join, m.Fault]
    assert "--sheet" in replies[1].reason
    assert leaked(b"".join(map(m.encode, replies))) == []


def test_a_sheet_of_the_same_shape_is_another_sheet(tmp_path):
    with pd.ExcelWriter(file := tmp_path / "site.xlsx") as book:
        for name in ("x", MARK):
            pd.DataFrame({name: [1, 2, 4], "y": [3, 5, 8]}).to_excel(
                book, sheet_name=name, index=False
            )
    site = site_of(file, features="x")
    assert site.answer(m.Inspect({"sheet": "1"})).columns == ["x"]
    with pytest.raises(InputError, match="own-reading"):
        site.answer(m.Inspect({"sheet": "2"}))


PLAIN = "x,y\n1,3\n2,5\n4,9\n7,15\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN, {"header": "1", "separator": ",", "decimal": "point", "encoding": "utf-8"}),
        (PLAIN.replace(",", ":"), {"separator": ":", "header": "1"}),
        ("x:y\n1,0:3,0\n2,0:5,0\n4,0:9,0\n7,5:16,0\n", {"separator": ":"}),
        (PLAIN.replace("x", "šířka").encode("cp1250"), {"encoding": "cp1250"}),
        (PLAIN.partition("\n")[2], {"header": "none"}),
        (PLAIN.replace("y\n", f"y\n{MARK} width,{MARK} height\n"), {"target": "y"}),
        (PLAIN.replace("y\n", "y\nnil,nil\n") + "3,nil\n", {"missing": ["nil"]}),
        ("x;y\n1.000;2.001\n2.000;4.001\n4.000;8.001\n", {"decimal": "comma"}),
        ("0,1,2\n.5,1.5,2\n1.5,2.5,4\n2.5,0.5,6\n.25,7,1.5\n", {"header": "1", "drop": "1"}),
    ],
)
def test_options_that_fetch_nothing_are_obeyed(tmp_path, text, options):
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for file in files:
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
    result, _ = fit_at_sites(files, **options)
    assert list(result.coefficients.values()) == pytest.approx([2, 1], abs=1e-3)


def test_what_a_site_lists_does_not_show_the_order_of_its_rows(tmp_path):
    rows = [f"{'cab'[n % 3]},{70 - n % 4},{1 - n % 2}\n" for n in range(24)]
    heard = []
    for order in (rows, rows[::-1]):
        (file := tmp_path / "site.csv").write_text("".join(["ward,age,outcome\n", *order]))
        replies = interview(site_of(file), {"categorical": "age"})
        lists = [each.contents.categories for each in replies if isinstance(each, m.Selected)]
        heard.append([lists, *(m.encode(x) for x in replies if type(x) in (m.Hashes, m.Encoded))])
    assert heard[0] == heard[1]
    assert heard[0][0][:2] == [[["a", "b", "c"]], [["67", "68", "69", "70"]]]


def test_a_separator_cannot_cut_up_the_cells_of_a_file_with_a_faulty_row(tmp_path):
    rows = [f"{MARK}{'ab'[n % 2]} Smith{n},{n},{n * n}\n" for n in range(20)]
    rows[7] = rows[7].replace(",", ", the younger,", 1)
    (file := tmp_path / "site.csv").write_text("".join(["patient,x,y\n", *rows]))
    with pytest.raises(InputError, match="own-reading"):
        site_of(file).answer(m.Inspect({"separator": "space"}))


def test_a_header_may_share_a_name_with_some_of_its_cells(tmp_path):
    rows = "smoker,diabetic,f,1,2\nno,no,m,2,5\nsmoker,no,f,3,1\nno,diabetic,m,4,4\n"
    (file := tmp_path / "site.csv").write_text("smoker,diabetic,sex,x,y\n" + rows)
    assert site_of(file).answer(m.Inspect({})).target == "y"


def test_the_one_column_that_a_sites_own_features_leave_may_be_the_target(tmp_path):
    (file := tmp_path / "site.csv").write_text("y,x\n3,1\n5,2\n")
    assert site_of(file, features="x").answer(m.Inspect({"target": "y"})).target == "y"
    file.write_text("y,z,x\n3,1,1\n5,0,2\n")
    with pytest.raises(InputError, match="own-columns"):
        site_of(file, features="x").answer(m.Inspect({"target": "y"}))


def test_a_sites_own_options_can_list_ids_and_a_note_says_that_they_won(tmp_path, caplog):
    files = [write_marked(tmp_path, site) for site in range(2)]
    own = {"features": "patient", "categorical": "patient"}
    with caplog.at_level(logging.INFO, "netqdsg"):
        result, _ = fit_at_sites(files, [own] * 2, features="age", l2=1, rounds=4)
    assert f"patient={MARK} name 1-3" in result.coefficients
    assert "Its own --features wins over the coordinator's." in caplog.text


def test_a_small_sites_values_count_as_categories_if_another_site_lists_them(tmp_path):
    files = [tmp_path / "small.csv", tmp_path / "large.csv"]
    files[0].write_text("ward,y\na,1\nb,2\nc,4\n")
    files[1].write_text("ward,y\n" + "a,1\nb,2\nc,4\n" * 3)
    assert list(fit_at_sites(files)[0].coefficients.values()) == pytest.approx([1, 3, 1])
    files[0].write_text(f"ward,y\na,1\nb,2\n{MARK},4\n")
    with pytest.raises(InputError, match=r"At node '0': .* no-ids"):
        fit_at_sites(files)


def test_a_long_list_of_guesses_at_ids_is_refused_even_if_it_holds_them_all(tmp_path):
    site, names = site_of(write_marked(tmp_path, 0)), [row[0] for row in marked_rows(0)]
    guesses = [*names, *map(str, range(100))]
    site.answer(m.Inspect({}))
    site.answer(Selection(["patient"], [0], False, False))
    with pytest.raises(InputError, match="no-ids"):
        site.answer(m.Encode([guesses], False))
    site.answer(m.Inspect({"target": "patient"}))
    site.answer(Selection(["age"], [], True, False))
    site.answer(m.Encode([], False))
    with pytest.raises(InputError, match="no-ids"):
        site.answer(m.Prepare(Model(loss="logistic", classes=130), guesses, None, None, None, True))


@pytest.mark.parametrize(
    "text",
    [
        f"{MARK},east,4o\nb,west,1\nc,east,2\nd,west,3\n",
        f"name,ward,x,z,y\n{MARK},east,?!,!?,1\nb,west,1,2,3\nc,east,2,3,5\nd,west,3,1,4\n",
        f"{MARK},east,unknown,refused,ill\nb,west,1,2,well\nc,east,2,3,ill\nd,west,3,1,well\n",
    ],
)
def test_a_row_with_faulty_cells_is_not_sent_as_the_header(tmp_path, text):
    (file := tmp_path / "site.csv").write_text(text)
    replies = interview(site_of(file), {"header": str(text.count("name") + 1)})
    assert "may be names or data" in replies[1].reason
    assert leaked(b"".join(map(m.encode, replies))) == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"1 1:2\n2 1:3\n3 1:{MARK}\n", "Line 3 is not one label"),
        (f"@attribute a {{x}}\n@attribute y real\n@data\n{MARK},1\n", "Line 4 has a value"),
        (f"@attribute a {MARK}\n@data\n1\n", "Line 1 declares no type"),
    ],
)
def test_trouble_leaves_with_its_line_and_without_its_cell(tmp_path, text, cause):
    (file := tmp_path / "site.txt").write_text(text)
    site = site_of(file)
    assert cause in site.info.trouble
    assert (MARK in site.trouble, MARK in site.info.trouble) == (True, False)


@pytest.mark.parametrize("error", [InputError(MARK), KeyError(MARK)])
def test_an_error_that_is_not_marked_as_shareable_stays(tmp_path, monkeypatch, caplog, error):
    def fail(*_):
        raise error

    site = site_of(write_marked(tmp_path, 0))
    monkeypatch.setattr("netqdsg.inputs.tabular.grid_part.GridPart.select", fail)
    with caplog.at_level(logging.INFO, "netqdsg"):
        replies = interview(site, {})
    assert "own terminal" in replies[3].reason
    assert leaked(b"".join(map(m.encode, replies))) == []
    assert MARK in caplog.text


def test_the_hash_of_a_few_cells_cannot_be_made_from_a_guess_at_them(tmp_path):
    hashes = set()
    for site in range(2):
        # The two files have the same wards and weights.
        holder = site_of(write_marked(tmp_path, site))
        holder.answer(m.Inspect({"target": "w"}))
        hashes.add(holder.answer(Selection(["ward"], [0], False, True)).fingerprint[-16:])
    assert len(hashes) == 2
