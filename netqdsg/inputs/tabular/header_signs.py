"""Signs that a row names or describes the columns, where its words alone do not show it."""

import re
from itertools import pairwise

from netqdsg.errors import shareable_error
from netqdsg.inputs.numbers import any_number, is_number
from netqdsg.inputs.tabular.dialect import is_comment
from netqdsg.inputs.tabular.grid import Row
from netqdsg.inputs.tabular.shape import Shape

UNIT_SYMBOL = re.compile(r"[kcmµn]?[gmlsVAWJN]|[hk]?Pa|deg ?[CF]?|ppm|h|min")
ID_NAME = re.compile(r"(?i:(^|[ _.-])(id|index|obs|no\.?|nr\.?|rownames?|row|#))$|[a-z]I[Dd]$")
_UNIT = re.compile(rf"\(.*\)|\[.*\]|.*[/%°²³$€].*|{UNIT_SYMBOL.pattern}")


def header_over_text(rows: list[Row], shape: Shape) -> int | None:
    """With no numbers to go by, a header is a first row whose words never come again."""
    for place, row in enumerate(rows):
        if shape.fits(row.cells) and shape.reads_as_names(row.cells):
            below = (other.cells for other in rows[place + 1 :] if other.cells != row.cells)
            again = {a for cells in below for a, b in zip(row.cells, cells, strict=False) if a == b}
            return None if 2 * len(again - {""}) >= shape.width else place
    return None


def looks_like_data(rows: list[Row], place: int, shape: Shape) -> bool:
    """Whether a row that reads as names may as well be a row of data with faulty cells."""
    cells = rows[place].cells
    numbers, words = shape.tally(cells)
    if numbers and _counts_up(_numbers(cells)):
        return False
    below = [other.cells for other in rows[place + 1 :] if other.cells != cells]
    texts = [at for at, cell in enumerate(cells[:200]) if cell and at not in shape.numeric]
    recurs = {at for at in texts if any(other[at : at + 1] == [cells[at]] for other in below)}
    if len(recurs) > 1 and not any(_repeats(below, at) for at in texts if at not in recurs):
        return True
    above = rows[place - 1].cells if place else []
    under_names = shape.fits(above) and all(above[: shape.width]) and shape.reads_as_names(above)
    # A column may well be called 'smoker' or '1990', so one such cell is not enough.
    return bool(numbers or recurs) and (under_names or (words < 2 and bool(shape.numeric)))


def _repeats(rows: list[list[str]], column: int) -> bool:
    """Whether it holds categories, and not ids."""
    cells = [cell for row in rows for cell in row[column : column + 1]]
    return 2 * len(set(cells)) <= len(cells)


def is_numbered_header(row: Row, below: list[Row], shape: Shape) -> bool:
    """Years, wavelengths, or the 0, 1, 2 that pandas names columns by."""

    values = _numbers(row.cells)
    others = [_numbers(other.cells) for other in below]
    if not (below and shape.fits(row.cells) and _counts_up(values)):
        return False
    if 1800 < values[0] < values[-1] < 2200:
        return not any(other and min(other) > 1800 and max(other) < 2200 for other in others)
    from_zero = values[:2] == [0, 1]
    if from_zero and (shape.tally(row.cells)[1] or not row.cells[0]):
        return True
    if len(values) < 3 or any(len(other) > 2 and _counts_up(other) for other in others):
        return False
    fractions = [not value.is_integer() for other in others for value in other]
    if len(values) < 5 and from_zero and 2 * sum(fractions) > len(fractions):
        raise shareable_error(
            f"Line {row.line} may be column numbers or data: "
            f"add --header {row.line} or --header none."
        )
    return len(values) >= 5


def _numbers(cells: list[str]) -> list[float]:
    return [value for value in map(any_number, cells) if value is not None]


def _counts_up(values: list[float]) -> bool:
    steps = {after - before for before, after in pairwise(values)}
    return len(steps) == 1 and min(steps) > 0 and all(v.is_integer() for v in values)


def is_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if cell]
    units = sum(bool(_UNIT.fullmatch(word)) for word in words)
    return 2 * units > len(words) or 2 * len(set(words)) <= len(words)


def annotates(row: Row, shape: Shape) -> bool:
    numbers, words = shape.tally(row.cells)
    return (
        not numbers and not is_comment(row) and (words > 1 or bool(words and is_units(row.cells)))
    )


def has_row_names(rows: list[Row], shape: Shape, asked: bool = False) -> bool:
    """R writes row names in a first column that the header leaves out.

    `asked` says that the user named the header's line, so that it is enough if they differ.
    """
    firsts = [row.cells[0] for row in rows if shape.fits(row.cells)]
    if len(set(firsts)) < len(firsts) or any(len(x.cells) == shape.width - 1 for x in rows[:-3]):
        return False
    if not any(map(is_number, firsts)):
        return True
    # R makes 7.1 of the name of a row that is taken twice.
    if any(is_number(x) and not re.fullmatch(r"\d{1,18}(\.\d+)?", x) for x in firsts):
        return False
    if all(row.line in shape.quoted for row in rows if shape.fits(row.cells)):
        return True
    if not all(first.isdecimal() for first in firsts):
        return False
    numbers = list(map(int, firsts))
    # So many measurements from so small a range would be likely to repeat.
    return asked or numbers == sorted(numbers) or max(numbers) <= 2 * len(numbers) ** 2
