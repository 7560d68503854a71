"""From the names and numbers that a user gives to places among the columns."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from netqdsg.errors import shareable_error, unknown
from netqdsg.inputs.wording import folded, tidy

Choice = str | int


@dataclass(frozen=True)
class ColumnOptions:
    target: Choice | None
    features: Sequence[Choice]
    drop: Sequence[Choice]
    node: Choice | None
    categorical: Sequence[Choice]
    weight: Choice | None = None

    def names(self) -> set[str]:
        """Those given by name, which the header must hold."""
        given = (self.target, self.node, self.weight, *self.features, *self.drop)
        return {folded(name) for name in given if isinstance(name, str) and not name.isdecimal()}

    def among(self, names: Sequence[str], usual_target: int | None) -> "ColumnOptions":
        """Those to obey in a table with these columns. A site's are fewer."""
        return self


@dataclass(frozen=True)
class Roles:
    target: int
    features: list[int]
    node: int | None
    categorical: set[int]
    weight: int | None


def place_of(choice: Choice, names: Sequence[str], kind: str = "column") -> int:
    """A name wins over a number, and an exact name over one in another case."""
    if isinstance(choice, str):
        for spelling in (tidy, folded):
            sought = spelling(choice)
            places = [place for place, name in enumerate(names) if spelling(name) == sought]
            if len(places) == 1:
                return places[0]
            if places:
                raise shareable_error(
                    f"{choice!r} names both {kind} {places[0] + 1} and {kind} {places[1] + 1}: "
                    "give the number."
                )
        if not re.fullmatch(r"-?\d{1,18}", choice.strip()):
            raise unknown(kind, choice, names)
    if not 1 <= int(choice) <= len(names):
        raise shareable_error(f"There is no {kind} {choice}: give a name, or 1 to {len(names)}.")
    return int(choice) - 1


def places_of(
    choices: Sequence[Choice],
    names: Sequence[str],
    find: Callable[[Choice, Sequence[str]], int] = place_of,
) -> list[int]:
    """Each once. `find` is asked for those that are no exact name."""
    if not choices:
        return []
    exact = {name: place for place, name in enumerate(names)}
    repeated = len(exact) < len(names)
    found = (
        exact[choice] if choice in exact and not repeated else find(choice, names)
        for choice in _rejoined(choices, names)
    )
    return list(dict.fromkeys(found))


def assign_roles(
    names: Sequence[str], column_options: ColumnOptions, usual_target: int | None = None
) -> Roles:
    column_options = column_options.among(names, usual_target)
    features = places_of(column_options.features, names)
    dropped = set(places_of(column_options.drop, names))
    node = None if column_options.node is None else place_of(column_options.node, names)
    weight = None if column_options.weight is None else place_of(column_options.weight, names)
    taken = dropped | {node, weight}
    free = [place for place in range(len(names)) if place not in taken]
    if column_options.target is not None:
        target = place_of(column_options.target, names)
    elif free:
        target = free[-1] if usual_target is None else usual_target
    else:
        raise shareable_error("No column is left for the target: drop fewer.")
    for clash, role in (
        (target in features, "a feature"),
        (target in dropped, "dropped"),
        (target == node, "the node column"),
        (target == weight, "the weight column"),
    ):
        if clash:
            raise shareable_error(
                f"{names[target]!r} is both the target and {role}: choose another with --target."
            )
    chosen = [place for place in features or free if place != target and place not in dropped]
    return Roles(target, chosen, node, set(places_of(column_options.categorical, names)), weight)


def _rejoined(choices: Sequence[Choice], names: Sequence[str]) -> list[Choice]:
    """Undo the splitting of a list such as `area, m2,price` inside a name that holds a comma."""
    with_commas = {folded(name.replace(",", " ")): name for name in names if "," in name}
    joined = list(choices)
    for start in range(len(joined) if with_commas else 0):
        for stop in range(min(start + 4, len(joined)), start + 1, -1):
            if name := with_commas.get(folded(" ".join(map(str, joined[start:stop])))):
                joined[start:stop] = [name]
                break
    return joined


def made_distinct(names: Sequence[str]) -> list[str]:
    taken = set(names)
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
