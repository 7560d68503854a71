"""`worker --preview` shows what a run would send."""

import re

from hosts_threads import fit_at_sites
from marked_tables import HEADER, MARK, RARE, leaked, write_marked

from netqdsg.drivers.worker.preview import preview
from netqdsg.inputs.site.policy import Policy


def test_it_needs_no_secret_and_no_coordinator_and_writes_no_file(stage):
    write_marked(stage.folder, 0)
    line = "--data site0.csv --drop secret,lab --preview --out model --audit a.jsonl"
    stage.worker(line, secret=None).ends(0, f"{MARK} source")
    printed = (stage.folder / "0-worker.out").read_bytes()
    assert b"The categories of 'ward': 'east', 'west'" in printed
    assert leaked(printed) == []
    assert {x.name for x in stage.folder.iterdir()} == {"site0.csv", "0-worker.out", "0-worker.log"}


def test_it_shows_the_same_words_of_the_file_as_a_run_sends(tmp_path):
    files, streams = [write_marked(tmp_path, site) for site in range(2)], []
    own = {"drop": "secret,lab", "target": "ward", "impute": "mean"}
    fit_at_sites(files, [own] * 2, None, streams, loss="logistic", l2=1)
    text = "\n".join(preview(files[0], own, None))
    words = {*re.findall("[a-z]{3,}", files[0].read_text())} - {"name", "new", "title", "source"}
    sent = {word for word in words if word.encode() in b"".join(streams)}
    assert {word for word in words if f"'{word}'" in text} == sent
    assert {RARE, "east", "patient"} <= sent
    assert "The values of 'w': '1', '2', '3'" in text


def test_it_shows_a_refusal_and_what_a_smaller_fit_would_still_get(tmp_path):
    policy = Policy([x for x in HEADER if x not in ("secret", "lab")], require_mask=True)
    text = "\n".join(preview(write_marked(tmp_path, 0), {}, policy))
    for part in ("rule min-category-rows", "rule require-mask", "The values of 'ward': 'east'"):
        assert part in text
    for part in (RARE, "secret", "The values of 'w'"):
        assert part not in text
