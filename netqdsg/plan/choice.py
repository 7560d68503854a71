"""Which method runs: the user's, if it can stand the network, or else the choice of `auto`."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count, repeat

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.emulation.model import LinkModel, coordinator_model, predict
from netqdsg.emulation.packets import LinkColumns
from netqdsg.emulation.replay import Traces
from netqdsg.emulation.settings import Network
from netqdsg.errors import InputError, calling_plugin
from netqdsg.inputs.plugins import resolve_class
from netqdsg.methods.base import BaseMethod, Facts
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.networks import NetworkKind
from netqdsg.methods.registry import METHODS, name_of
from netqdsg.methods.spec import tuning_of
from netqdsg.plan.job import Job
from netqdsg.settings import Settings
from netqdsg.units import duration, size

log = logging.getLogger("netqdsg")

# Beyond these, computing takes minutes: the root's work grows as d³, and every node takes a turn
# in each of an iteration's rounds.
_MOST_VARIABLES, _MOST_NODES_TIMES_HEIGHT = 1000, 10_000
# A Hessian then costs about as many bytes as 150 rounds of `admm`, and 25 are usual.
_MOST_FOR_A_KINK = 200
# Enough to average out jitter and loss. On a trace, the first rounds say less about the rest.
_DRAWS, _TRACED_ROUNDS = 64, 1024


def first_choice(
    settings: Settings, networks: Sequence[NetworkKind], has_prox: bool, trains: bool
) -> type[BaseMethod]:
    """The user's method, or `auto`'s. `admm` stands for a choice that needs the data."""
    _refuse_what_no_method_can_do(networks)
    if settings.mask:
        return _maskable(settings, networks, trains)
    if settings.method != "auto":
        method = resolve_class("method", settings.method, METHODS, BaseMethod)
        _refuse_unfit(method, networks)
        return method
    if trains:
        return METHODS["qdsg"]
    name, reason = _by_options(settings, networks, has_prox)
    if reason:
        log.info("--method auto picks %s: %s.", name, reason)
    return METHODS[name]


def _maskable(
    settings: Settings, networks: Sequence[NetworkKind], trains: bool
) -> type[BaseMethod]:
    if trains:
        raise InputError(
            "--mask cannot protect training, since neighbours need each other's weights."
        )
    asked = "tree" if settings.method == "auto" else settings.method
    method = resolve_class("method", asked, METHODS, BaseMethod)
    if not method.masked_form():
        raise InputError(
            f"--mask cannot protect {name_of(method)}, since masks cancel only in a total over "
            "all nodes: use --method tree, which needs nothing else."
        )
    for kind in networks:
        if reason := method.unfit_for(kind):
            raise InputError(f"--mask cannot run under {kind}, since {reason}: leave one out.")
    return method


def caveats(method: type[BaseMethod], networks: Sequence[NetworkKind]) -> list[str]:
    """A warning for each kind of network on which the method is biased or unproved."""
    with calling_plugin():
        found = [(kind, method.caveat_for(kind)) for kind in networks]
    return [f"{name_of(method)} under {kind}: {text}." for kind, text in found if text]


def _refuse_what_no_method_can_do(networks: Sequence[NetworkKind]) -> None:
    if NetworkKind.NO_BARRIER not in networks:
        return
    if NetworkKind.ONE_WAY in networks:
        raise InputError(
            "With no barrier, a link's ends agree on a reference by acknowledging messages, which "
            "a one-way link cannot carry back: use --barrier local, or leave out --directed."
        )
    if NetworkKind.VARYING in networks:
        raise InputError(
            "--varying picks links by the round, and with no barrier the nodes share no round: "
            "use --barrier local, or drop messages with --link loss=30%."
        )


def _refuse_unfit(method: type[BaseMethod], networks: Sequence[NetworkKind]) -> None:
    for kind in networks:
        with calling_plugin():
            reason = method.unfit_for(kind)
        if reason:
            raise InputError(
                f"{name_of(method)} cannot run under {kind}, since {reason}: use --method "
                f"{_exact_method(networks) or 'qdsg'}, or leave that option out."
            )


def _exact_method(networks: Sequence[NetworkKind]) -> str | None:
    """One that is not biased on these kinds of network, if there is any."""
    fit = (
        name
        for name in ("edge-admm", "push-pull")
        if not any(map(METHODS[name].unfit_for, networks))
    )
    return next(fit, None)


def _by_options(
    settings: Settings, networks: Sequence[NetworkKind], has_prox: bool
) -> tuple[str, str | None]:
    """The method's name, and the reason."""
    one_way = NetworkKind.ONE_WAY in networks
    if settings.range != "auto" or settings.step != "sqrt" or (settings.step_size and not one_way):
        return "qdsg", "--range, --step and --step-size belong to it"
    if settings.batch_size or settings.local_steps:
        return "qdsg", "it takes --batch-size and --local-steps"
    if one_way and _exact_method(networks):
        return "push-pull", "it needs no link to run both ways"
    if one_way:
        return "qdsg", "no exact method takes one-way links under --varying"
    if not has_prox:
        return "qdsg", "the objectives have no prox. If smooth, try tree"
    for kind in (NetworkKind.NO_BARRIER, NetworkKind.VARYING):
        if kind in networks:
            return "edge-admm", f"it is exact under {kind}"
    return "admm", None


