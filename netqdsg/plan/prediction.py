"""The link model, applied to a job."""

from collections.abc import Iterable, Iterator
from itertools import islice, repeat
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.model import (
    BARRIER_MESSAGE_SIZE,
    LinkModel,
    PlayedRound,
    Prediction,
    coordinator_model,
    link_streams,
    play,
    predict,
)
from netqdsg.emulation.packets import LinkColumns
from netqdsg.emulation.replay import Traces
from netqdsg.emulation.settings import Network
from netqdsg.errors import calling_plugin
from netqdsg.methods.link_method import LinkMethod, Links
from netqdsg.methods.spec import RunSpec
from netqdsg.methods.stepper import choose_quantizer
from netqdsg.methods.timetable import Timetable
from netqdsg.plan.job import Job
from netqdsg.plan.link_use import links_by_round
from netqdsg.plan.stage import Stage
from netqdsg.problem.local import Local
from netqdsg.problem.rows import Rows
from netqdsg.problem.training import LocalTrainer
from netqdsg.protocol.framing import framed_size
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.stream import measured_size
from netqdsg.store.history import History

# The default of --round-timeout. The time of ten emulated rounds is added, as room for jitter
# and loss.
_DEADLINE_SECONDS, _DEADLINE_ROUNDS = 60.0, 10


def quantizer_of(job: Job, spec: RunSpec) -> Quantizer:
    """The run's quantizer, for its kind and sizes. They do not depend on anyone's rows."""
    extensions, none, node = job.extensions, np.zeros(0, int), np.zeros(1, int)
    chosen = extensions.quantizer_class(spec)
    local: Local
    if task := extensions.training:
        local = LocalTrainer(spec.formulation, node, task.description(spec.tuning.seed))
    else:
        rows = Rows(np.zeros((0, len(job.feature_names))), np.zeros(0), node)
        local = extensions.local(spec.formulation, node, rows)
    running = extensions.method_class(spec)
    links = Links(none, np.zeros(0), Timetable(none, none), Timetable(none, none), none > 0)
    with calling_plugin():
        if issubclass(running, LinkMethod):
            return choose_quantizer(running(local, spec.tuning, links, spec.tolerance), chosen)
        return choose_quantizer(running(local, spec.tuning), chosen)


def message_size(job: Job, spec: RunSpec, round_: int) -> int:
    """The bytes of one quantized vector in this round, before any is sent."""
    quantizer = quantizer_of(job, spec)
    if not job.extensions.has_plugin:
        return quantizer.message_size(round_)
    with calling_plugin(), np.errstate(all="ignore"):
        return measured_size(quantizer, round_)


def predict_run(last: Stage, history: History, marks: Iterable[int]) -> Prediction | None:
    """For the frames that the run really sent, after each of the round counts in `marks`.

    `last` is the stage at the end of `history`.
    """
    if not last.job.network:
        return None
    differ = issubclass(last.method, LinkMethod) or history.size_changes
    sizes = _sizes_by_link if differ else _common_sizes
    return _predict(last, sizes(last, history), marks)


def round_deadline(stage: Stage) -> float:
    """The seconds that a round may take."""
    job, method = stage.job, stage.method
    if job.settings.round_timeout:
        return job.settings.round_timeout
    if not (network := job.network):
        return _DEADLINE_SECONDS
    size = framed_size(message_size(job, stage.spec, _DEADLINE_ROUNDS))
    seconds = _predict(stage, repeat(size), [_DEADLINE_ROUNDS], True).seconds[_DEADLINE_ROUNDS]
    dimension, longest = stage.spec.formulation.dimension, 0
    if issubclass(method, LinkMethod) and method.sends_hessians:
        if network.traces or LinkColumns.of(network.links).radio.any():
            longest = dimension * (dimension + 1) // 2
    elif job.settings.may_change and not stage.by_link:
        longest = 8 * method.message_vectors * dimension  # A reference, on a new link.
    if longest:
        # Under a duty cycle, one such round can outlast many usual ones. A node's last turn must
        # also wait out the silence after its previous round.
        seconds += _predict(stage, repeat(framed_size(longest)), [2], True).seconds[2]
    # A trace's slowest stretch may come in any round, and on each way to the coordinator too.
    seconds += network.longest_wait(network.links, _DEADLINE_ROUNDS * size + longest)
    seconds += 2 * network.longest_wait(network.coordinator, BARRIER_MESSAGE_SIZE)
    return _DEADLINE_SECONDS + seconds


