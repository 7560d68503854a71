"""Numbers and outcomes, spelled for people."""

import math
import re

from netqdsg.errors import listing
from netqdsg.inputs.wording import counted
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.registry import METHODS
from netqdsg.problem.shipping import Shipping
from netqdsg.results.result import HeldOut, Result
from netqdsg.units import duration as duration
from netqdsg.units import size as size

_ENDINGS = {
    "converged": "converged in",
    "target": "reached its target gap in",
    "stopped": "was stopped by its callback after",
    "stalled": "stalled after",
    "split": "ended in a split network after",
    "finished": "ran",
    "diverged": "diverged within",
    "interrupted": "was interrupted after",
    "failed": "failed after",
}
_EVENTS = {"leave": "left", "join": "joined", "down": "went down", "up": "came up"}


def gap(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.2%}" if 1e-3 <= value < 10 else f"{max(value, 0):.1e}"


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def saving(count: float, plain: float) -> str:
    """How `count` compares with `plain`."""
    if not count or not plain or 0.995 < plain / count < 1.005:
        return "the same"
    ratio = max(plain / count, count / plain)
    return f"{ratio:.{1 if ratio >= 1.1 else 2}f}× {'less' if count < plain else 'more'}"


def shortened(name: str, most: int = 60) -> str:
    """A user's name for something, fit to be shown in a table or a plot."""
    shown = "".join(letter if letter.isprintable() else "�" for letter in name[: most + 1])
    return shown if len(shown) <= most else shown[: most - 1] + "…"


def method(name: str, bits: int | None) -> str:
    if bits is None:
        return name
    return f"{name}, {'float64' if bits == 64 else counted(bits, 'bit')}"


def method_of(result: Result) -> type[BaseMethod]:
    """A saved run names a plug-in, and does not import it. The base class then stands for it."""
    return METHODS.get(result.method, BaseMethod)


def sizing_quantizer(result: Result) -> str | None:
    """The quantizer's name, if it sizes its messages itself, so that `bits` would mislead."""
    name = result.settings.get("quantizer") or ""
    if ":" in name:
        return shortened(re.split("[:.]", name)[-1])
    if name in ("top-k", "rand-k", "low-rank") and "keep" in result.parameters:
        return f"{name} (keep={result.parameters['keep']:g})"
    return None


def width(result: Result) -> str:
    if not result._quantized:
        return "unquantized"
    if name := sizing_quantizer(result):
        return f"with {name}"
    varies = method_of(result).variable_width and not result.settings.get("bits")
    return f"at {'about ' * varies}{counted(result.bits, 'bit')}"


def sentence(result: Result) -> str:
    ending = _ENDINGS[result.status]
    some = f"{len(result.present):,} of " * (len(result.present) < result.nodes)
    text = (
        f"{result.method} {width(result)} {ending} {counted(result.rounds, 'round')} "
        f"on {some}{counted(result.nodes, 'node')}"
    )
    if result.edges:
        text += f", sending {size(result.bytes.links)} between neighbours"
    if result.relative_gap is not None and math.isfinite(result.relative_gap):
        return f"{text}; the worst node's gap to the optimum is {gap(result.relative_gap)}."
    if result.training:
        scored = result.test and result.test.accuracy is not None
        held = (
            f", and the held-out accuracy {result.test.accuracy:.2%}"
            if result.test and scored
            else ""
        )
        if (mean := result.test and (result.test.mean_model or {}).get("accuracy")) is not None:
            held += f" at the mean node and {mean:.2%} for the mean model"
        return f"{text}; the training loss is {number(result.training.loss, 3)}{held}."
    return f"{text}."


def delivery(result: Result) -> str | None:
    if not (counts := result.delivery):
        return None
    text = counted(counts.sent, "datagram" if result.runtime == "udp" else "message")
    text += f", of which {counts.lost / max(counts.sent, 1):.1%} lost and {counts.resent:,} repeats"
    return text + f"; {counts.rejected:,} rejected" * bool(counts.rejected)


def timeline(result: Result) -> str | None:
    if not (found := result.timeline):
        return None
    text = f"{counted(found.messages, 'message')} at {found.clock} times"
    if found.clock_error_ms:
        text += f", to within {duration(found.clock_error_ms / 1e3)}"
    if not (held := found.held_up_by):
        return text
    who = f"the link {'–'.join(held['link'])}" if held["link"] else f"node {held['node']}"
    return f"{text}; {who} held the others up most, for {held['share']:.1%} of the time"


def events(result: Result, most: int = 6) -> str:
    """Those of one round and kind go together."""
    groups: dict[tuple[int, str], list[str]] = {}
    for each in result.events:
        subject = each["node"] if each["peer"] is None else f"{each['node']}–{each['peer']}"
        # A node that is away can lose its worker too.
        if subject not in (group := groups.setdefault((each["round"], each["event"]), [])):
            group.append(subject)
    texts = [
        f"{listing(subjects, 4)} {_EVENTS[kind]} in round {round_:,}"
        for (round_, kind), subjects in groups.items()
    ]
    return "; ".join(texts[:most]) + "; and more" * (len(texts) > most)


def shipping(cost: Shipping) -> str:
    return f"{'' if cost.counted else 'a predicted '}{size(cost.bytes)}"


def alternative(cost: Shipping) -> str:
    wire = f"; at best {size(cost.wire)} on the wire" if cost.wire else ""
    return f"{shipping(cost)} to ship the gzipped rows to one node{wire}"


def cheaper(ours: int, shipped: int, name: str = "this run") -> str:
    """Which of the two sends less, and by how much."""
    ratio = saving(min(ours, shipped), max(ours, shipped))
    if ratio == "the same":
        return f"neither: {name} and shipping the rows send the same"
    return f"{name if ours < shipped else 'shipping the rows'}, which sends {ratio}"


def against_shipping(result: Result) -> str | None:
    """On the wire, where the run had one."""
    cost, sent = result.shipping, result.bytes
    if not (cost and cost.bytes and result.edges and sent.links):
        return None
    if not (sent.wire and cost.wire):
        return f"{cheaper(sent.links, cost.bytes)} between nodes, before control and headers"
    in_place = result.settings.get("sites") or result.settings.get("peers")
    remark = "" if in_place else ", with the dealing of the rows counted"
    return f"{cheaper(sent.wire, cost.wire)} on the wire{remark}"


def scores(by_name: dict[str, float | None] | None) -> str:
    known = ((name, each) for name, each in (by_name or {}).items() if each is not None)
    return ", ".join(f"{name} {number(each, 4)}" for name, each in known)


def held_out(test: HeldOut) -> str:
    rows = f"{test.rows:,} row{'s' * (test.rows != 1)}"
    if test.accuracy is not None:
        return f"accuracy {test.accuracy:.2%} on {rows}"
    if test.mean_model:
        return rows
    return f"{rows}, with no score" if test.r2 is None else f"R² {test.r2:.4f} on {rows}"
