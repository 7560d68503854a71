"""A comparison's table and verdict, the same for the terminal and the report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from netqdsg.results import words
from netqdsg.results.report.comparison import (
    BARRIERS,
    Comparison,
    Run,
    Setting,
    by_clock,
    fewest_bytes,
    setting_name,
    soonest,
)
from netqdsg.results.report.savings import DATAGRAM_HEADER, PACKET_HEADER

_MISSES = {"refused": "cannot run", "failed": "failed", "diverged": "diverged", "split": "split"}
_SPELLINGS: dict[str, Callable[[float], str]] = {
    "rounds": "{:,.0f}".format,
    "link_bytes": words.size,
    "wire_bytes": words.size,
    "seconds": words.duration,
    "relative_gap": words.gap,
    "objective": words.number,
}
_COSTS = ("rounds", "link_bytes", "wire_bytes", "seconds")
_WIRE = {
    "sim": "the link model's packets, with headers and retransmissions",
    "tcp": f"the kernel's count, control included, and {PACKET_HEADER} header bytes a segment",
    "udp": f"the datagrams, with {DATAGRAM_HEADER} header bytes each, and the control traffic",
    "actors": "the link model's packets, predicted",
}


@dataclass(frozen=True)
class Cell:
    text: str
    spread: str = ""
    """From the least to the most over the seeds, where they differ."""


def columns(comparison: Comparison) -> dict[str, str]:
    """The title of each figure that the table shows."""
    titles = {"rounds": "Rounds", "link_bytes": "Bytes"}
    if any(run.wire_bytes not in (None, run.link_bytes) for run in comparison.runs):
        titles["wire_bytes"] = "On the wire"
    if "seconds" in comparison.measures or not comparison.labels:
        titles["seconds"] = "Time"
    has_gap = comparison.target_gap or comparison.measure == "worst_gap"
    return titles | ({"relative_gap": "Last gap"} if has_gap else {"objective": "Objective"})


def outcome(setting: Setting) -> str:
    if len(setting.runs) > 1 and setting.hits:
        return f"{setting.hits} of {len(setting.runs)}"
    statuses = {run.status for run in setting.runs}
    if setting.reached:
        return "yes"
    miss = "missed" if _has_goal(setting.first) else "no"
    if len(statuses) == 1:
        return _MISSES.get(statuses.pop(), miss)
    return "; ".join([miss, *(f"some {_MISSES[each]}" for each in _MISSES if each in statuses)])


def missed(setting: Setting) -> bool:
    return not setting.reached and _has_goal(setting.first)


def _has_goal(run: Run) -> bool:
    """A label with no target is usually meant to run all of its rounds."""
    return run.label is None or run.target_gap is not None


def cell(setting: Setting, figure: str, name_clock: bool = False) -> Cell:
    spread, spell = setting.spread(figure), _SPELLINGS[figure]
    if spread is None:
        return Cell("-")
    # A miss has spent this much without getting there.
    bound = "≥ " if figure in _COSTS and missed(setting) else ""
    text, least, most = bound + spell(spread.median), spell(spread.least), spell(spread.most)
    if name_clock and figure == "seconds":
        text += f", {setting.first.clock}"
    if least == most or (figure == "relative_gap" and setting.reached):
        return Cell(text)
    if figure == "objective":
        return Cell(text, f"{least} to {most}")
    unit = " " + most.partition(" ")[2]
    return Cell(text, f"{least.removesuffix(unit)}–{most}")


def goal(comparison: Comparison) -> str:
    if comparison.target_gap is None:
        own = any(run.target_gap for run in comparison.runs)
        return "its own target" if own else "its own stopping rule"
    gap = comparison.target_gap
    return f"a gap of {100 * gap:.4g}%" if gap >= 1e-3 else f"a gap of {gap:.3g}"


def short_name(comparison: Comparison, setting: Setting) -> str:
    """Enough to tell it from the others of its group in `networks`."""
    run = setting.first
    if "" in comparison.networks:
        return setting.name
    barrier = run.barrier if len(comparison.barriers) > 1 else None
    runtime = run.runtime if len(comparison.runtimes) > 1 else None
    return setting_name(run.method, run.bits, barrier, runtime)


def scope(comparison: Comparison) -> str:
    """Its runtimes, and its barriers unless they are the usual one."""
    parts = [_runtimes(comparison.runtimes)]
    if comparison.barriers != ["global"]:
        parts.append(", ".join(BARRIERS[each] for each in comparison.barriers))
    return " · ".join(filter(None, parts))


def _runtimes(names: Sequence[str]) -> str:
    return f"{' and '.join(names)} runtime{'s' * (len(names) > 1)}"


def verdict(comparison: Comparison, settings: Sequence[Setting], brief: bool = False) -> str:
    """`brief` leaves the network out of the names."""

    def name(setting: Setting) -> str:
        return short_name(comparison, setting) if brief else setting.name

    if not any(_has_goal(each.first) or each.reached for each in settings):
        last = min(settings, key=lambda each: each.rank(comparison.best_by))
        if not last.spread("rounds"):
            return "No run finished."
        figure = "relative_gap" if last.spread("relative_gap") else "objective"
        noun = figure.removeprefix("relative_")
        return f"{name(last)} ended with the smallest {noun} ({cell(last, figure).text})."
    if not (fewest := fewest_bytes(settings)):
        lucky = any(each.hits for each in settings)
        text = f"No setting reached {goal(comparison)}{' with every seed' * lucky}"
        judged = [each for each in settings if each.spread("relative_gap")]
        if closest := min(judged, key=lambda each: each.typical("relative_gap"), default=None):
            text += f"; {name(closest)} came closest ({cell(closest, 'relative_gap').text})"
        return f"{text}."
    size, winners = words.size(fewest.typical("link_bytes")), soonest(settings)
    clauses: list[str] = []
    for clock, winner in winners.items():
        time = words.duration(winner.typical("seconds"))
        if len(by_clock(settings)) == 1:
            clauses.append(f"{name(winner)} reached {goal(comparison)} soonest ({time}, {clock})")
        elif clauses:
            clauses.append(f"by {clock} time, {name(winner)} ({time})")
        else:
            clauses.append(
                f"By {clock} time, {name(winner)} reached {goal(comparison)} soonest ({time})"
            )
    if not (first := "; ".join(clauses)):
        return f"{name(fewest)} reached {goal(comparison)} in the fewest bytes ({size})."
    if list(winners.values()) == [fewest]:
        return f"{first} and in the fewest bytes ({size})."
    return f"{first}; {name(fewest)} did so in the fewest bytes ({size})."


def alternative(comparison: Comparison) -> str:
    """The cost of not solving across the network at all."""
    several = len(comparison.shipping) > 1
    costs = [
        words.shipping(cost) + f" on {name}" * several for name, cost in comparison.shipping.items()
    ]
    return f"Shipping the gzipped rows to one node instead: {', '.join(costs)}."


def notes(comparison: Comparison) -> list[str]:
    """What the figures count."""
    runtimes = comparison.runtimes
    wire = "; ".join(f"for {name}, " * (len(runtimes) > 1) + _WIRE[name] for name in runtimes)
    links = " and ".join(dict.fromkeys(run.link for run in comparison.runs if run.link))
    real = [name for name in runtimes if name != "sim"]
    lines = [
        "Rounds: with no barrier, the steps of the mean node." * ("none" in comparison.barriers),
        "Bytes: messages between neighbours, with scales and framing but no control traffic."
        + " Under udp they also have envelopes, acknowledgements and repeats." * ("udp" in real),
        f"On the wire: {wire}." * ("wire_bytes" in columns(comparison)),
        f"Time: predicted for --link {links}, with none for computing."
        * ("sim" in runtimes and bool(links)),
        f"Time: measured in rounds on the {_runtimes(real)}, without start-up." * bool(real),
        "Predicted and measured times are ranked apart." * (comparison.clock == "mixed"),
        "Under a barrier, sim predicts how TCP repairs a loss, and not how udp does."
        * ({"sim", "udp"} <= set(runtimes) and comparison.barriers != ["none"]),
    ]
    if any(len(each.runs) > 1 for each in comparison.settings):
        lines.append("Each figure is the median over the seeds, with their range below it.")
    if any(not run.reached and run.rounds and _has_goal(run) for run in comparison.runs):
        lines.append("≥: spent without getting there. A setting with a miss is not ranked.")
    if len(comparison.settings) > len(comparison.labels) > 0:
        cost = {"link_bytes": "fewest bytes", "rounds": "fewest rounds", "seconds": "least time"}
        lines.append(
            f"A label's best setting reached {goal(comparison)} with every seed, in the "
            f"{cost[comparison.best_by]}. If none did, it is the one that came closest."
        )
    return list(filter(None, lines))


def troubles(comparison: Comparison) -> list[str]:
    """The warnings of its runs, each said once. Of those not shown, only the failures."""
    named: dict[str, dict[str, None]] = {}
    shown = {each.name for each in comparison.shown}
    for run in comparison.runs:
        if run.note and (run.setting in shown or run.status in ("failed", "refused")):
            named.setdefault(run.note, {})[run.setting] = None
    return [f"{'; '.join(names)}: {note}" for note, names in named.items()]
