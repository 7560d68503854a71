"""Lines of cells: the common ground of edge lists, matrices and positions."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from netqdsg.errors import InputError
from netqdsg.inputs.numbers import SUMMARY_WORD, is_number
from netqdsg.inputs.wording import excerpt, tidy

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//|```")
_TRAILING_COMMENT = re.compile(r"\s+(?:#|%|//)(?:\s[^\"]*|[^\s\",;]*)$")
_CARE = re.compile(r"[#%/=]")
_WORD = re.compile(r'"((?:[^"]|"")*+)"|(\([^()]*\)|\S+)')
_ARROW = re.compile(r"\s*(?:<-+>|-+>|--+|→|↔)\s*|\s+-\s+")
_TWO_WAY = re.compile(r"<-+>|--+|↔")
_WITH_UNIT = re.compile(r"[\d.]+([mu]?s|[kmg]?(bit|bps)|km)", re.IGNORECASE)
FORMULA = re.compile(r"'*[-=+@]")
"""A spreadsheet would run a cell that starts so. An apostrophe before it keeps it text."""
_DASH_OR_COLON = re.compile(r"\s*[-:]\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    attributes: str = ""
    """A trailing {...}, as networkx writes."""


class Rows(NamedTuple):
    rows: list[Row]
    last_comment: list[str]
    """The cells of the comment just above the first row, which may be a header."""
    directed: bool
    separator: str
    notes: list[str]
    two_way_lines: frozenset[int] = frozenset()
    """The lines whose sign, such as `--` or `<->`, gives their link no direction."""
    undirected: bool = False
    """Whether a comment says so, as SNAP's and KONECT's do."""


def fault(row: Row, problem: str, remedy: str) -> InputError:
    return InputError(f"Line {row.line}, {excerpt(' '.join(row.cells))}, {problem}: {remedy}.")


def plain_id(name: str) -> str:
    """numpy saves node 3 as 3.000000000000000000e+00, and spreadsheets as 3.0."""
    if name.isascii() and name.isdecimal():
        return name
    if re.fullmatch(r"\d{1,15}([.,]0{1,2}|\.0+)?|\d([.,]\d+)?[eE]\+0\d", name):
        number = float(name.replace(",", "."))
        return str(int(number)) if number.is_integer() else name
    return tidy(name)


def words(line: str) -> list[str]:
    if '"' not in line and "(" not in line:
        return line.split()
    return [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]


def split_rows(text: str) -> Rows:
    lines: list[tuple[int, str, str]] = []
    comments: list[str] = []
    for number, line in _whole_lines(text):
        bare = line.strip()
        if bare[:1].isalnum() and bare[-1].isalnum() and not _CARE.search(line):
            lines.append((number, line, ""))
        elif _COMMENT.match(bare):
            if not lines:
                comments.append(bare.lstrip("#%/ "))
        elif bare.strip(',;|\t" ') and not re.fullmatch(r'"?sep=."?', bare):
            if "#" in line or "%" in line or "//" in line:
                line = _TRAILING_COMMENT.sub("", line)
            attributes = ""
            if bare.endswith("}") and "{" in line:
                line, attributes = line[: line.index("{")], line[line.index("{") :]
            lines.append((number, line, attributes))
    if not lines:
        raise InputError("The file has only comments and empty lines: add its links.")

    separator = _separator([line for _, line, _ in lines[-200:]])
    try:
        rows = [Row(number, _cells(line, separator), extra) for number, line, extra in lines]
        last_comment = _cells(comments[-1], separator) if comments else []
    except csv.Error as error:
        raise InputError(f"The file cannot be split into cells ({error}): check it.") from None
    says_directed = any(re.match(r"directed\b|asym\b", line, re.IGNORECASE) for line in comments)
    arrows = separator == "arrow" and bool(re.search("(?<!<)->|→", lines[-1][1]))
    rows = [row for row in rows if row.cells]
    notes: list[str] = []
    while len(rows) > 2 and len(notes) < 5 and _is_footer(rows[-1], rows[:-1]):
        footer = rows.pop()
        notes.append(f"Skipped line {footer.line}, {excerpt(' '.join(footer.cells))}.")
    two_way = frozenset(
        number
        for number, line, _ in (lines if separator == "arrow" else ())
        if (sign := _ARROW.search(line)) and _TWO_WAY.fullmatch(sign[0].strip())
    )
    undirected = any(re.match(r"undirected\b|sym\b", line, re.IGNORECASE) for line in comments)
    return Rows(rows, last_comment, says_directed or arrows, separator, notes, two_way, undirected)


def _whole_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell runs over a line break."""
    lines = enumerate(text.split("\n"), 1)
    for number, line in lines:
        while '"' in line and line.count('"') % 2 and re.search(r'(^|[\s,;|])"[^"]*$', line):
            if _COMMENT.match(line.lstrip()):
                break
            if (following := next(lines, None)) is None or following[0] > number + 5:
                raise InputError(f"Line {number} has a quote that is never closed: close it.")
            line += " " + following[1]
        yield number, line


