"""Places in a long text, found without splitting all of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Piece(NamedTuple):
    """Whole rows of a text."""

    text: str
    line: int = 1
    """The number of its first."""
    last: bool = True


def pieces_of(texts: Iterator[str], size: int) -> Iterator[Piece]:
    """Of `size` characters or more, so that the header and the totals are each in one."""
    held, line = "", 1
    for text in (each[at : at + size] for each in texts for at in range(0, len(each), size)):
        held += text
        while len(held) > 2 * size and (end := row_end(held, 0, size)) < len(held):
            piece, held = held[:end], held[end:]
            yield Piece(piece, line, False)
            line += line_ends(piece, 0, end)
    yield Piece(held, line)


def line_ends(text: str, start: int, stop: int) -> int:
    """Several times quicker than `str.count`, in pieces that need no fresh memory."""
    pieces = (text[at : min(at + 2**15, stop)] for at in range(start, stop, 2**15))
    codes = (np.frombuffer(piece.encode(errors="replace"), np.uint8) for piece in pieces)
    return sum(int(np.count_nonzero(each == ord("\n"))) for each in codes)


def line_start(text: str, lines: int, start: int = 0) -> int:
    """Where the text goes on after this many more line ends."""
    for _ in range(lines):
        start = text.find("\n", start) + 1
        if not start:
            return len(text)
    return start


def row_end(text: str, start: int, near: int) -> int:
    """The first line end from `near` on that is outside quotes, if one comes soon."""
    first = end = line_start(text, 1, near)
    quotes = text.count('"', start, end) if text.find('"', start, end) >= 0 else 0
    for _ in range(1000):
        if quotes % 2 == 0:
            return end
        previous, end = end, line_start(text, 1, end)
        quotes += text.count('"', previous, end)
    return first
