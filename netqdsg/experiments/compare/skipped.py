"""The combinations that cannot run, by their reason."""

from collections.abc import Mapping, Sequence
from typing import Any

from netqdsg.errors import InputError
from netqdsg.settings import flag


class Skipped:
    """`lists` are the comparison's, by the name of their option."""

    def __init__(self, lists: Mapping[str, Sequence[Any]]) -> None:
        self._lists = lists
        self._by_reason: dict[str, list[dict[str, str]]] = {}

    def add(self, error: InputError, **combination: str) -> None:
        self._by_reason.setdefault(str(error), []).append(combination)

    def error(self) -> InputError:
        """For when nothing is left to run."""
        several = "None of these combinations can run. " * (len(self._by_reason) > 1)
        return InputError(several + " ".join(self._by_reason))

    def notes(self) -> list[str]:
        return [
            f"Skipped {self._options(combinations)}, since this cannot run. {reason}"
            for reason, combinations in self._by_reason.items()
        ]

    def _options(self, combinations: list[dict[str, str]]) -> str:
        """Leaves out an option if the reason holds for all of its values."""
        values = {
            name: list(dict.fromkeys(each[name] for each in combinations))
            for name in combinations[0]
        }
        some = {name: each for name, each in values.items() if len(each) < len(self._lists[name])}
        return " ".join(f"{flag(name)} {','.join(each)}" for name, each in (some or values).items())
