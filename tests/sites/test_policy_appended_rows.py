"""Rows that are added to a site's file wait for the next run. Any other change is refused."""

import numpy as np
import pandas as pd
import pytest
from hosts_stage import ENDLESS, assert_same_bits_as_sim
from hosts_tables import write_sites
from marked_tables import site_of

from netqdsg.inputs.schema.statements import Selection
from netqdsg.protocol import messages as m


def _surveyed(site, earlier="", **options):
    site.answer(m.Inspect(options, False, earlier))
    selected = site.answer(Selection(None, [], False, True))
    return selected.contents.rows, selected.fingerprint


def _libsvm(frame, path):
    path.write_text("".join(f"{y} 1:{x}\n" for x, y in frame.to_numpy()))


WRITERS = {
    "csv": lambda frame, path: path.write_text(frame.to_csv(index=False) + "Source: here\n"),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "npy": lambda frame, path: np.save(path, frame.to_numpy()),
    "svm": _libsvm,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_site_that_starts_again_leaves_out_later_rows(tmp_path, suffix):
    frame = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["x", "y"])
    file, write = tmp_path / f"site.{suffix}", WRITERS[suffix]
    write(frame[:8], file)
    running = site_of(file)
    first = rows, earlier = _surveyed(running, missing=["-1"])
    assert rows == 8

    write(frame, file)
    assert _surveyed(running, missing=["-2"]) == first
    assert _surveyed(site_of(file), earlier, missing=["-1"]) == first
    assert _surveyed(site_of(file))[0] == 12
    line, rest = earlier.split(" ", 1)
    assert _surveyed(site_of(file), f"{int(line) - 1} {rest}")[0] == 12

    frame.loc[3, "x"] += 1
    write(frame, file)
    assert _surveyed(site_of(file), earlier)[1] != earlier


@pytest.mark.slow
def test_a_run_survives_added_rows_a_restart_and_a_resume(stage):
    """The sites claim no node, and the added rows would sort them in another order."""
    write_sites(stage.folder, [9, 5, 12])
    leader = stage.coordinator(f"--sites --topology path:3 --loss absolute {ENDLESS}")
    lines = [f"--data site{n}.csv" for n in range(3)]
    workers = [stage.worker(line) for line in lines]
    order = [table.split()[1] for table in stage.advances().site_tables]
    for name in order:
        (stage.folder / name.replace("site", "was")).write_text((stage.folder / name).read_text())
        with (stage.folder / name).open("a") as file:
            file.write("\n1,2,3,4\n5,6")
    workers[1].kill()
    workers[1] = stage.worker(lines[1])
    stage.advances(recoveries=1)
    for command in (leader, *workers):
        command.kill()
    for command in [stage.finish(), *map(stage.worker, lines)]:
        command.ends(0)
    assert "Rows below line 13 came after the run began" in command.log
    pooled = [str(stage.folder / name.replace("site", "was")) for name in order]
    rows = [pd.read_csv(x, dtype=str).assign(site=node) for node, x in enumerate(pooled)]
    pd.concat(rows).to_csv(data := stage.folder / "all.csv", index=False)
    options = {"topology": "path:3", "data": str(data), "node_column": "site", "loss": "absolute"}
    assert_same_bits_as_sim(stage.result(), **options)


def test_a_run_of_the_last_release_gets_the_hashes_that_it_saved(tmp_path):
    (file := tmp_path / "site.csv").write_text("x,ward,y\n1,east,3\n2,west,5\n4,east,8\n")
    site, saved = site_of(file), "46fa39fce953c7f7"
    assert site.info.fingerprint == "0bd3b33eb6c6c1806040d2763cdbde0e"
    for earlier in (saved, "0" * 16, ""):
        site.answer(m.Inspect({}, False, earlier))
        found = site.answer(Selection(None, [1], False, True)).fingerprint
        assert (saved in found) == (earlier == saved)