def _is_footer(last: Row, others: list[Row]) -> bool:
    """A spreadsheet's sums or a line such as 'Source: ...', unless a node has such a name."""
    first, *rest = last.cells
    total = SUMMARY_WORD.fullmatch(first) and all(map(is_number, filter(None, rest)))
    remark = re.match(r"[^\W\d][\w ]*:( |$)", first) or last.cells == ["EOF"]
    return bool(total or remark) and not any(first in row.cells[:2] for row in others)


def _separator(lines: list[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "q", line).strip() for line in lines]
    # Titles, counts and lone names have no say, unless there is nothing else.
    parted = [line for line in unquoted if not re.fullmatch(r"[\w.]+", line)]
    unquoted = [line for line in unquoted[len(lines) // 3 :] if line in parted] or parted

    def usual(pattern: str | re.Pattern[str]) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in unquoted) > len(unquoted)

    if usual(r"^\([^()]*\)\s+\("):
        return " "
    if usual(r"^[(\[][^()\[\]]*,[^()\[\]]*[)\]],?$"):
        return "brackets"
    if usual(r"^[^\s,;:]+\s*:(\s|$)"):
        return "colon"
    for separator in ";|":
        if usual(rf"\{separator}."):
            return separator
    if usual(",") and not usual("\t[^\t]*[^\t,]\t|^[^,]*[^,\t]\t[^,]"):
        decimal_commas = all(
            len(cells := line.split()) > 2 and all(map(is_number, cells[2:])) and ", " not in line
            for line in unquoted
        )
        return " " if decimal_commas else ","
    if usual("\t"):
        return "\t"
    if usual(_ARROW) and not usual(r"^\S+\s+\S+\s+\S+\s+\S+\s+\S"):
        return "arrow"
    return "dash" if usual(r"^\w+[-:]\w+$") else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = words(line.rstrip("; "))
        if '"' not in line:
            return cells
    elif separator == "brackets":
        cells = [cell.strip("'\" ") for cell in line.strip("()[], \t").split(",")]
    elif separator == "colon":
        head, _, rest = line.partition(":")
        cells = [head, *words(re.sub(r"[,\[\]]", " ", rest))]
    elif separator == "arrow":
        first, *rest_of_line = _ARROW.split(line.strip().rstrip(";"), maxsplit=1)
        far = words(rest_of_line[0]) if rest_of_line else []
        weighted = len(far) == 2 and (is_number(far[1]) or bool(_WITH_UNIT.fullmatch(far[1])))
        cells = [first.strip('"'), *(far if weighted else [" ".join(far)])]
    elif separator == "dash":
        cells = _DASH_OR_COLON.split(line.strip())
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if "'" in line:
            cells = [cell.removeprefix("'") if FORMULA.match(cell) else cell for cell in cells]
    else:
        cells = line.split(separator)
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    if separator == "\t" and len(cells) == 1:
        # A hand-edited line with spaces for its tab.
        return cells[0].split() if all(map(is_number, cells[0].split())) else cells
    return cells
