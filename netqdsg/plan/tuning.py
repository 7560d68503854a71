"""Tunes the method: before the run, and again when nodes or links have come or gone."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from netqdsg.errors import InputError, calling_plugin
from netqdsg.methods.base import Facts
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.spec import RunSpec, make_spec, tuned, tuning_of
from netqdsg.plan.choice import finish_choice
from netqdsg.plan.job import Job
from netqdsg.plan.stage import keeps_tuning
from netqdsg.plan.stage_graph import StageGraph
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.plan.wire import expected_wire
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.traits import Traits
from netqdsg.protocol import acked_link
from netqdsg.units import size

log = logging.getLogger("netqdsg")


def facts_of(job: Job, graph: StageGraph, formulation: Formulation, traits: Traits) -> Facts:
    """As if the nodes that are present were all that there are."""
    if formulation.absent:
        formulation = replace(formulation, nodes=formulation.present, absent=0)
    arcs = graph.arcs
    return Facts(
        formulation,
        traits,
        lambda: graph.spectrum,
        job.extensions.quantizer,
        lambda: graph.tree,
        len(job.topology.edges) if graph.whole else (len(arcs) + 1) // 2,
        arcs,
        graph.usage,
        tuple(job.network_kinds),
        job.settings.param,
        job.among_peers,
    )


def first_spec(job: Job, statistics: PooledStatistics | None = None) -> RunSpec:
    """That of a new run, unless sites keep its rows."""
    if task := job.extensions.training:
        from netqdsg.methods.training_spec import training_spec

        facts = partial(facts_of, job, StageGraph(job))
        with calling_plugin():
            spec = training_spec(task, job.method, job.settings, job.topology.size, facts)
        return _past_the_events(job, spec)
    statistics = statistics or PooledStatistics(job)
    formulation = statistics.formulation
    return spec_from(job, formulation, statistics.traits(formulation, statistics.all_nodes))


def spec_from(job: Job, formulation: Formulation, traits: Traits) -> RunSpec:
    """Lets `auto` finish its choice, and tunes the method for the whole topology."""
    if len(broken := np.flatnonzero(np.isnan(traits.value) | np.isnan(traits.slope))):
        raise InputError(f"The objective of {job.name_nodes(broken)} is NaN at the start.")
    if job.start:
        start = formulation.scaling.variables(job.start(job.model, job.schema))
        formulation = replace(formulation, start=start[0] if (start == start[0]).all() else start)
    facts = facts_of(job, StageGraph(job), formulation, traits)
    method = finish_choice(job, facts)
    with calling_plugin():
        spec = _past_the_events(job, make_spec(method, facts, job.settings))
    if job.compares_with_shipping and job.shipping:
        _say_if_shipping_is_cheaper(job, spec, expected_cost(job, spec, facts))
    return spec


def _say_if_shipping_is_cheaper(job: Job, spec: RunSpec, forecast: Forecast) -> None:
    assert job.shipping
    theirs, ours, where = job.shipping.bytes, forecast.bytes, ""
    if job.sites and not job.among_peers and job.shipping.wire:
        theirs, where = job.shipping.wire, " on the wire"
        ours = expected_wire(job, forecast, spec.formulation.dimension)
    if theirs < ours:
        log.info(
            "Gzipping the rows and shipping them to one node would be cheaper%s: %s, against "
            "a predicted %s for %s.",
            *(where, size(theirs), size(ours), spec.method),
        )


def _past_the_events(job: Job, spec: RunSpec) -> RunSpec:
    """The default round limit counts from the last event."""
    if job.settings.rounds or not job.events:
        return spec
    return replace(spec, rounds=spec.rounds + job.events[-1].round)


def expected_cost(job: Job, spec: RunSpec, facts: Facts) -> Forecast:
    forecast = job.extensions.method_class(spec).expected_cost(facts, spec.tuning)
    return forecast.within(spec.rounds, acked_link.HEADER_SIZE * job.no_barrier)


def retuned(job: Job, graph: StageGraph, spec: RunSpec, traits: Traits) -> RunSpec:
    """The same method, tuned for this graph. `traits` are those of the nodes that are present."""
    method, formulation = job.extensions.method_class(spec), spec.formulation
    if (job.rows or job.sites) and not traits.rows.any():
        return spec
    if keeps_tuning(method):
        graph = StageGraph(job)
    else:
        formulation = replace(formulation, absent=formulation.nodes - len(graph.present))
    asked = replace(spec.tuning, parameters=tuning_of(method, job.settings).parameters)
    with calling_plugin():
        tuning = tuned(method, spec.method, facts_of(job, graph, formulation, traits), asked)
    return replace(spec, tuning=tuning)
