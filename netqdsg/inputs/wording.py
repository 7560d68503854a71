"""Small helps for names in users' files and for the notes about them."""

import re
import unicodedata
from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def excerpt(text: str) -> str:
    """Quoted, and short enough for a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def tidy(name: str) -> str:
    """One spelling for the same visible text."""
    if name.isascii():
        return " ".join(name.split())
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def folded(name: str) -> str:
    """Equal for names that differ only in case, spacing, hyphens or underscores."""
    return re.sub(r"(?<=\w)[ _-]+(?=\w)", " ", tidy(unicodedata.normalize("NFKC", name)).casefold())


def lookalike_note(names: Iterable[str]) -> str | None:
    """A warning if two names differ only as typing makes them: 'Bern', 'BERN' and 'Bern.'."""
    seen: dict[str, str] = {}
    for name in names:
        is_number = re.fullmatch(r"[0-9]+(\.[0-9]+)?", name)
        key = (name.rstrip("0") if "." in name else name).lstrip("0") if is_number else folded(name)
        key = key.rstrip(".")
        if (twin := seen.setdefault(key, name)) != name:
            return f"{twin!r} and {name!r} count as different: if they are one, spell them alike."
    return None


def natural_order(name: str) -> list[str | tuple[int, str]]:
    """A sort key that puts `n2` before `n10`."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part), part) if place % 2 else part for place, part in enumerate(parts)]
