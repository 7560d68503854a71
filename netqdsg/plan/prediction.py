"""The link model, applied to a job."""

from collections.abc import Iterable, Iterator
from itertools import count, repeat

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.emulation.model import (
    LinkModel,
    Prediction,
    coordinator_model,
    link_streams,
    predict,
)
from netqdsg.emulation.packets import LinkColumns
from netqdsg.errors import calling_plugin
from netqdsg.methods.link_method import LinkMethod, Links
from netqdsg.methods.metric_admm import MetricAdmm
from netqdsg.methods.stepper import choose_quantizer
from netqdsg.methods.timetable import Timetable
from netqdsg.methods.tree.method import Tree
from netqdsg.plan.job import Job
from netqdsg.problem.rows import Rows
from netqdsg.protocol.framing import framed_size
from netqdsg.quantize.adaptive import Adaptive
from netqdsg.quantize.base import Float32, Quantizer, Unquantized
from netqdsg.quantize.stream import measured_size
from netqdsg.store.history import History

# The default of --round-timeout. The time of ten emulated rounds is added, as room for jitter
# and loss.
_DEADLINE_SECONDS, _DEADLINE_ROUNDS = 60.0, 10


def quantizer_of(job: Job) -> Quantizer:
    """The run's quantizer, for its kind and sizes. They do not depend on anyone's rows."""
    spec, none = job.spec, np.zeros(0, int)
    if task := job.extensions.training:
        kind = job.extensions.quantizer_class(spec) or Adaptive
        if kind is Unquantized and task.description(spec.tuning.seed).frozen.dtype == np.float32:
            kind = Float32
        return kind(
            spec.tuning.bits, spec.formulation.dimension, np.zeros(1, int), spec.tuning.seed
        )
    rows = Rows(np.zeros((0, len(job.feature_names))), np.zeros(0), np.zeros(1, int))
    local = job.extensions.local(spec.formulation, np.zeros(1, int), rows)
    links = Links(none, np.zeros(0), Timetable(none, none), Timetable(none, none))
    with calling_plugin():
        method = (
            job.extensions.link_method(spec, local, links)
            if issubclass(running := job.running_method, LinkMethod)
            else running(local, spec.tuning)
        )
        return choose_quantizer(method, job.extensions.quantizer_class(spec))


def message_size(job: Job, round_: int) -> int:
    """The bytes of one quantized vector in this round, before any is sent."""
    quantizer = quantizer_of(job)
    if not job.extensions.has_plugin:
        return quantizer.message_size(round_)
    with calling_plugin(), np.errstate(all="ignore"):
        return measured_size(quantizer, round_)


def predict_job(job: Job, history: History, marks: Iterable[int]) -> Prediction | None:
    """For the frames that the run really sent, after each of the round counts in `marks`."""
    if not job.network:
        return None
    sizes = _timetable_sizes(job, history) if job.timetable else _broadcast_sizes(job, history)
    return _predict(job, sizes, marks)


def round_deadline(job: Job) -> float:
    """The seconds that a round may take."""
    if job.settings.round_timeout:
        return job.settings.round_timeout
    if not job.network:
        return _DEADLINE_SECONDS
    sizes = repeat(framed_size(message_size(job, _DEADLINE_ROUNDS)))
    seconds = _predict(job, sizes, [_DEADLINE_ROUNDS]).seconds[_DEADLINE_ROUNDS]
    if job.running_method in (Tree, MetricAdmm) and LinkColumns.of(job.network.links).radio.any():
        # Under a duty cycle, one round with Hessians can outlast many usual ones. A node's last
        # turn must also wait out the silence after its previous round.
        dimension = job.spec.formulation.dimension
        hessians = repeat(framed_size(dimension * (dimension + 1) // 2))
        seconds += _predict(job, hessians, [2]).seconds[2]
    return _DEADLINE_SECONDS + seconds


def _broadcast_sizes(job: Job, history: History) -> Iterator[int]:
    """Where the history has merged rounds, each gets their mean."""
    if job.settings.runtime == "udp":
        # There the history's bytes hold the repeats too, which are the model's to predict.
        quantizer = quantizer_of(job)
        yield from (framed_size(quantizer.message_size(round_)) for round_ in count())
    links, width = max(len(job.link_entries), 1), history.width
    for row, total in enumerate(history.rows[:, -1].tolist()):
        rounds = min(width, history.rounds - row * width)
        each, extra = divmod(round(total / links), rounds)
        yield from (each + (place >= rounds - extra) for place in range(rounds))


def _timetable_sizes(job: Job, history: History) -> Iterator[Ints]:
    assert job.timetable
    real, nodes = job.link_entries, job.topology.size
    # Row (i, j) stands for the way from j to i, as in `_predict`.
    timetable = job.timetable.take(job.reverse_entries[real])
    keys = job.entry_nodes[real] * nodes + job.laplacian.indices[real]
    rounds, senders, receivers, new = np.array(history.size_changes, int).reshape(-1, 4).T
    links, order = np.searchsorted(keys, receivers * nodes + senders), np.argsort(rounds)
    rounds, sizes = rounds[order], np.zeros(len(real), int)
    for round_ in count():
        changed = order[slice(*np.searchsorted(rounds, [round_, round_ + 1]))]
        sizes[links[changed]] = new[changed]
        yield sizes * timetable.due(round_)


def _predict(job: Job, sizes: Iterator[int | Ints], marks: Iterable[int]) -> Prediction:
    network, real = job.network, job.link_entries
    assert network
    senders, receivers = job.laplacian.indices[real].astype(int), job.entry_nodes[real]
    seed, gated = job.settings.seed, job.settings.barrier == "global"
    every_round = job.timetable.period[job.reverse_entries[real]] == 1 if job.timetable else True
    model = LinkModel(
        job.entry_links[real],
        link_streams(senders, receivers, job.topology.size),
        seed,
        followed=every_round & (not gated),
        datagrams=job.settings.runtime == "udp",
    )
    barrier = None if network.coordinator is None else coordinator_model(network.coordinator, seed)
    ends, same_to_all = (senders, receivers), not job.timetable
    return predict(model, ends, network.slow, barrier, gated, sizes, marks, same_to_all)
