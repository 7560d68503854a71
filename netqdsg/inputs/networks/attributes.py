"""The attributes of nodes and links that matter to a run, among all that files carry."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from netqdsg.errors import InputError
from netqdsg.graph.quantities import LINK_QUANTITIES, LINK_SWITCHES, quantity
from netqdsg.inputs.numbers import PLAIN_NUMBER, any_number, certain_number, is_blank, undress
from netqdsg.inputs.wording import tidy

Settings = dict[str, str | float]

LINK_KEYS = ("link", *LINK_QUANTITIES, "trace", "weight", "km")
AMBIGUOUS_KEYS = ("sf", "duty", *LINK_SWITCHES)
"""Settings only where the value fits, since files also have the likes of broadcast=10.0.0.255."""
LONGITUDE_KEYS = ("longitude", "lon", "long", "lng")
LATITUDE_KEYS = ("latitude", "lat")
_KEY_AND_UNIT = re.compile(
    r"(delay|jitter|rate|loss|slow)[ _(\[]+(?:in[ _])?"
    r"([uμm]?s|%|[kmg]?(?:bit(?:/s)?|bps|bytes/s))[)\]]?"
)
_DECIMAL_COMMA = re.compile(r"^(\d+),(?=\d\d? ?[^\d\s,.][^,]*$)")
# Other tools' names, and our own with a unit that is not known.
_NEAR_MISSES = {"latency": "delay", "bandwidth": "rate", "bw": "rate"}
_NEAR_MISSES |= {key: key for key in ("delay", "jitter", "rate", "loss")}


def node_name(name: object) -> str:
    if isinstance(name, str):
        return name if name.isascii() and name.isalnum() else tidy(name)
    if type(name) is int:
        return str(name)
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return tidy(str(tuple(name) if isinstance(name, list) else name))


def by_lower_key(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        _lower_key(key): value
        for key, value in attributes.items()
        if value is not None and not (isinstance(value, str) and not value.strip())
    }


@lru_cache(maxsize=1024)
def _lower_key(key: object) -> str:
    # In lower case, MBps would pass for bits.
    return unicodedata.normalize("NFKC", str(key)).replace("Bps", "bytes/s").strip().lower()


def settings_among(given: dict[str, Any], keys: tuple[str, ...]) -> tuple[Settings, list[str]]:
    """The settings named in `keys`, and the names of the attributes that are left."""
    settings: Settings = {}
    left = []
    for name, value in given.items():
        key, unit = key_and_unit(name)
        if key not in keys:
            left.append(name)
        elif (setting := _setting(value, unit)) is None:
            continue
        elif key == "trace":
            settings[key] = str(value).strip()  # Even a name such as 007.
        elif (
            key in settings
            or (name != key and _setting(given.get(key, ""), "") is not None)
            or (key in AMBIGUOUS_KEYS and not _is_quantity(key, setting))
        ):
            left.append(name)
        else:
            settings[key] = setting
    return settings, left


@lru_cache(maxsize=1024)
def _is_quantity(key: str, setting: str | float) -> bool:
    try:
        quantity(key, setting, bare_numbers=True)
    except InputError:
        return False
    return True


@lru_cache(maxsize=1024)
def key_and_unit(name: str) -> tuple[str, str]:
    """For a name in lower case, such as `delay (ms)`."""
    if match := _KEY_AND_UNIT.fullmatch(name):
        return match[1], match[2]
    return "rate" if name == "linkspeedraw" else name, ""


def _setting(value: object, unit: str) -> str | float | None:
    """A bare number takes the unit of its column. All else stays text, with any unit of its own."""
    text = str(value).strip()
    if PLAIN_NUMBER.fullmatch(text):
        number: float | None = float(text)
    elif is_blank(text):
        return None
    else:
        number = None if undress(text)[1] else certain_number(text)
    if number is None or math.isinf(number):
        return _DECIMAL_COMMA.sub(r"\1.", text)
    return f"{number:.12g}{unit}" if unit else number


def near_miss(name: str) -> str | None:
    """The setting that an unused attribute seems to mean."""
    first_word = re.match(r"(?:link|packet)?[ _-]?([a-z]+)", name)
    return _NEAR_MISSES.get(first_word[1]) if first_word else None


def point_on_earth(given: dict[str, Any]) -> list[float] | None:
    if given.keys().isdisjoint(LATITUDE_KEYS):
        return None
    axes = (LONGITUDE_KEYS, LATITUDE_KEYS)
    return _coordinates([next((given[k] for k in keys if k in given), None) for keys in axes])


def point_in_plane(given: dict[str, Any]) -> list[float] | None:
    if "x" in given:
        return _coordinates([given.get("x"), given.get("y"), given.get("z", 0)])
    place = given.get("pos", given.get("position", given.get("graphics")))
    if place is None:
        return None
    if isinstance(place, Mapping):
        place = [place.get("x"), place.get("y")]
    elif isinstance(place, str):
        place = re.split(r"[,\s]+", place.strip("()[]! "))
    elif isinstance(place, np.ndarray):
        place = place.tolist()
    return _coordinates(list(place)) if isinstance(place, list | tuple) else None


def _coordinates(values: list[Any]) -> list[float] | None:
    """x, y and a height, which is 0 if there is none."""
    point = []
    for value in values[:3]:
        if not isinstance(value, str | Real):
            return None
        text = str(value).strip()
        # Coordinates have decimals far more often than thousands.
        number = any_number(text.replace(",", ".") if re.fullmatch(r"[^,.]*,\d+", text) else text)
        if number is None or not math.isfinite(number):
            return None
        point.append(number)
    return [*point, 0.0][:3] if len(point) > 1 else None
