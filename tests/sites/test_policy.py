"""A site's policy file, and the limits in it."""

from dataclasses import replace

import pytest
from hosts_threads import fit_at_sites
from marked_tables import RARE, ROWS, site_of, write_marked

from netqdsg import InputError, RunError
from netqdsg.inputs.schema.statements import Selection
from netqdsg.inputs.site.policy import Policy, read_policy
from netqdsg.problem.model import Model
from netqdsg.protocol import messages as m

POLICY = Policy(["age", "ward", "w", "outcome"])


def test_the_defaults_and_each_key(tmp_path):
    (file := tmp_path / "p.toml").write_text('columns = ["a"]')
    assert read_policy(file) == Policy(["a"], 20, 3, 0.33, False)
    file.write_text(
        'format = 1\ncolumns = ["a"]\nmin-rows = 5\nmin-category-rows = 2\n'
        "max-coefficients-per-row = 1\nrequire-mask = true"
    )
    assert read_policy(file) == Policy(["a"], 5, 2, 1, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("columns = ['a']\nmin-row = 5", "did you mean 'min-rows'"),
        ("columns = ['a']\nformat = 2\nnew-key = 1", "format 2: upgrade"),
        ("min-rows = 5", "must list"),
        ("columns = []", "columns must be"),
        ("columns = 'age'", "columns must be"),
        ("columns = [1]", "columns must be"),
        ("columns = ['a']\nmin-rows = true", "min-rows must be"),
        ("columns = ['a']\nmin-category-rows = -1", "min-category-rows must be"),
        ("columns = ['a']\nmax-coefficients-per-row = nan", "per-row must be"),
        ("columns = ['a']\nrequire-mask = 'false'", "require-mask must be"),
    ],
)
def test_a_faulty_policy_is_refused(tmp_path, text, message):
    (file := tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_policy(file)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--data site0.csv --policy lacks.toml", "did you mean 'ward'"),
        ("--data site0.csv --policy place.toml", "lists a column that the file lacks"),
        ("--data site0.csv --policy p.toml --target secret", "its policy does not list"),
        ("--policy p.toml", "add --data"),
        ("--preview", "add --data"),
        ("--audit a.jsonl", "add --data"),
        ("--data site0.csv --method admm", "give --method admm there"),
        ("--quantizer qsgd", "give --quantizer qsgd there"),
        ("--data site0.csv --problem a:b", "--data or --problem"),
        ("--data rows.svm --header 1", "--header has no effect"),
    ],
)
def test_bad_input_stops_a_worker_before_it_connects(stage, line, message):
    write_marked(stage.folder, 0)
    (stage.folder / "rows.svm").write_text("1 1:2\n2 1:3\n")
    for name, column in (("p", "ward"), ("lacks", "wart"), ("place", "3")):
        (stage.folder / f"{name}.toml").write_text(f"columns = ['age', '{column}']")
    worker = stage.worker(f"{line} --join-timeout 0.1")
    worker.ends(2, message)
    assert "coordinator at" not in worker.log


@pytest.fixture
def files(tmp_path):
    return [write_marked(tmp_path, site) for site in range(2)]


def test_a_policy_gives_the_fit_of_its_columns_and_names_no_other(files):
    policy, streams = replace(POLICY, min_rows=ROWS, max_coefficients_per_row=4 / ROWS), []
    same = {"header": "2", "separator": ",", "decimal": "point", "missing": ["NA"]}
    result, _ = fit_at_sites(
        files, None, [policy] * 2, streams, drop="nothing", categorical="ward", **same
    )
    assert result.coefficients == fit_at_sites(files, features="age,ward,w")[0].coefficients
    assert b"ward" in b"".join(streams)
    assert b"patient" not in b"".join(streams)


WITH_RARE = {"columns": [*POLICY.columns, "kind"]}
CLASSIFY = {"loss": "logistic", "l2": 1}


