"""Where a table starts: past titles and preambles, under a header or none."""

import re
from collections.abc import Collection

from netqdsg.errors import Shareable, shareable_error
from netqdsg.inputs.numbers import is_number
from netqdsg.inputs.tabular.dialect import is_comment
from netqdsg.inputs.tabular.grid import Heading, Row, filled_width
from netqdsg.inputs.tabular.header_signs import (
    ID_NAME,
    annotates,
    has_row_names,
    header_over_text,
    is_numbered_header,
    is_units,
    looks_like_data,
)
from netqdsg.inputs.tabular.shape import Shape
from netqdsg.inputs.wording import counted, folded


def header_line(option: str | None) -> int | None:
    """The line that --header names, 0 for none, or None to find it."""
    if option is None:
        return None
    if option.strip().lower() in ("none", "no", "false"):
        return 0
    if not re.fullmatch(r"\d{1,12}", option.strip()):
        raise shareable_error(f"--header cannot be {option!r}: give a line number from 1, or none.")
    return int(option)


def find_heading(
    rows: list[Row], shape: Shape, line: int | None, wanted: Collection[str]
) -> Heading:
    """`wanted` are the column names that the user gave, which tell a header from a title."""
    solid = shape.first_solid(rows)
    if line:
        place = next((at for at, row in enumerate(rows) if row.line == line), None)
        if place is None:
            raise shareable_error(f"Line {line} is empty or past the end: give --header another.")
    else:
        place = None if line == 0 else _find_header(rows, solid, shape, wanted)
    if place is None:
        return _without_header(rows, solid, shape, chosen=line == 0)

    notes: list[str] = []
    if titles := [row for row in rows[:place] if not is_comment(row)]:
        notes.append(Shareable(f"Skipped {counted(len(titles), 'line')} above the header."))
    header, rivals = rows[place], _rivals(rows, place, solid, shape)
    guessed = not line and not (wanted and set(wanted) <= set(map(folded, header.cells)))
    doubtful = guessed and looks_like_data(rows, place, shape)
    if not line and any(map(is_number, header.cells)):
        notes.append(
            Shareable(f"Took line {header.line} as the header: if it is data, add --header none.")
        )
    while place + 1 < solid and annotates(rows[place + 1], shape):
        place += 1
        notes.append(Shareable(f"Skipped line {rows[place].line}, which describes the columns."))
    if place + 1 == len(rows):
        raise shareable_error("There is a header but no rows: add them, or give --header none.")
    written, below = _names(header, shape), rows[place + 1 :]
    names = _aligned(_without_notes(written, shape, wanted), header.line, below, shape, bool(line))
    if row_names := names[0] != written[0]:
        shift = "has one name too few, so the first column was taken for the rows' names"
        notes.append(Shareable(f"The header {shift}."))
    elif names[0] and not names[-1] and all(names[:-1]) and has_row_names(below, shape):
        doubt = "if the first holds R's row names, move the names one place to the right"
        notes.append(Shareable(f"The last column has no name: {doubt}."))
    elif len(written) == shape.raw_width - 1 == shape.width and _may_lack_a_first_name(
        names, below, shape
    ):
        doubt = "if the first column holds R's row names, put a separator before the header"
        notes.append(Shareable(f"The rows end in an empty cell that the header lacks: {doubt}."))
    elif len(written) < len(header.cells) and not shape.spaced:
        notes.append(Shareable(f"Took the first cell of line {header.line} for a comment mark."))
    row_names |= not names[0] and below[0].line in shape.quoted and has_row_names(below, shape)
    numbers = len(shape.numeric)
    return Heading(names, below[0].line, notes, header.line, numbers, doubtful, rivals, row_names)


def _rivals(rows: list[Row], place: int, solid: int, shape: Shape) -> tuple[Row, ...]:
    """A line of names is often next to one of descriptions, and either may have been taken."""
    near = range(max(place - 2, 0), min(place + 3, solid) if shape.numeric else 0)
    return tuple(
        Row(rows[at].line, _names(rows[at], shape))
        for at in near
        if shape.fits(rows[at].cells)
        and sum(map(bool, rows[at].cells)) >= shape.width - 1
        and shape.reads_as_names(rows[at].cells)
        and not looks_like_data(rows, at, shape)
    )


