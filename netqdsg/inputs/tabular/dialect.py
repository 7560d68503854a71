"""What parts the cells of a text table, and the splitting of its lines."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from netqdsg.errors import InputError, shareable_error
from netqdsg.inputs.numbers import is_number
from netqdsg.inputs.tabular.grid import Row, filled_width

SPACES = " "
# Aligned columns whose cells hold single spaces.
WIDE_SPACES = "  "
# Spaces also part the words of titles and names, so they must fit clearly better to win.
_CANDIDATES = {"\t": 1.0, ";": 1.0, ",": 1.0, "|": 1.0, SPACES: 0.6, WIDE_SPACES: 0.6}
_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "whitespace": SPACES, "spaces": SPACES}
_NAMES |= {"comma": ",", "semicolon": ";", "pipe": "|"}


def separator_named(option: str) -> str:
    separator = _NAMES.get(option.lower(), option)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise shareable_error(
            f"--separator cannot be {option!r}: give one character, tab or space."
        )
    return separator


def find_separator(sample: str) -> str:
    """The one under which the rows are most alike, and most of the text is numbers."""
    if declared := re.match(r'"?sep=([^\w\s"]|\t)"?\W*\n', sample):
        return separator_named(declared[1])
    return max(_CANDIDATES, key=lambda separator: _CANDIDATES[separator] * _fit(sample, separator))


def _fit(sample: str, separator: str) -> float:
    if (separator == SPACES and not re.search(r"[ \t]", sample)) or (
        separator != SPACES and separator not in sample
    ):
        return 0.0
    rows: list[list[str]] = []
    # What comes before a fault still shows the fit.
    with suppress(InputError):
        rows.extend(row.cells for row in split_lines(sample, separator, 1) if not is_comment(row))
    by_width = defaultdict(list)
    for place, cells in enumerate(rows):
        if filled_width(cells) > 1:
            by_width[len(cells)].append(place)

    def fit_of(width: int) -> float:
        places = by_width[width]
        probes = [rows[place][:60] for place in places[:: len(places) // 12 + 1]]
        worth = sum(_worth(cells, separator) for cells in probes) / len(probes)
        usual = filled_width(rows[places[-1]])
        span = rows[places[0] : places[-1] + 1]
        alike = sum(len(cells) == width or filled_width(cells) == usual for cells in span)
        return worth * width / min(width, 60) * alike * (alike / len(span)) ** 3

    commonest = sorted(by_width, key=lambda width: -width * len(by_width[width]))[:3]
    return max(map(fit_of, commonest), default=0.0)


def _worth(cells: list[str], separator: str) -> float:
    """How much of a row this separator explains."""
    numbers = [cell for cell in cells if is_number(cell)]
    whole_words = sum(not re.search(r'[\t;|"]|,$|^,', cell) for cell in cells)
    worth = sum(map(len, numbers)) + len(numbers) + 0.05 * whole_words
    # Preambles are prose, or pairs of a key and a value. They must not outvote a short table.
    if separator == SPACES:
        worth *= (0.1 + 0.9 * len(numbers) / len(cells)) ** 2
    return worth if len(numbers) > 1 else worth / 20


def is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%", "//"))


def with_one_delimiter(text: str, separator: str) -> tuple[str, str]:
    """The text with runs of spaces made single, and the one character that then parts cells."""
    if separator == WIDE_SPACES:
        lines = (re.sub(r"\s\s+", "\t", line.strip()) for line in text.split("\n"))
        return "\n".join(lines), "\t"
    if separator == SPACES and _has_runs(text):
        return "\n".join([" ".join(line.split()) for line in text.split("\n")]), separator
    return text, separator


def _has_runs(text: str) -> bool:
    if "\t" in text or text != text.strip(" "):
        return True
    # In pieces, whose scratch arrays stay in the cache.
    for start in range(0, len(text), 2**16):
        piece = text[start : start + 2**16 + 1].encode(errors="replace")
        blank = np.frombuffer(piece, np.uint8) <= ord(" ")
        if (blank[1:] & blank[:-1]).any():
            return True
    return False


def split_lines(text: str, separator: str, first_line: int) -> Iterator[Row]:
    """The rows that hold anything, with their cells trimmed."""
    text, delimiter = with_one_delimiter(text, separator)
    lines = text.split("\n")
    # A quote in a comment must not swallow the lines below it.
    sources = (
        (line.replace('"', "") if line[:1] == "#" and line.count('"') % 2 else line) + "\n"
        for line in lines
    )
    reader = csv.reader(sources, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and _swallows_rows(
                lines[done : reader.line_num], delimiter
            ):
                raise csv.Error
            row = Row(first_line + done, [cell.strip() for cell in cells])
            done = reader.line_num
            if any(row.cells):
                yield row
    except csv.Error:
        raise shareable_error(
            f"Line {first_line + done} has a quote that is never closed, or a cell of more than "
            f"{csv.field_size_limit():,} characters: correct it."
        ) from None


def _swallows_rows(lines: list[str], delimiter: str) -> bool:
    """Whether these lines of one row are rather rows of their own, behind a stray quote."""
    if sum(line.count('"') for line in lines) % 2:
        return True
    counts = {line.count(delimiter) for line in lines}
    return len(lines) > 2 and len(counts) == 1 and counts != {0} and delimiter != SPACES
