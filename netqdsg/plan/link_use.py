"""Which links a finished run used in each round, worked out again from its events."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from netqdsg.arrays import Bools, Ints
from netqdsg.methods.timetable import Timetable, VaryingTimetable
from netqdsg.plan.stage import Stage, timetable_of
from netqdsg.plan.stage_graph import StageGraph


def _timetables(last: Stage) -> Iterator[tuple[int, int, Timetable]]:
    """For each stretch between events: its first round, its end, and when each link is heard."""
    job, happened, first, count = last.job, last.happened, 0, 0
    changes = [(round_, len(list(each))) for round_, each in groupby(e.round for e in happened)]
    for end, more in (*changes, (last.first_round, 0)):
        if end > first:
            graph, timetable = last.graph, last.timetable
            if more:
                graph = StageGraph(job, happened[:count])
                timetable = timetable_of(last.method, job, graph)
            heard = Timetable.always(graph.hears)
            if timetable:
                heard = timetable.take(job.entries.reverse)
            heard = heard.take(job.entries.links).starting_at(first)
            if job.varying:
                directions = graph.link_directions
                heard = VaryingTimetable(heard.first, heard.period, graph.rounds(end), directions)
            yield first, end, heard
        first, count = end, count + more


def links_by_round(last: Stage) -> Iterator[Bools]:
    """For each round before `last` begins: whether each link of the job's entries was heard."""
    for first, end, timetable in _timetables(last):
        yield from map(timetable.due, range(first, end))


def message_counts(last: Stage) -> Ints:
    """Their sums over the rounds."""
    counts = (timetable.count(first, end) for first, end, timetable in _timetables(last))
    return sum(counts, np.zeros(len(last.job.entries.links), int))