def finish_choice(job: Job, facts: Facts) -> type[BaseMethod]:
    """`tree` or `admm`, by predicted bytes or, on emulated links, predicted time."""
    settings, admm = job.settings, METHODS["admm"]
    if settings.method != "auto" or job.method is not admm:
        return job.method
    method, reason = _tree_or_admm(job, facts)
    if (
        method is admm
        and settings.may_change
        and (settings.param or admm.choose_form(facts, tuning_of(admm, settings)) is admm)
    ):
        method = METHODS["edge-admm"]
        reason += ", and edge-admm keeps its progress when the network changes"
    log.info("--method auto picks %s: %s.", name_of(method), reason)
    return method


def needs_totals_only(job: Job) -> bool:
    """Whether the method can be chosen, tuned and stopped with no single node's statistics."""
    chooses = job.settings.method == "auto" and job.method is METHODS["admm"]
    smooth = job.model.row_loss().curved_everywhere and not job.model.constrained
    return smooth and not job.events and (chooses or job.method is METHODS["tree"])


def _tree_or_admm(job: Job, facts: Facts) -> tuple[type[BaseMethod], str]:
    settings, network, tree, admm = job.settings, job.network, METHODS["tree"], METHODS["admm"]
    if reason := _against_tree(job, facts):
        return admm, reason
    if settings.param:
        return tree, "--param is for it"
    tuning = tuning_of(tree, settings)
    by_tree = tree.choose_form(facts, tuning).expected_cost(facts, tuning)
    if by_tree.rounds + (job.events[-1].round if job.events else 0) > (settings.rounds or math.inf):
        return admm, f"tree would need about {by_tree.rounds:,} rounds, which is over --rounds"
    if facts.formulation.loss.curvature is None:
        return tree, f"admm can take thousands of rounds under the {job.model.loss} loss"
    tuning = tuning_of(admm, settings)
    form = admm.choose_form(facts, tuning)
    by_admm = form.expected_cost(facts, tuning)
    costs: list[float] = [by_tree.bytes, by_admm.bytes]
    spell: Callable[[float], str] = size
    verb = "send"
    if network and settings.link is not None and len(network.links):
        plays = [_play(*each, network, settings) for each in ((tree, by_tree), (form, by_admm))]
        seconds, wire = map(list, zip(*plays, strict=True))
        if any(seconds):
            costs, spell, verb = seconds, duration, "take"
        elif LinkColumns.of(network.links).broadcast.any():
            costs = wire
    method, other = (tree, "admm") if costs[0] <= costs[1] else (admm, "tree")
    return method, f"it is predicted to {verb} {spell(min(costs))}, and {other} {spell(max(costs))}"


def _against_tree(job: Job, facts: Facts) -> str | None:
    from netqdsg.methods.tree.method import Tree

    settings, formulation, tuning = job.settings, facts.formulation, tuning_of(Tree, job.settings)
    form = Tree.choose_form(facts, tuning)
    assert issubclass(form, Tree)
    if not facts.traits.rows.any():
        return "your objectives have a prox, and tree would need to know that they are smooth"
    if reason := form.unfit(facts, tuning):
        return f"tree cannot run here, since {reason}"
    if facts.quantizer or settings.param.keys() - form.tune(facts, tuning).keys():
        return f"--{'quantizer' if facts.quantizer else 'param'} is not for tree"
    if form is not Tree and job.sites:
        return (
            f"under the {job.model.loss} loss, tree's Hessians can show single rows of a site. If "
            "they may, --method tree is far quicker"
        )
    if form is not Tree and formulation.dimension > _MOST_FOR_A_KINK:
        return f"tree would send a Hessian of over {_MOST_FOR_A_KINK} variables in each iteration"
    if formulation.dimension > _MOST_VARIABLES:
        return f"tree computes slowly with over {_MOST_VARIABLES:,} variables"
    nodes = formulation.nodes
    if nodes > _MOST_NODES_TIMES_HEIGHT or nodes * facts.tree().height > _MOST_NODES_TIMES_HEIGHT:
        return "tree computes slowly on so large a network"
    return None


def _play(
    method: type[BaseMethod], expected: Forecast, network: Network, settings: Settings
) -> tuple[float, float]:
    """The seconds, and the bytes on the wire. All frames are taken to be of the mean size."""
    senders, receivers = np.vstack([network.edges, network.edges[:, ::-1]]).T
    mean_size = math.ceil(expected.bytes / (expected.rounds * expected.links))
    rows, traces = np.argsort(receivers, kind="stable"), Traces(network.traces)
    rounds = min(expected.rounds, _TRACED_ROUNDS if network.traces else _DRAWS)
    sizes: Iterator[int | Ints] = repeat(mean_size)
    if on_a_tree := method is METHODS["tree"]:
        assert issubclass(method, LinkMethod)
        whole = method.timetable(len(network.slow), senders, receivers)
        rows, rounds = rows[whole.used[rows]], expected.rounds
        timetable = whole.take(rows)
        sizes = (mean_size * timetable.due(round_) for round_ in count())
    gated = settings.barrier == "global"
    model = LinkModel(
        network.links[rows % len(network.links)],
        rows,
        0,
        followed=not (gated or on_a_tree),
        datagrams=settings.runtime == "udp",
        traces=traces,
    )
    control = network.coordinator
    barrier = None if control is None else coordinator_model(control, 0, traces)
    ends, same_to_all = (senders[rows], receivers[rows]), not issubclass(method, LinkMethod)
    played = predict(model, ends, network.slow, barrier, gated, sizes, [rounds], same_to_all)
    scale = expected.rounds / rounds
    return scale * played.seconds[rounds], scale * played.wire_bytes
