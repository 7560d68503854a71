"""Weka's ARFF. Its header declares each column's type, so nothing about the table is guessed."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.errors import Shareable, listing, shareable_error
from netqdsg.inputs.limits import check_table_size
from netqdsg.inputs.numbers import MISSING
from netqdsg.inputs.tabular.delimited import BLOCK_CHARACTERS
from netqdsg.inputs.tabular.grid import Cells, Grid, Row, TextCells, by_column
from netqdsg.inputs.wording import counted, excerpt, tidy

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_VALUES = rf"\{{(?:(?<![^\s,{{])(?:{_QUOTED})|[^}}])*+\}}"
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*({_VALUES}|\w+)", re.IGNORECASE)
_QUOTED_MARK = re.compile(r"""(['"])\?\1""")
_DATA = re.compile(r"^[ \t]*@data\b.*\n?", re.IGNORECASE | re.MULTILINE)
_NEEDS_CARE = re.compile(r"""['"%{]""")
_QUOTED_OR_COMMENT = re.compile(rf"(?<![^\s,])(?:{_QUOTED}|%.*)")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_NUMERIC, _TEXTUAL = ("numeric", "real", "integer"), ("string", "date")


class _Attribute(NamedTuple):
    name: str
    kind: str
    values: frozenset[str] = frozenset()


def is_arff(text: str) -> bool:
    head = text[: 2**20]
    return "@" in head and bool(re.search(r"(?im)^[ \t]*@attribute\s", head))


def arff_header(text: str) -> str:
    """Up to and with the line '@data', or all if there is none."""
    return text[: data.end()] if (data := _DATA.search(text)) else text


def read_arff(
    text: str, separator: str | None, missing: Collection[str], line: int | None = None
) -> Grid:
    """`line` is that of the first row, if rows between it and the header are left out."""
    if not (data := _DATA.search(text)):
        raise shareable_error("The ARFF has no line '@data': it is cut short, fetch it again.")
    head = text[: data.start()].split("\n")
    attributes = [
        _attribute(number, each)
        for number, each in enumerate(map(str.strip, head), 1)
        if each.lower().startswith("@attribute")
    ]
    check_table_size(text.count("\n", data.end()), len(attributes))
    # Only a bare ? is missing. Some writers quote that too, but then do not declare it.
    quoted = bool(_QUOTED_MARK.search(text))
    marked = [
        place
        for place, each in enumerate(attributes)
        if quoted and ("?" in each.values or each.kind == "string")
    ]
    body = _Body(len(attributes), separator or ",", marked)
    columns, lines = body.columns(text, data.end(), line or len(head) + 1)
    grid = Grid(
        [attribute.name for attribute in attributes], columns, lines, separator=separator or ","
    )
    if body.short:
        short = counted(len(body.short), "short line")
        grid.notes.append(
            Shareable(f"Took the last cells as missing in {short}, first on line {body.short[0]}.")
        )
    for place, attribute in enumerate(attributes if len(lines) else ()):
        if attribute.kind in _NUMERIC:
            grid.numeric.add(place)
        elif attribute.kind in _TEXTUAL:
            grid.textual.add(place)
        else:
            grid.categorical.add(place)
            grid.declared_values[place] = attribute.values - {"?"}
            _check_values(attribute, columns[place], lines, missing)
        if place in marked:
            grid.declared_values[place] = attribute.values | {"?"}
    return grid


def _attribute(number: int, line: str) -> _Attribute:
    match = _ATTRIBUTE.match(line)
    if match and match[2].startswith("{"):
        values = _cells(number, match[2][1:-1], _separator_in(match[2][1:-1], ","))
        return _Attribute(
            _unquoted(match[1]), "nominal", frozenset(tidy(_unquoted(x)) for x in values)
        )
    if match and match[2].lower() in (*_NUMERIC, *_TEXTUAL):
        return _Attribute(_unquoted(match[1]), match[2].lower())
    raise shareable_error(
        f"Line {number}, {excerpt(line)}, declares no type that is read: give numeric, string, "
        "date or {a,b}.",
        f"Line {number} declares no type that is read.",
    )


def _check_values(
    attribute: _Attribute, cells: Cells, lines: Ints, missing: Collection[str]
) -> None:
    codes, texts = cells.distinct()
    for code, text in enumerate(map(tidy, texts)):
        if text not in attribute.values and text not in MISSING and text not in missing:
            line, name = lines[np.argmax(codes == code)], attribute.name
            raise shareable_error(
                f"Line {line} has {excerpt(text)} in {name!r}, which declares only "
                f"{listing(sorted(attribute.values))}: correct one of them.",
                f"Line {line} has a value that {name!r} does not declare: correct it.",
            )


class _Body:
    """In the columns that are `marked`, a quoted ? is a value, so a bare one is made empty."""

    def __init__(self, width: int, separator: str, marked: Collection[int]) -> None:
        self._width, self._separator, self._marked = width, separator, marked
        self.short: list[int] = []

    def columns(self, text: str, start: int, line: int) -> tuple[list[Cells], Ints]:
        if len(text) - start <= BLOCK_CHARACTERS:
            rows = list(self._rows(text[start:], line))
            columns = by_column(rows) or [[] for _ in range(self._width)]
            return list(map(TextCells, columns)), np.array([row.line for row in rows], np.int64)
        from netqdsg.inputs.tabular import arrow

        chunks, lines = [], []
        while start < len(text):
            stop = text.find("\n", start + BLOCK_CHARACTERS) + 1 or len(text)
            block = text[start:stop].removesuffix("\n")
            count, split = block.count("\n") + 1, None
            if not (_NEEDS_CARE.search(block) or (self._marked and "?" in block)):
                split = arrow.split_block(block, self._separator, self._width, self._width)
            if split and len(split[0]) == count:
                chunks.append(split)
                lines.append(np.arange(line, line + count))
            elif rows := list(self._rows(block, line)):
                chunks.append(list(map(arrow.text_chunk, by_column(rows))))
                lines.append(np.array([row.line for row in rows]))
            start, line = stop, line + count
        joined = (arrow.joined([each[at] for each in chunks]) for at in range(self._width))
        return list(map(arrow.ArrowCells, joined)), np.concatenate([np.zeros(0, np.int64), *lines])

    def _rows(self, text: str, first_line: int) -> Iterator[Row]:
        for number, line in enumerate(map(str.strip, text.split("\n")), first_line):
            bare = _QUOTED_OR_COMMENT.sub("", line).rstrip() if "{" in line else ""
            if line.startswith("{") or re.search(r"^[^%]*\{[\d. ]+\}$", bare):
                raise shareable_error(
                    f"Line {number} is sparse ARFF or has a weight, and neither is read: "
                    "save the table as dense ARFF without weights, or as LIBSVM."
                )
            separator = _separator_in(line, self._separator)
            cells = [
                "" if cell == "?" and place in self._marked else _unquoted(cell)
                for place, cell in enumerate(_cells(number, line, separator))
            ]
            if not any(cells) or (line.startswith("#") and len(cells) < self._width):
                continue
            if len(cells) < self._width and separator != " ":
                self.short.append(number)
                cells += [""] * (self._width - len(cells))
            if len(cells) < self._width or any(cells[self._width :]):
                raise shareable_error(
                    f"Line {number} has {counted(len(cells), 'cell')} for {self._width} "
                    "attributes: correct it, quoting any cell that holds a comma."
                )
            yield Row(number, cells[: self._width])


def _separator_in(line: str, usual: str) -> str:
    """Weka takes spaces and tabs for commas."""
    bare = _QUOTED_OR_COMMENT.sub("", line) if _NEEDS_CARE.search(line) else line
    return usual if usual in bare else " "


def _cells(number: int, line: str, separator: str) -> list[str]:
    """With their quotes, and up to any comment."""
    if not _NEEDS_CARE.search(line):
        return (
            line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
        )
    sign = r"\s" if separator == " " else re.escape(separator)
    # A bare cell may hold an apostrophe or end in a percent sign, but not start with either.
    cell = re.compile(
        rf""" *+({_QUOTED}|(?!['"])(?:[^{sign}%]|(?<=\d)%(?=\s*(?:{sign}|$)))*+)"""
        rf"(?:\s*?({sign})|\s*(?:%.*)?$)"
    )
    cells, place = [], 0
    line = line.strip() if separator == "\t" else line.strip().replace("\t", " ")
    while match := cell.match(line, place):
        cells.append(match[1].strip())
        if not match[2]:
            return cells
        place = match.end()
    raise shareable_error(
        f"Line {number} has a quote that does not close at its cell's end: correct it."
    )


def _unquoted(cell: str) -> str:
    if not cell.startswith(("'", '"')):
        return cell
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), cell[1:-1]).strip()
