"""The settings of links and nodes, written as numbers with units."""

import math
import re
from collections.abc import Callable

from netqdsg.errors import InputError

_TIME = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6}
_MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_RATE = {m + unit: v for m, v in _MULTIPLES.items() for unit in ("bit", "bit/s", "bps")}
_BYTES = {"": 1.0, "b": 1.0}
# For each key: its units, the unit of a bare number in a topology file, and an example.
_KEYS = {
    "delay": (_TIME, "ms", "20ms"),
    "jitter": (_TIME, "ms", "2ms"),
    "rate": (_RATE, "bit", "1Mbit"),
    "loss": ({"%": 0.01, "": 1.0}, "", "1%"),
    "header": (_BYTES, "", "52"),
    "mtu": (_BYTES, "", "1448"),
    "sf": ({"": 1.0}, "", "7"),
    "duty": ({"%": 0.01, "": 1.0}, "", "1%"),
    "broadcast": ({"": 1.0}, "", "1"),
    "cubic": ({"": 1.0}, "", "1"),
    "slow": (_TIME, "ms", "5ms"),
}
LINK_QUANTITIES = {key: example for key, (_, _, example) in _KEYS.items() if key != "slow"}
"""An example of each."""
LINK_SWITCHES = ("broadcast", "cubic")
"""Those that a bare word turns on."""
_SWITCH = {"0": 0.0, "0.0": 0.0, "no": 0.0, "off": 0.0, "false": 0.0}
_SWITCH |= {"1": 1.0, "1.0": 1.0, "yes": 1.0, "on": 1.0, "true": 1.0}


def spec_parts(spec: str) -> list[str]:
    """Those of a `--link` spec. A comma in double quotes is part of a trace's path."""
    return [part for each in re.findall(r'(?:"[^"]*"|[^,])+', spec) if (part := each.strip())]


def trace_path(part: str) -> str | None:
    """The file that this part of a spec names, if it is a `trace=`."""
    key, equals, value = part.partition("=")
    return value.strip().strip('"') if equals and key.strip().lower() == "trace" else None


def with_trace_paths(spec: str, change: Callable[[str], str]) -> str:
    """The spec with each trace's path changed."""
    parts = spec_parts(spec)
    for place, part in enumerate(parts):
        if path := trace_path(part):
            path = change(path)
            parts[place] = f'trace="{path}"' if "," in path else f"trace={path}"
    return ",".join(parts) if any(map(trace_path, parts)) else spec


def quantity(
    key: str, text: str | float, bare_numbers: bool = False, outage: bool = False
) -> float:
    """`outage` allows a rate of 0 and a loss of 100%, which a trace may have for a while."""
    units, bare_unit, example = _KEYS[key]
    if key in LINK_SWITCHES:
        if (switch := _SWITCH.get(str(text).strip().lower())) is None:
            raise InputError(f"{key}={text} cannot be used: give {key}=1 or {key}=0.")
        return switch
    found = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\S*)\s*", str(text))
    unit = found[2] if found else "?"
    if found and not unit and (bare_numbers or float(found[1]) == 0):
        unit = bare_unit
    if key == "sf" and (not found or unit or float(found[1]) not in range(7, 13)):
        raise InputError(f"sf={text} is no spreading factor: give 7 to 12, as in sf=7.")
    # MBps would be bytes, and reading it as bits would be wrong by a factor of eight.
    if not found or unit.lower() not in units or (key == "rate" and "Bp" in unit):
        raise InputError(
            f"{key}={text} cannot be used: give a number from 0 with its unit, as in "
            f"{key}={example}."
        )
    value = float(found[1]) * units[unit.lower()]
    if outage and (key, value) in (("rate", 0), ("loss", 1)):
        return value
    least = {"rate": 1e-3, "mtu": 1.0, "duty": 1e-6}.get(key, 0.0)
    if not least <= value < (1 if key == "loss" else math.inf) or (key == "duty" and value > 1):
        raise InputError(f"{key}={text} is out of range: try {key}={example}.")
    return value
