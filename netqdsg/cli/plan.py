"""`netqdsg plan`"""

import math
from typing import TYPE_CHECKING, Any

import click

from netqdsg.cli.options import (
    CONFIG,
    EMULATION,
    JSON,
    METHOD,
    NETWORK,
    PROBLEM,
    TABLE,
    GroupedCommand,
    accepts,
    given,
    without,
)
from netqdsg.cli.output import note, show, show_json, show_table
from netqdsg.errors import InputError

if TYPE_CHECKING:
    from netqdsg.experiments.plan import Plan, Theorem

_MOST_LISTED_NODES = 16


@click.command("plan", cls=GroupedCommand)
@accepts(
    NETWORK
    | TABLE
    | PROBLEM
    | without(METHOD, "tol", "target_gap", "collect_bits")
    | EMULATION
    | JSON
    | CONFIG
)
def command(**values: Any) -> None:
    """Before a run: σ₂, L, γ, bits, bounds and bytes.

    It takes the options of `run`, and says whether the paper's theorems cover them.
    """
    from netqdsg.api.options import split_options
    from netqdsg.api.prepare import prepare
    from netqdsg.experiments.plan import make_plan
    from netqdsg.settings import Settings

    options = given(values)
    as_json = options.pop("json", False)
    problem, topology, rest = split_options(options)
    job = prepare(problem, topology, Settings.of(rest))
    if job.extensions.training:
        raise InputError(
            "The paper's bounds are for convex problems, and not for a neural network."
        )
    plan = make_plan(job)
    for remark in plan.notes:
        note(remark)
    if job.topology.arcs is not None:
        note("The paper's links run both ways, so σ₂, γ and the bounds are for these taken so.")
    if as_json:
        show_json(plan.to_json())
        return
    show_table(["", ""], _lines(plan))
    rounds = plan.spec.rounds
    show("\n" + _verdict("Theorem 1 (convex)", plan.convex, "f(z) - f*", rounds))
    show(_verdict("Theorem 2 (strongly convex)", plan.strongly_convex, "‖z - x*‖²", rounds))


def _lines(plan: "Plan") -> list[tuple[str, str]]:
    from netqdsg.inputs.wording import counted
    from netqdsg.results.words import alternative, cheaper, size

    constants, sent = plan.constants, plan.bytes_per_round
    links = len(plan.job.topology.edges)
    counts = {"node": constants.nodes, "link": links, "variable": constants.dimension}
    lines = {
        "Size": ", ".join(counted(count, thing) for thing, count in counts.items()),
        "σ₂": f"{constants.sigma2:.6g}, a spectral gap of {1 - constants.sigma2:.3g}",
    }
    if math.isfinite(constants.lipschitz):
        kind = "exact" if plan.lipschitz_exact else "an upper bound"
        lines |= {
            "L_i": _each_lipschitz(plan.node_lipschitz),
            "L": f"{constants.lipschitz:.6g}, {kind}",
            "μ": f"at least {plan.convexity:.6g}" if plan.convexity else "not known to be above 0",
            "γ": f"{constants.gamma:.6g}",
            "Bits": f"the paper's assumption asks for {constants.bits_required}; "
            f"--bits is {plan.job.settings.width}",
        }
    lines["A round"] = (
        f"{plan.spec.method} sends {size(sent['links'])} on links, of which "
        f"{size(sent['payload'])} payload; float64 takes {size(sent['unquantized'])}"
    )
    expected = plan.forecast
    lines["The run"] = f"a predicted {size(expected.bytes)} in {expected.rounds:,} rounds"
    lines["On the wire"] = (
        f"a predicted {size(plan.wire)} at sites with a coordinator, with control and headers"
    )
    if cost := plan.job.shipping:
        lines["Alternative"] = alternative(cost)
        if cost.wire and links:
            lines["Cheaper"] = f"{cheaper(plan.wire, cost.wire, 'the run')} on the wire"
    return list(lines.items())


def _each_lipschitz(by_node: dict[str, float]) -> str:
    if len(by_node) <= _MOST_LISTED_NODES:
        return ", ".join(f"{value:.4g}" for value in by_node.values())
    return f"from {min(by_node.values()):.4g} to {max(by_node.values()):.4g}; --json has each"


def _verdict(title: str, theorem: "Theorem", error: str, rounds: int) -> str:
    lines = [f"{title} {'does not cover' if theorem.unmet else 'covers'} these settings."]
    if theorem.unmet:
        lines.append(f"It needs {'; '.join(theorem.unmet)}.")
    if theorem.bound is not None:
        verb = "It would then promise" if theorem.unmet else "It promises"
        lines.append(f"{verb} {error} ≤ {theorem.bound:.3g} at every node after round {rounds:,}.")
    return "\n  ".join(lines)
