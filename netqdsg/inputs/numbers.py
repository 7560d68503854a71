"""Numbers as people write them, with either decimal mark."""

import re
from collections.abc import Iterable

POINT, COMMA = ".", ","

# Missing wherever they stand.
MISSING = frozenset({"", "NA", "N/A", "n/a", "?", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"})
# Missing among numbers, in any case. Among words, "None" or "-" may well be a category.
_NO_NUMBER = frozenset(
    {spelling.lower() for spelling in MISSING}
    | {"none", "-", "--", "–", "—", ".", "..", "n.a.", "\\n", "-nan", "missing"}
)
SUMMARY_WORD = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
PLAIN_NUMBER = re.compile(r"-?[0-9]++(?:\.[0-9]++)?(?:e[-+]?[0-9]++)?")
_NO_THOUSANDS = re.compile(r"-?[0-9]++([.,])(?:[0-9]{4,}|[0-9][0-9]?)")
# Three zeros may be thousands.
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,](?:00?|0{4,})")
_CURRENCY = r"(?:(?:US|R|A|AU|C|CA|NZ|HK|MX|S)?\$|[€£¥₹₩₽₺₪₫₱฿]|EUR|USD|GBP|CHF)"
_DRESSED = re.compile(
    rf"([-+]?)(?: ?({_CURRENCY}) ?)?([-+]?[\d.,][\d.,' eE+-]*?) ?({_CURRENCY}|%)?"
)
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY}) *[-—]\?*|[-—]\?* *({_CURRENCY})")
_LOOKALIKES = str.maketrans("−–’．，－", "--'.,-")
_BRACKETED = re.compile(rf"({_CURRENCY}?) ?\( ?(.*?) ?\) ?({_CURRENCY}?)")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMAR = {POINT: _grammar(POINT, COMMA), COMMA: _grammar(COMMA, POINT)}
_TO_PLAIN = {POINT: str.maketrans("", "", ", '"), COMMA: str.maketrans(",", ".", ". '")}


def is_blank(text: str) -> bool:
    """Whether this says that there is no number."""
    return text.lower() in _NO_NUMBER


def gap_spellings(missing: Iterable[str]) -> frozenset[str]:
    """The usual ways to write that there is no number, for parsers that match exactly."""
    cased = {case(text) for text in _NO_NUMBER for case in (str.lower, str.upper, str.title)}
    return MISSING | cased | set(missing)


def undress(text: str) -> tuple[str, str]:
    """The number, and its currency or percent sign. Accountants' (5) and 5- are -5, and $- is 0."""
    text = " ".join(text.translate(_LOOKALIKES).split())
    if text.startswith(("'", '="')):
        text = text.strip("'=\"")  # Single quotes, and the ways spreadsheets force text.
    if zero := _ACCOUNTING_ZERO.fullmatch(text):
        return "0", zero[1] or zero[2]
    if "(" in text and (negative := _BRACKETED.fullmatch(text)):
        text = "-" + "".join(negative.groups())
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _DRESSED.fullmatch(text) if len(text) < 400 else None
    return (match[1] + match[3], match[2] or match[4] or "") if match else (text, "")


def to_number(text: str, mark: str) -> float | None:
    if not _GRAMMAR[mark].fullmatch(text):
        text = undress(text)[0]
        if not _GRAMMAR[mark].fullmatch(text):
            return None
    return float(text.translate(_TO_PLAIN[mark]))


def any_number(text: str) -> float | None:
    """The value with a decimal point or, failing that, with a decimal comma."""
    value = to_number(text, POINT)
    return to_number(text, COMMA) if value is None else value


def certain_number(text: str) -> float | None:
    """The value of a number that stands alone, unless it is one like 1,500."""
    point, comma = to_number(text, POINT), to_number(text, COMMA)
    if point is None:
        return comma
    return None if COMMA in text and comma not in (None, point) else point


def marks_needed(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some of a column's cells cannot be read without. None for text."""
    texts = {text for text in cells if not is_blank(text)}
    marks, words = set[str](), 0
    for text in texts:
        if plain := _NO_THOUSANDS.fullmatch(text):
            marks.add(plain[1])
        elif not text.isdecimal():
            fits = [mark for mark in (POINT, COMMA) if to_number(text, mark) is not None]
            words += not fits
            marks.update(fits if len(fits) == 1 else ())
    return marks if 2 * words <= len(texts) else set()


def decimal_mark_of(columns: list[list[str]]) -> str | None:
    """The mark that some of these numbers need, if none needs the other."""
    marks: set[str] = set()
    for cells in columns[:100]:
        # Otherwise nothing here can speak for the other mark.
        if not marks or any((COMMA if POINT in marks else POINT) in text for text in cells):
            marks |= marks_needed(cells)
    return marks.pop() if len(marks) == 1 else None


def code_of(name: str) -> str:
    """Equal for 1 and 1.0, which is how pandas writes the codes of a column that has a gap."""
    whole = _WHOLE.fullmatch(name) if name.endswith("0") else None
    return whole[1] if whole else name


def one_spelling(names: Iterable[str]) -> dict[str, str]:
    """For each name, the shortest of those among them that have its code."""
    names = list(names)
    if not any(code_of(name) != name for name in names):
        return dict(zip(names, names, strict=True))
    shortest = {code_of(x): x for x in sorted(names, key=lambda x: (len(x), x), reverse=True)}
    return {name: shortest[code_of(name)] for name in names}


def is_number(text: str) -> bool:
    return bool(PLAIN_NUMBER.fullmatch(text)) or any_number(text) is not None
