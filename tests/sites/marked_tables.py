"""Sites' files with marked text wherever none may leave, and a coordinator that asks for it all."""

from pathlib import Path

import numpy as np
import openpyxl

from netqdsg import InputError, RunError
from netqdsg.drivers.worker.site import Site
from netqdsg.inputs.schema.statements import Selection
from netqdsg.protocol import messages as m

MARK = "zqxjvk"
RARE = "seldom"
"""A category of one row, which only a policy keeps in."""
HEADER = ["patient", "number", "age", "ward", "kind", "secret", "lab", "dose", "w", "outcome"]
ROWS = 30


def marked_rows(site):
    random = np.random.default_rng(site)
    return [
        [
            f"{MARK} name {site}-{n}",
            7770000 + 100 * site + n,
            round(random.normal(50, 10), 3),
            ["east", "west"][n % 2],
            RARE if n == 7 else ["old", "new"][n // 2 % 2],
            f"{MARK}-{'yes' if n % 3 else 'no'}",
            f"{MARK}?" if n == 4 else n + 0.5,
            f"{n + 1}{MARK}",
            1 + n % 3,
            int(random.random() < 0.5),
        ]
        for n in range(ROWS)
    ]


def write_marked(folder, site, suffix=".csv"):
    """A workbook's own options must name its first sheet, since the second holds a table too."""
    rows = [[f"{MARK} title", f"{MARK} author"], HEADER, *marked_rows(site), [f"{MARK} source"]]
    path = folder / f"site{site}{suffix}"
    if suffix == ".csv":
        rows.insert(12, [f"# {MARK} remark"])
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return path
    book = openpyxl.Workbook()
    book.active.title = f"{MARK} first"
    other = book.create_sheet(f"{MARK} second")
    for row in rows:
        book.active.append(row)
    for row in [[f"{MARK} a", "b", "c"], *([f"{MARK}{n % 2}", n, n * n] for n in range(9))]:
        other.append(row)
    book.save(path)
    return path


def leaked(sent):
    """The kinds of marked text in these bytes. The numbers are those of the column of ids."""
    marks = (MARK.encode(), MARK.encode("utf-16-le"), b"77700", b"77701", b"77702")
    return [mark for mark in marks if mark in bytes(sent).lower()]


def site_of(file, policy=None, **own):
    return Site(file, own, Path(), lambda *_: None, policy)


def interview(site, options):
    """All that a site sends to a coordinator that forges its questions, and ignores refusals."""
    replies = [site.info]

    def ask(question):
        try:
            replies.append(site.answer(question))
        except (InputError, RunError) as error:
            replies.append(m.Fault("input", str(error), []))
            return None
        return replies[-1]

    if summary := ask(m.Inspect(options)):
        ask(m.AskHashes([*summary.columns, summary.target, "secret"]))
        for name in [*summary.columns, "secret"]:
            ask(Selection([name], [0], False, True))
        for text_target in (False, True):
            ask(Selection([], [], text_target, True))
            ask(m.Encode([], True))
    return [m.Join([], "", 0, replies[0], [], None), *replies[1:]]