def _find_header(rows: list[Row], solid: int, shape: Shape, wanted: Collection[str]) -> int | None:
    def is_header(place: int) -> bool:
        names = _names(rows[place], shape)
        # Prose splits at spaces into any number of words, and a comment may say anything.
        if shape.spaced or is_comment(rows[place]):
            short = shape.width - len(names) == 1 and has_row_names(rows[solid:], shape)
            long = shape.reaches(names) or (
                names[:1] == ["#"] and not shape.spaced and len(names) > shape.width
            )
            if not (short or long or len(names) == shape.width):
                return False
        return shape.reads_as_names(names)

    if not shape.numeric:
        return header_over_text(rows, shape)
    candidates = [place for place in range(solid) if is_header(place)]
    if shape.spaced:
        candidates = [place for place in candidates if place >= solid - 3]
    if wanted:
        later = [at for at in range(solid, len(rows))[:50] if at == solid or is_header(at)]
        for place in (*reversed(candidates), *later):
            names = _names(rows[place], shape)
            if shape.fits(names) and set(wanted) <= set(map(folded, names)):
                return place
    near = [place for place in range(max(solid - 1, 0), solid + 1) if place < len(rows)]
    if not (candidates and shape.fits(_names(rows[candidates[-1]], shape))):
        for place in near:
            if is_numbered_header(rows[place], rows[place + 1 : place + 11], shape):
                return place
    plain = [place for place in candidates if not is_comment(rows[place])]
    if not plain:
        return candidates[-1] if candidates and candidates[-1] == solid - 1 else None
    if candidates[-1] == solid - 1 and not shape.fits(rows[plain[-1]].cells):
        return solid - 1
    place = plain[-1]
    # With one column of numbers, a row with a typing error looks just like a header.
    while place - 1 in plain and rows[place - 1].line + 1 == rows[place].line:
        doubtful = len(shape.numeric) == 1 or is_units(rows[place].cells)
        if not (doubtful and shape.fits(rows[place - 1].cells)):
            break
        place -= 1
    return place


def _without_header(rows: list[Row], solid: int, shape: Shape, chosen: bool) -> Heading:
    start = solid if shape.numeric else len(rows)
    while start and (is_comment(rows[start - 1]) or shape.may_be_data(rows[start - 1].cells)):
        start -= 1
    if start == len(rows):
        raise shareable_error("No rows of a table were found: check the file, or give --separator.")
    notes: list[str] = (
        []
        if chosen
        else [Shareable("Found no header, so the columns are column1, column2 and so on.")]
    )
    if titles := [row for row in rows[:start] if not is_comment(row)]:
        notes.append(Shareable(f"Skipped {counted(len(titles), 'line')} above the first row."))
    return Heading(None, rows[start].line, notes, 0, len(shape.numeric))


def _names(row: Row, shape: Shape) -> list[str]:
    """A header's cells, less the comment mark that numpy puts before them."""
    names = row.cells
    if row.cells[0] in ("#", "%", "//"):
        names = names[1:] if shape.spaced or _is_mark(names, shape) else names
    elif row.cells[0].startswith("#") and not re.match(r"# ?of\b", row.cells[0]):
        names = [names[0].lstrip("# "), *names[1:]]
    if all(re.fullmatch(r"('.*')?", name) for name in names):
        return [name.strip("'") for name in names]
    return names


def _is_mark(names: list[str], shape: Shape) -> bool:
    """Whether a lone # starts a comment. It may also name a column that numbers the rows."""
    named = filled_width(names)
    if named <= max(shape.width, shape.widest):
        return False
    # Programs that write the mark part their cells with tabs, and some end each row with one.
    if named <= shape.raw_width:
        return shape.separator == "\t" and 0 in shape.numeric and not shape.starts_with_integers
    return shape.separator == "\t" or not shape.starts_with_integers


def _without_notes(names: list[str], shape: Shape, wanted: Collection[str]) -> list[str]:
    """What stands past an empty column, and over few cells, heads a note beside the table."""
    end = shape.width
    apart = filled_width(names) > end and not names[end] and all(names[1:end])
    asked = set(wanted) & set(map(folded, names[end:]))
    return names[:end] if apart and not asked else names


def _may_lack_a_first_name(
    names: list[str], below: list[Row], shape: Shape, asked: bool = False
) -> bool:
    return bool(names[0]) and not ID_NAME.search(names[0]) and has_row_names(below, shape, asked)


def _aligned(names: list[str], line: int, below: list[Row], shape: Shape, asked: bool) -> list[str]:
    """A name for each column, or an error if it is not clear which column has which."""
    named = filled_width(names)
    # R's rows are one cell longer than its header, whether or not their last cells are empty.
    if len(names) == shape.raw_width - 1:
        quoted = all(row.line in shape.quoted and row.cells[0].isdecimal() for row in below[:3])
        if (quoted or named == shape.width - 1) and _may_lack_a_first_name(
            names, below, shape, asked
        ):
            return ["", *names[:named]]
    if len(names) >= shape.width and (named <= shape.raw_width or shape.reaches(names)):
        return names[: max(named, shape.width)]
    remedy = "correct it, or give --header or --separator."
    if named == shape.width - 1:
        if _may_lack_a_first_name(names, below, shape, asked):
            return ["", *names[:named]]
        if _may_lack_a_first_name(names, below, shape, True):
            remedy = f"correct it or, if the first column names the rows, add --header {line}."
    wider = [row.cells for row in below if filled_width(row.cells) > named]
    some = 0 < len(wider) < sum(filled_width(row.cells) >= named for row in below)
    if some and all(shape.has_note(cells, named) for cells in wider):
        return names[:named]
    raise shareable_error(
        f"The header on line {line} has {counted(named, 'name')}, but the rows have "
        f"{counted(shape.width, 'cell')}: {remedy}"
    )
