"""Notes on a table that is read in pieces."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field

Wording = Callable[[int, list[str]], str]
"""Takes a count, and the values that were met."""


@dataclass
class _Tally:
    wording: Wording
    count: int = 0
    values: dict[str, None] = field(default_factory=dict)


class Notes:
    """Each stands once, with its count over all pieces."""

    def __init__(self) -> None:
        self._found: dict[Hashable, _Tally | str] = {}

    def add(self, *texts: str) -> None:
        self._found.update(zip(texts, texts, strict=True))

    def tally(
        self, key: Hashable, count: int, wording: Wording, values: Iterable[str] = ()
    ) -> None:
        """The first `wording` for a key is kept, and so can name the first line."""
        if count and isinstance(found := self._found.setdefault(key, _Tally(wording)), _Tally):
            found.count += int(count)
            found.values |= dict.fromkeys(values)

    def texts(self) -> list[str]:
        return [
            each if isinstance(each, str) else each.wording(each.count, list(each.values))
            for each in self._found.values()
        ]