@pytest.mark.parametrize(
    ("limits", "options", "rule"),
    [
        ({}, {"target": "secret"}, "columns"),
        ({}, {"target": "no such"}, "columns"),
        ({}, {"features": "age,6"}, "columns"),
        ({}, {"categorical": "patient"}, "columns"),
        ({}, {"missing": ["east"]}, "own-reading"),
        ({}, {"not_missing": "NA"}, "own-reading"),
        ({}, {"categorical": "w"}, "own-reading"),
        ({}, {"header": "none"}, "own-reading"),
        ({"min_rows": ROWS + 1}, {}, "min-rows"),
        ({"min_rows": 20}, {"weight_column": "outcome", "target": "age"}, "min-rows"),
        ({"min_rows": ROWS - 5}, {"test_fraction": 0.2}, "min-rows"),
        ({}, {"test_fraction": 0.05}, "min-category-rows"),
        (WITH_RARE, {"target": "outcome"}, "min-category-rows"),
        (WITH_RARE, {"target": "kind", **CLASSIFY}, "min-category-rows"),
        (WITH_RARE, {"target": "kind", "positive": "old", **CLASSIFY}, "min-category-rows"),
        ({}, {"target": "age", "positive": ">65", **CLASSIFY}, "min-category-rows"),
        (
            {"min_rows": 1, "min_category_rows": 12},
            {"test_fraction": 0.4, "target": "age"},
            "min-category-rows",
        ),
        (
            {"min_rows": 1, "min_category_rows": 12},
            {"test_fraction": 0.4, "target": "ward", **CLASSIFY},
            "min-category-rows",
        ),
        ({"max_coefficients_per_row": 3.9 / ROWS}, {}, "max-coefficients-per-row"),
        (
            {"max_coefficients_per_row": 4 / ROWS},
            {"target": "w", **CLASSIFY},
            "max-coefficients-per-row",
        ),
        ({"require_mask": True}, {}, "require-mask"),
    ],
)
def test_a_refusal_names_the_site_and_the_rule_and_no_value(files, limits, options, rule):
    streams, policy = [], replace(POLICY, **limits)
    # The second site has the same columns, but no limits and no rare category.
    policies = [policy, Policy(policy.columns, 0, 0, 9)]
    files[1].write_text(files[1].read_text().replace(RARE, "old"))
    with pytest.raises(InputError, match=f"^At node '.': .*by its rule {rule}:") as refusal:
        fit_at_sites(files, None, policies, streams, **options)
    assert not any(map(str.isdigit, str(refusal.value).partition("refuses")[2]))
    assert RARE.encode() not in b"".join(streams)


def test_under_a_policy_the_decimal_mark_is_the_sites_own(tmp_path):
    (file := tmp_path / "site.csv").write_text("x,y\n" + "1.250,2\n3.500,4\n" * 10)
    site = site_of(file, Policy(["x", "y"]))
    assert site.answer(m.Inspect({"decimal": "point"})).rows == 20
    with pytest.raises(InputError, match="own-reading"):
        site.answer(m.Inspect({"decimal": "comma"}))


def _prepare(hold_out=None):
    return m.Prepare(Model(), None, None, hold_out, None, False)


def test_no_question_passes_over_a_refusal(files):
    site = site_of(files[0], replace(POLICY, **WITH_RARE))
    site.answer(m.Inspect({}))
    for question in (Selection(["age"], [], False, True), m.Encode([], False), _prepare()):
        site.answer(question)
    assert len(site.rows.target) == ROWS
    with pytest.raises(InputError, match="min-rows"):
        site.answer(_prepare((0.5, 0, 0)))
    with pytest.raises(RunError, match="not agreed"):
        site.answer(m.Survey({}, {}))
    with pytest.raises(InputError, match="min-category-rows"):
        site.answer(Selection(["kind"], [0], False, True))
    for question in (_prepare(), m.Encode([["old", "new", RARE]], False)):
        with pytest.raises(RunError, match="not agreed"):
            site.answer(question)


def test_too_few_rows_in_use_are_refused_before_their_categories_leave(files):
    site = site_of(files[0], POLICY)
    site.answer(m.Inspect({"weight_column": "outcome", "target": "age"}))
    with pytest.raises(InputError, match="min-rows"):
        site.answer(Selection(["ward"], [0], False, True))


def test_categories_that_were_not_listed_are_not_shown_by_their_sums(files):
    site = site_of(files[0], replace(POLICY, **WITH_RARE))
    site.answer(m.Inspect({}))
    site.answer(Selection(["kind"], [0], False, False))
    site.answer(m.Encode([["old", "new", RARE, "absent"]], False))
    assert site.answer(_prepare()).categories == [1, 1, 1, 1]


def test_a_site_that_requires_masks_answers_no_bare_question_of_sums(files):
    site = site_of(files[0], replace(POLICY, require_mask=True))
    for question in (m.Inspect({}, True), Selection(["age"], [], False, True), m.Encode([], False)):
        site.answer(question)
    for question in (_prepare(), m.Survey({}, {}), m.Describe(None), m.Evaluate(None, 0.0)):
        with pytest.raises(InputError, match="require-mask"):
            site.answer(question)
    site.answer(m.AskKey())
    others = [site_of(files[1]).answer(m.AskKey()).public for _ in range(2)]
    assert site.answer(m.AskSum("cells", _prepare(), None, tuple(others), 3, 16)).message
    assert len(site.rows.target) == ROWS
