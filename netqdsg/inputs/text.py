"""The one place where bytes become text."""

import codecs
import os
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from netqdsg.errors import InputError, shareable_error
from netqdsg.inputs.binary import binary_kind
from netqdsg.inputs.files import naming, read_bytes
from netqdsg.inputs.limits import MOST_TEXT_BYTES
from netqdsg.inputs.tabular.lines import line_ends

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp874", "cp932", "gb18030", "cp949", "cp950", "cp850", "mac_roman"]
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
# Western text has no runs of accents, no signs inside its words, and no control codes.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{4}|[a-zA-Z][\xa1-\xac\xae-\xb3\xb6\xb8-\xbfˆ˜†‡‰‚„ƒ]+[a-z]|[\x80-\x9f\ufffd]"
)
_CONTROL_CODES = re.compile(r"[\0-\x08\x0e-\x19]")


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file's content, whatever its encoding and compression, with `\\n` line ends."""
    with naming(Path(path)):
        return decode(read_bytes(Path(path), MOST_TEXT_BYTES))[0]


def decode(
    content: bytes, encoding: str | None = None, remedy: str = "give a text file"
) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed. `remedy` is for a binary file."""
    if kind := binary_kind(content):
        raise shareable_error(f"This is {kind}, not text: {remedy}.")
    guessed, named = None, encoding is not None
    encoding = encoding or _unicode_form(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise _no_encoding(encoding) from None
    except UnicodeError:
        if encoding and not named and not content.startswith(tuple(dict(_MARKS))):
            raise _unknown_binary(remedy) from None
        if encoding:
            raise _not_valid(encoding) from None
        content = content.removeprefix(codecs.BOM_UTF8)
        encoding = _declared(content)
        guessed = None if encoding else _guess_code_page(content)
        text = content.decode(encoding or guessed or "cp1252", errors="replace")
    return _cleaned(text, 1, remedy), guessed


def decode_pieces(
    pieces: Iterator[bytes], encoding: str | None, remedy: str
) -> Iterator[tuple[str, str | None]]:
    """As `decode`, in pieces of whole lines. The first that is no UTF-8 sets the guess."""
    first = next(pieces, b"")
    if kind := binary_kind(first):
        raise shareable_error(f"This is {kind}, not text: {remedy}.")
    encoding = encoding or _unicode_form(first)
    try:
        "".encode(encoding or "utf-8")  # Refuses codecs such as base64, which are not of text.
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    except LookupError:
        raise _no_encoding(encoding) from None
    guessed, rest, line = None, "", 1
    for piece in chain([first], pieces, [b""]):
        try:
            text = rest + decoder.decode(piece, not piece)
        except UnicodeError:
            if encoding:
                raise _not_valid(encoding) from None
            content = (decoder.getstate()[0] + piece).removeprefix(codecs.BOM_UTF8)
            guessed = _guess_code_page(content)
            decoder = codecs.getincrementaldecoder(guessed)("replace")
            text = rest + decoder.decode(content, not piece)
        # A return at the very end may be the first half of a line end.
        end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1 if piece else len(text)
        text, rest = _cleaned(text[:end], line, remedy), text[end:]
        line += line_ends(text, 0, len(text))
        yield text, guessed


def _no_encoding(name: str | None) -> InputError:
    return shareable_error(f"There is no encoding {name!r}: try utf-8 or cp1252.")


def _not_valid(encoding: str) -> InputError:
    return shareable_error(
        f"The file is not valid {encoding}: save it again as UTF-8, or name its encoding."
    )


def _unknown_binary(remedy: str) -> InputError:
    return shareable_error(f"This is a binary file of an unknown kind, not text: {remedy}.")


def _cleaned(text: str, first_line: int, remedy: str) -> str:
    # DOS ends a file with Ctrl-Z, some loggers pad with zeros, and joined files keep their marks.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    codes = _CONTROL_CODES.findall(text, 0, 2**16)
    if len(codes) > max(2, min(len(text), 2**16) / 200):
        raise _unknown_binary(remedy)
    if codes or "\0" in text:
        line = text.count("\n", 0, text.index(codes[0] if codes else "\0")) + first_line
        raise shareable_error(
            f"Line {line} has a zero byte or a control code, unlike text: remove it."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _unicode_form(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit and separator.
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > max(min(len(content), 4096) / 8, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _declared(content: bytes) -> str | None:
    if match := _DECLARED.match(content):
        try:
            content.decode(name := match[1].decode())
        except (LookupError, UnicodeError):
            return None
        return None if name.lower().startswith("utf") else name
    return None


def _guess_code_page(content: bytes) -> str:
    # Detectors drown in digits, so show them only the words that are not ASCII.
    first = re.search(rb"[\x80-\xff]", content)
    start = max(0, first.start() - 40) if first else 0
    words = re.findall(rb"[@-\xff]+", content[start : start + 2**18])
    sample = b" ".join(dict.fromkeys(word for word in words if not word.isascii()))
    # A few stray bytes leave the rest UTF-8, which other encodings seldom are by chance.
    letters = re.sub(r"[\0-\x7f]", "", sample.decode(errors="replace"))
    if 2 * letters.count("\ufffd") < len(letters) and not re.search("\ufffd.?\ufffd", letters):
        return "utf-8"
    if not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
