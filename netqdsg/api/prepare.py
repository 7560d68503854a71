"""Lays a problem on a network, and checks everything that can be checked before a run."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from netqdsg.api.problem import Custom, Listed, Problem, Synthetic
from netqdsg.api.start import Start
from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.settings import emulated_network
from netqdsg.errors import InputError
from netqdsg.graph.membership import Event
from netqdsg.graph.topology import Topology
from netqdsg.graph.weights import mixing_matrix
from netqdsg.inputs.assign import assign_rows
from netqdsg.inputs.plugins import resolve_class
from netqdsg.inputs.schema.schema import NumberedNames, Schema
from netqdsg.inputs.schema.statements import AtSites
from netqdsg.inputs.table import Table
from netqdsg.inputs.topologies import load_topology, require_connected
from netqdsg.inputs.wording import counted
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.networks import network_kinds
from netqdsg.plan.choice import first_choice
from netqdsg.plan.extensions import Extensions
from netqdsg.plan.job import Job
from netqdsg.plan.masking import refuse_unmaskable_network
from netqdsg.problem.cells import column_means, column_sums, imputed, refuse_extremes
from netqdsg.problem.custom import make_objectives, require_batches
from netqdsg.problem.evaluator import Evaluator
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.labels import agree_on_classes, labels_of, numeric_target, with_classes
from netqdsg.problem.model import Model
from netqdsg.problem.partition import partitioned
from netqdsg.problem.pooled import PooledCustom, PooledRows
from netqdsg.problem.rows import Rows, synthetic_rows
from netqdsg.problem.scores import check_held_out
from netqdsg.problem.training import TrainingTask
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.registry import QUANTIZERS
from netqdsg.settings import Settings, flag, whole

log = logging.getLogger("netqdsg")

DEFAULT_TOPOLOGY = "geometric:n=16,radius=0.5"
_MOST_SYNTHETIC_CELLS = 10**9


def prepare(
    problem: Problem, topology: Any, settings: Settings, resumed: Formulation | None = None
) -> Job:
    if not isinstance(problem, Problem):
        raise InputError("The problem must be a netqdsg.Problem: try Problem.from_arrays(X, y).")
    model, source = problem._model, problem._source
    network, owners = _network(source, topology, settings)
    rows = held_out = evaluator = factory = None
    schema = Schema("", [])
    has_prox, size = True, counted(network.size, "node")
    if isinstance(source, Table):
        source = source.under(source.own_schema().for_model(model, resumed))
        model, schema, rows = _table_rows(problem, source, network.size, owners)
        log.info("Read %s, on %s.", source.description(), size)
        for note in source.notes:
            log.info("%s", note)
    elif isinstance(source, Synthetic):
        rows, names = _synthetic(source, network.size, settings.seed, model.row_loss().classifies)
        schema = Schema("target", names)
        each = f"{counted(source.rows_per_node, 'row')} of {counted(len(names), 'feature')}"
        log.info("Drew the paper's synthetic problem: %s on each of %s.", each, size)
    elif isinstance(source, Custom):
        factory, (objectives, names) = source.factory, _custom(source, network.size)
        schema = Schema("", names)
        has_prox = all(callable(getattr(each, "prox", None)) for each in objectives)
        evaluator = Evaluator(model, PooledCustom(objectives), _solution(source, len(names)))
        if settings.batch_size:
            require_batches(objectives)
    task = source if isinstance(source, TrainingTask) else None
    if task and task.nodes not in (None, network.size):
        raise InputError(f"There are {task.nodes} datasets for {size}: give one for each node.")
    _refuse_what_needs_rows(model, settings, isinstance(source, Custom))
    if settings.partition is not None:
        if not rows or owners is not None:
            raise InputError(
                "--partition deals the rows of one table, and here each node has its own data "
                "already: leave it out."
            )
        rows = partitioned(rows, settings.partition, settings.seed)
    if rows and settings.test_fraction:
        rows, held_out = rows.split(settings.test_fraction, settings.seed, np.arange(network.size))
        check_held_out(len(held_out.target))
    if rows and isinstance(source, Table) and source.imputes:
        places = schema.number_places
        means = column_means(column_sums(rows, list(places.values())), list(places))
        schema, rows = replace(schema, means=means), imputed(rows, places, means)
        held_out = held_out and imputed(held_out, places, means)
    if rows:
        schema = schema.fitted_on(schema.categories_in(rows.features))
        evaluator = Evaluator(model, PooledRows(model, rows))
    if settings.target_gap and not (evaluator and evaluator.reference):
        raise InputError(
            "--target-gap needs a central optimum, which this run lacks: use --tol or --rounds"
            + (", or give from_objectives the solution." if factory else ".")
        )

    one_way = network.arcs is not None
    method = first_choice(settings, network_kinds(settings, one_way), has_prox, task is not None)
    if task:
        from netqdsg.methods.training_spec import refuse_what_training_lacks

        refuse_what_training_lacks(method, settings)
    elif settings.collect_bits:
        raise InputError(
            "--collect-bits rounds a neural network's weights, and would take a convex fit away "
            "from its optimum: leave it out."
        )
    elif settings.tol and (settings.batch_size or (settings.local_steps or 1) > 1):
        raise InputError(
            "Under --batch-size or --local-steps no residual can be trusted: "
            "use --rounds or --target-gap, not --tol."
        )
    if one_way or (issubclass(method, LinkMethod) and not method.takes_weights):
        _refuse_own_weights(settings)
    quantizer = None
    if settings.quantizer is not None:
        quantizer = resolve_class("quantizer", settings.quantizer, QUANTIZERS, Quantizer)
    mixing, links = mixing_matrix(network, settings.weights), emulated_network(network, settings)
    for note in links.notes if links else ():
        log.info("%s", note)
    varying = function = None
    if settings.varying is not None:
        from netqdsg.inputs.varying import read_varying

        varying, function = read_varying(settings.varying, network, settings.rounds)
    extensions = Extensions(factory, method, quantizer, task, function)
    job = Job(
        settings,
        model,
        network,
        mixing,
        links,
        method,
        extensions,
        schema,
        rows,
        evaluator,
        events=_events(settings, network),
        varying=varying,
        held_out=held_out,
        sites=source if isinstance(source, AtSites) else None,
        start=_start(problem, settings, network.size),
    )
    if job.start and not job.sites:
        job.start(model, schema)
    if settings.mask:
        refuse_unmaskable_network(job)
    return job


def _start(problem: Problem, settings: Settings, nodes: int) -> Start | None:
    given = problem._start if settings.start is None else settings.start
    if given is None:
        return None
    if isinstance(problem._source, TrainingTask):
        raise InputError("A neural network starts as make_model gives it: load the weights there.")
    return Start.of(given, nodes)


def _solution(source: Custom, dimension: int) -> Floats | None:
    if source.solution is not None and len(source.solution) != dimension:
        raise InputError(
            f"The solution has length {len(source.solution):,}, and x has length {dimension:,}."
        )
    return source.solution


def _events(settings: Settings, topology: Topology) -> list[Event]:
    if settings.events is None:
        return []
    from netqdsg.inputs.events import read_events

    events, limit = read_events(settings.events, topology), settings.rounds
    if events and limit and limit <= events[-1].round:
        raise InputError(
            f"The last event is in round {events[-1].round:,}, and --rounds {limit} would stop "
            "the run before that: raise it, or leave it out."
        )
    return events


def _table_rows(
    problem: Problem, table: Table, nodes: int, owners: Ints | None
) -> tuple[Model, Schema, Rows]:
    """The model and the schema with their classes, and the rows by node."""
    model, schema = problem._model, table.own_schema()
    positive, classes = problem._positive or schema.positive, None
    if model.row_loss().classifies:
        classes = schema.classes or agree_on_classes(
            [labels_of(table.target, schema.target, positive)]
        )
        model = with_classes(model, classes)
    target = numeric_target(model, table.target, schema.target, classes, positive)
    rows = Rows.dealt(table.features, target, nodes, owners, table.weights)
    refuse_extremes(rows, table.feature_names, schema.target)
    return model, replace(schema, classes=classes, positive=positive), rows


def _refuse_what_needs_rows(model: Model, settings: Settings, own_objectives: bool) -> None:
    for name in ("test_fraction", "standard_errors"):
        if own_objectives and getattr(settings, name):
            raise InputError(f"{flag(name)} needs rows, not objectives of your own: leave it out.")
    if settings.standard_errors and not model.row_loss().curved_everywhere:
        raise InputError(
            f"--standard-errors needs --loss quadratic, logistic or poisson, not {model.loss}."
        )
    if settings.standard_errors and model.regularized:
        raise InputError(
            "--standard-errors do not hold under a penalty or a constraint: leave out one or the "
            "other."
        )


def _refuse_own_weights(settings: Settings) -> None:
    if not isinstance(settings.weights, str) or settings.weights != Settings.weights:
        raise InputError(
            "--weights are symmetric. On one-way links, and under push-pull, each node makes its "
            "own from its links in and out: leave that option out."
        )


def _network(source: object, spec: Any, settings: Settings) -> tuple[Topology, Any]:
    """The topology, and each row's node if the table says."""
    row_nodes = source.row_nodes if isinstance(source, Table) else None
    if spec is None and row_nodes is None:
        listed = source.factory if isinstance(source, Custom) else None
        count = len(listed.objectives) if isinstance(listed, Listed) else None
        count = source.nodes if isinstance(source, TrainingTask) else count
        spec = DEFAULT_TOPOLOGY if count is None else f"ring:{count}"
        log.info("With no topology given, the network is %s.", spec)
    topology = owners = None
    if spec is not None:
        topology = load_topology(
            spec,
            seed=settings.seed,
            radius=settings.radius,
            largest_component=settings.largest_component,
            format=settings.format,
            directed=settings.directed,
        )
        require_connected(topology)
    if row_nodes is not None:
        assert isinstance(source, Table)
        named = np.append(row_nodes, source.empty_nodes) if source.empty_nodes else row_nodes
        topology, owners = assign_rows(named, topology, settings.directed)
        owners = owners[: len(row_nodes)]
    assert topology
    for note in topology.notes:
        log.info("%s", note)
    return topology, owners


def _synthetic(
    source: Synthetic, nodes: int, seed: int, labels: bool
) -> tuple[Rows, NumberedNames]:
    if nodes * source.rows_per_node * source.dimension > _MOST_SYNTHETIC_CELLS:
        raise InputError("That is over a billion cells: lower --dimension or --rows-per-node.")
    rows = synthetic_rows(nodes, source.dimension, source.rows_per_node, seed, labels)
    return rows, NumberedNames(source.dimension)


def _custom(source: Custom, nodes: int) -> tuple[list[Any], NumberedNames]:
    if isinstance(source.factory, Listed) and len(source.factory.objectives) != nodes:
        raise InputError(
            f"There are {counted(len(source.factory.objectives), 'objective')} for "
            f"{counted(nodes, 'node')}: give one for each node."
        )
    objectives = make_objectives(source.factory, np.arange(nodes), nodes)
    dimension = source.dimension or getattr(objectives[0], "dimension", None)
    if dimension is None and source.solution is not None:
        dimension = len(source.solution)
    if dimension is None:
        raise InputError("The objectives do not say how long x is: give --dimension.")
    return objectives, NumberedNames(whole("dimension", dimension, 1, 10**9) or 0)
