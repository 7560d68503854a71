"""From a target's labels to a classifier's classes, and to the numbers that stand for them."""

import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError, listing, shareable_error
from netqdsg.problem.model import Model

MOST_CLASSES = 100
_THRESHOLD = re.compile(r"\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_OPPOSITES = {">": "<=", ">=": "<", "<": ">=", "<=": ">"}


@dataclass(eq=False, repr=False)
class Labels:
    """Those of one table. Under a threshold there are only two: the rule and its opposite."""

    others: list[str]
    positive: list[str]
    """Those that `--positive` picks."""
    wanted: list[str] | None
    """The labels that it names, or None without it."""


def _spelled(label: Any) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def threshold_of(target: NDArray[Any], rule: str | None) -> re.Match[str] | None:
    """Text such as '>50' is a label where the target is text."""
    return _THRESHOLD.fullmatch(rule) if rule and target.dtype.kind == "f" else None


def is_threshold(classes: Sequence[str]) -> bool:
    """Whether these classes were made from numbers, by a rule such as '>0'."""
    return all(_THRESHOLD.fullmatch(part) for each in classes for part in each.split(" or "))


def _named(target: NDArray[Any], rule: str) -> list[str]:
    if not len(target):
        return []
    if target.dtype.kind != "f":
        whole = rule.strip()
        return [whole] if (target == whole).any() else [each.strip() for each in rule.split(",")]
    try:
        return [_spelled(float(each)) for each in rule.split(",")]
    except ValueError:
        raise shareable_error(
            f"--positive is {rule!r}, but the target holds numbers: give some, or a rule "
            "such as '>0'."
        ) from None


def class_numbers(target: NDArray[Any], classes: Sequence[str], positive: str | None) -> Ints:
    """Each row's place among the classes, or -1 if it has none."""
    if threshold := threshold_of(target, positive):
        return np.asarray(_COMPARISONS[threshold[1]](target, float(threshold[2])), int)
    labels, places = np.unique(target, return_inverse=True)
    numbers = {label: place for place, label in enumerate(classes)}
    if positive is not None:
        numbers = dict.fromkeys(_named(target, positive), 1)
    default = -1 if positive is None else 0
    return np.array([numbers.get(_spelled(each), default) for each in labels.tolist()], int)[places]


def labels_of(target: NDArray[Any], name: str, positive: str | None) -> Labels:
    """A target that is no set of classes is refused here, so that a site never sends its values."""
    if threshold := threshold_of(target, positive):
        sides = set(class_numbers(target, (), positive).tolist())
        below, above = _OPPOSITES[threshold[1]] + threshold[2], threshold[1] + threshold[2]
        return Labels([below] * (0 in sides), [above] * (1 in sides), [])
    distinct = np.unique(target)
    measured = target.dtype.kind == "f" and len(distinct) > 2 and (distinct % 1).any()
    if measured or len(distinct) > MOST_CLASSES:
        cause = (
            "with fractions, which are no classes"
            if measured
            else f"past the limit of {MOST_CLASSES} classes"
        )
        raise shareable_error(
            f"The target {name!r} has {len(distinct):,} different values, {cause}: "
            "choose another --target or --loss, or make two classes with --positive '>NUMBER'."
        )
    labels = [_spelled(label) for label in distinct.tolist()]
    wanted = None if positive is None else _named(target, positive)
    picked = [label for label in labels if label in (wanted or ())]
    return Labels([label for label in labels if label not in picked], picked, wanted)


def _ordered(labels: Iterable[str]) -> list[str]:
    distinct = set(labels)
    try:
        return sorted(distinct, key=float)
    except ValueError:
        return sorted(distinct)


def agree_on_classes(tables: Sequence[Labels]) -> list[str]:
    """In order of number or alphabet. Of two, the later or the one that was picked is positive."""
    others = _ordered(label for each in tables for label in each.others)
    spelled = {label for each in tables for label in (*each.others, *each.positive)}
    for label in sorted(each for each in spelled if each.isdecimal() and f"{each}.0" in spelled):
        raise InputError(
            f"The sites spell one class as {label!r} and as '{label}.0': leave the target out of "
            "--categorical, or spell them alike."
        )
    if all(each.wanted is None for each in tables):
        return others
    if any(each.wanted is None for each in tables):
        raise InputError("Only some sites have --positive: give it to all, or to the coordinator.")
    picked = _ordered(label for each in tables for label in each.positive)
    known = picked + others
    for label in (label for each in tables for label in each.wanted or ()):
        if label not in known and not any(label in whole.split(",") for whole in picked):
            raise InputError(f"--positive names {label!r}, but the target has {listing(known)}.")
    if not picked or not others:
        raise InputError(f"--positive picks {'every' if picked else 'no'} row: change it.")
    classes = [" or ".join(others) if len(others) <= 3 else "other", " or ".join(picked)]
    return classes if classes[0] != classes[1] else ["negative", "positive"]


def with_classes(model: Model, classes: Sequence[str]) -> Model:
    """The model for these classes, if its loss can take them."""
    if len(classes) == 2:
        return replace(model, classes=0)
    if model.loss == "logistic" and 2 < len(classes) <= MOST_CLASSES:
        return replace(model, classes=len(classes))
    needs = f"2 to {MOST_CLASSES}" if model.loss == "logistic" else "two"
    raise InputError(
        f"--loss {model.loss} needs a target with {needs} classes, and this has "
        f"{listing(classes, 6)}: choose another --target, or make two with --positive."
    )


def numeric_target(
    model: Model,
    target: NDArray[Any],
    name: str,
    classes: Sequence[str] | None,
    positive: str | None,
) -> Floats:
    """The target as `Rows` holds it: numbers, the signs of two classes, or the places of more."""
    if classes:
        numbers = class_numbers(target, classes, positive)
        if (numbers < 0).any():
            raise shareable_error(
                f"The target {name!r} has a label that the schema's classes lack."
            )
        return numbers.astype(float) if model.classes else 2.0 * numbers - 1
    if positive is not None:
        raise shareable_error("--positive makes two classes: add --loss logistic, or --loss hinge.")
    if target.dtype.kind != "f":
        raise shareable_error(
            f"The target {name!r} holds text: choose a numeric --target, or classify with "
            "--loss logistic."
        )
    if model.loss == "poisson" and (target < 0).any():
        raise shareable_error(
            f"--loss poisson needs counts from 0 up, and {name!r} has some below."
        )
    return target
