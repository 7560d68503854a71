"""From lists of options to the runs to make. Whatever is wrong with a list is found here."""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from netqdsg.api.options import command_line, saved_options, split_options
from netqdsg.api.problem import Problem, Synthetic
from netqdsg.emulation.settings import emulated_network
from netqdsg.errors import InputError
from netqdsg.experiments.compare.entries import NO_OPTIMUM, ROUNDS_FOR_A_TARGET, Entry, Jobs, Plan
from netqdsg.experiments.compare.skipped import Skipped
from netqdsg.experiments.compare.variants import Variant, variants
from netqdsg.inputs.topologies import topology_file
from netqdsg.inputs.wording import counted
from netqdsg.problem.shipping import Shipping
from netqdsg.results.report.comparison import Run, setting_name
from netqdsg.settings import Settings

LISTS = ("method", "bits", "barrier", "runtime", "topology", "link", "seed")
_TARGET_GAP = 0.01
_BITS_TO_TRY = [2, 4, 8, 16]
_LINK_TO_PREDICT = "wan"


def make_plan(options: Mapping[str, Any]) -> Plan:
    """`options` are those of `run`, with a list for each of `LISTS` that is given."""
    problem, _, rest = split_options({k: v for k, v in options.items() if k not in LISTS})
    lists = _with_defaults(options)
    given, skipped = _first_possible(rest, lists), Skipped(lists)
    specs, links = lists["topology"] or [None], lists["link"] or [None]

    # The target is left out until it is known that there is an optimum to aim at.
    probe = replace(given, seed=lists["seed"][0], target_gap=None)
    sizes: dict[str | None, int] = {}
    costs: dict[str | None, Shipping | None] = {}
    jobs, last_event = Jobs(problem), 0
    for spec in reversed(specs):
        job = jobs.unsolved(spec, _for_any_network(probe))
        if job.events:
            last_event = max(last_event, job.events[-1].round)
        sizes[spec], costs[spec] = job.topology.size, job.shipping
        for link in links:
            network = emulated_network(job.topology, replace(probe, link=link))
            for note in network.notes if network else ():
                logging.getLogger("netqdsg").info("%s", note)
    base, job = given, jobs.solved(specs[0], _for_any_network(probe))
    if job.evaluator and job.evaluator.reference:
        rounds = given.rounds or ROUNDS_FOR_A_TARGET + last_event
        base = replace(given, target_gap=given.target_gap or _TARGET_GAP, rounds=rounds)
    elif given.target_gap:
        raise InputError(NO_OPTIMUM)
    chosen = variants(lambda settings: jobs.unsolved(specs[0], settings), probe, lists, skipped)
    warnings = skipped.notes()
    if len(set(sizes.values())) > 1 and isinstance(problem._source, Synthetic):
        warnings.append(
            "The topologies differ in size, and the synthetic problem grows with the network: "
            "give --data to compare them on the same rows."
        )
    names, command = _topology_names(specs, sizes), _command(problem, base, lists)
    shipping = {names[spec]: cost for spec in specs if (cost := costs[spec])}
    entries = list(_entries(jobs, base, chosen, names, links, lists["seed"]))
    return Plan(jobs, entries, command, warnings, shipping)


def _entries(
    jobs: Jobs,
    base: Settings,
    chosen: list[Variant],
    topologies: dict[str | None, str],
    links: list[str | None],
    seeds: list[int],
) -> Iterator[Entry]:
    """`topologies` has each spec, and what to call it."""
    barriers, runtimes = (
        {each.options[name] for each in chosen} for name in ("barrier", "runtime")
    )
    for seed, spec, variant, link in product(seeds, topologies, chosen, links):
        settings = replace(base, **variant.options, link=link, seed=seed)
        name = setting_name(
            variant.method,
            variant.bits,
            settings.barrier if len(barriers) > 1 else None,
            settings.runtime if len(runtimes) > 1 else None,
        )
        name += f" on {topologies[spec]}" * (len(topologies) > 1)
        name += f" over {link}" * (len(links) > 1)
        row = Run(name, variant.method, variant.bits, topologies[spec], link, seed, "refused")
        yield jobs.entry(row, spec, settings)


def _first_possible(rest: Mapping[str, Any], lists: dict[str, list[Any]]) -> Settings:
    """The settings that runs share, with a runtime and a barrier that go with them."""
    skipped = Skipped(lists)
    for runtime, barrier in product(lists["runtime"], lists["barrier"]):
        try:
            return Settings.of({**rest, "runtime": runtime, "barrier": barrier})
        except InputError as error:
            skipped.add(error, runtime=runtime, barrier=barrier)
    raise skipped.error()


def _for_any_network(settings: Settings) -> Settings:
    """Enough to lay the problem on a topology, whichever methods will run there."""
    return replace(settings, method="dsg", barrier="global", mask=False)


def _with_defaults(options: Mapping[str, Any]) -> dict[str, list[Any]]:
    lists = {name: list(dict.fromkeys(options.get(name, ()))) for name in LISTS}
    for name in ("bits", "seed", "barrier", "runtime"):
        for value in lists[name]:
            Settings.of({name: value})
    nothing_to_compare = not lists["method"] and all(len(lists[name]) < 2 for name in LISTS)
    usual, runtimes = Settings(), lists["runtime"] or ["sim"]
    defaults: dict[str, list[Any]] = {
        "method": [usual.method],
        "bits": _BITS_TO_TRY if nothing_to_compare else [usual.bits],
        "barrier": [usual.barrier],
        "runtime": runtimes,
        "topology": [],
        # The other runtimes then emulate it, so that all are on the same links.
        "link": [_LINK_TO_PREDICT] if "sim" in runtimes else [],
        "seed": [usual.seed],
    }
    return {name: lists[name] or defaults[name] for name in LISTS}


def _topology_names(specs: list[str | None], sizes: dict[str | None, int]) -> dict[str | None, str]:
    """A file goes by its name alone, unless another has the same."""
    whole = [spec or counted(sizes[spec], "node") for spec in specs]
    short = [os.path.basename(name) if topology_file(name) else name for name in whole]
    return dict(zip(specs, short if len(set(short)) == len(short) else whole, strict=True))


def _command(problem: Problem, base: Settings, lists: dict[str, list[Any]]) -> str:
    options = saved_options(problem, None, base)[0]
    options |= {
        name: ",".join(map(str, lists[name]))
        for name in ("method", "bits", "seed", "runtime", "barrier")
        if lists[name] not in ([None], [Settings.barrier])
    }
    specs = [saved_options(problem, spec, base)[0]["topology"] for spec in lists["topology"]]
    return command_line("compare", options | {"topology": specs, "link": lists["link"]})