def _common_sizes(last: Stage, history: History) -> Iterator[int | Ints]:
    """A round's frames are all of one size. Where the history has merged rounds, of their mean."""
    job, width = last.job, history.width
    uses_all = last.timetable is None and not last.happened
    rounds_due = links_by_round(last)
    quantizer = quantizer_of(job, last.spec) if job.settings.runtime == "udp" else None
    for row, total in enumerate(history.rows[:, -1].tolist()):
        first = row * width
        rounds = min(width, history.rounds - first)
        due: list[Any] = [1] * rounds if uses_all else list(islice(rounds_due, rounds))
        frames = len(job.entries.links) * rounds if uses_all else int(np.sum(due))
        each, extra = divmod(round(total * rounds / max(frames, 1)), rounds)
        for place, used in enumerate(due):
            size = each + (place >= rounds - extra)
            if quantizer:
                # There the history's bytes hold the repeats too, which are the model's to predict.
                size = framed_size(quantizer.message_size(first + place))
            yield size * used


def _sizes_by_link(last: Stage, history: History) -> Iterator[Ints]:
    # Link (i, j) stands for the way from j to i, as in `_predict`.
    nodes = last.job.topology.size
    keys = last.job.entries.ends @ np.array([nodes, 1])
    rounds, senders, receivers, new = np.array(history.size_changes, int).reshape(-1, 4).T
    links = np.searchsorted(keys, receivers * nodes + senders)
    order = np.argsort(rounds, kind="stable")
    rounds, sizes = rounds[order], np.zeros(len(keys), int)
    for round_, due in enumerate(links_by_round(last)):
        changed = order[slice(*np.searchsorted(rounds, [round_, round_ + 1]))]
        sizes[links[changed]] = new[changed]
        yield sizes * due


def _predict(
    stage: Stage, sizes: Iterator[int | Ints], marks: Iterable[int], worst: bool = False
) -> Prediction:
    return predict(*_model(stage, worst), sizes, marks, not stage.by_link)


def play_from(stage: Stage, sizes: Iterator[Ints], moment: float) -> Iterator[PlayedRound]:
    """The rounds from this stage on, if it begins at that moment."""
    return play(*_model(stage, False), sizes, not stage.by_link, stage.first_round, moment)


def _model(
    stage: Stage, worst: bool
) -> tuple[LinkModel, tuple[Ints, Ints], Floats, LinkModel | None, bool]:
    """With `worst`, a link has its traces' mean rate, and their greatest delay and loss."""
    job, entries = stage.job, stage.job.entries
    instant = Network(np.zeros(0), job.topology.edges, np.zeros(job.topology.size), None)
    network = job.network or instant
    receivers, senders = entries.ends.T
    seed, gated = job.settings.seed, job.settings.barrier == "global"
    every_round: Any = not job.varying
    if stage.timetable:
        every_round &= stage.timetable.period[entries.reverse[entries.links]] == 1
    links, control = job.entry_settings[entries.links], network.coordinator
    if worst:
        links = network.at_their_worst(links)
        control = None if control is None else network.at_their_worst(control)
    traces = Traces(network.traces)
    model = LinkModel(
        links,
        link_streams(senders, receivers, job.topology.size),
        seed,
        followed=every_round & (not gated),
        datagrams=job.settings.runtime == "udp",
        traces=traces,
    )
    barrier = None if control is None else coordinator_model(control, seed, traces)
    return model, (senders, receivers), network.slow, barrier, gated
