"""Lists as people type them, including those of specs that hold commas themselves."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from netqdsg.emulation.settings import PRESETS
from netqdsg.errors import InputError
from netqdsg.graph.quantities import LINK_SWITCHES
from netqdsg.inputs.topologies import topology_file


def split_list(name: str, texts: Iterable[str]) -> list[Any]:
    """The items of every use of the option `name`."""
    items: list[str] = []
    for text in texts:
        whole = name == "topology" and topology_file(text)
        items += [text] if whole else _split(text, _CONTINUES.get(name, lambda *_: False))
    if not items:
        raise InputError(f"--{name} is empty: give one value or several, or leave it out.")
    if name in ("barrier", "runtime"):
        return [item.lower() for item in items]
    if name not in ("bits", "seed"):
        return items
    try:
        return [int(item) for item in items]
    except ValueError:
        raise InputError(
            f"--{name} {','.join(items)} is not a list of whole numbers: write it as 2,4,8."
        ) from None


def _split(text: str, continues: Callable[[list[str], str], bool]) -> list[str]:
    items: list[list[str]] = []
    for piece in filter(None, map(str.strip, text.split(","))):
        if items and continues(items[-1], piece):
            items[-1].append(piece)
        else:
            items.append([piece])
    return [",".join(pieces) for pieces in items]


def _continues_link(earlier: list[str], piece: str) -> bool:
    """A preset would replace all settings before it, so it can only mean another link."""
    only_words = all(each.lower() in ("distance", "topology", *LINK_SWITCHES) for each in earlier)
    return piece.lower() not in PRESETS or only_words


def _continues_topology(earlier: list[str], piece: str) -> bool:
    is_argument = re.fullmatch(r"[\w -]+=.*|[\d.eE+-]+", piece) is not None
    return ":" in earlier[0] and is_argument


_CONTINUES = {"link": _continues_link, "topology": _continues_topology}
